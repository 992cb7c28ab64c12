import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import torchpt as tp
from tests.hamiltonian.tools import close, span
from tests.systems import double
from torchpt import pulses
from torchpt.core.batch import take
from torchpt.core.layout import BatchLayout

KNOTS = np.array([0.0, 0.4, 1.1, 1.5, 2.7, 3.0, 4.0])
TABLE = np.array([0.0, 0.7, -0.2, 1.0, 0.3, -0.5, 0.0])
ENDS = np.gradient(TABLE, KNOTS, edge_order=2)[[0, -1]]
SPLINE = CubicSpline(KNOTS, TABLE, bc_type=((1, ENDS[0]), (1, ENDS[1])))

# For each kind: the pulse, given omega and the delay, and its shape at s = t - delay.
KINDS = {
    "continuous": (lambda w, d: pulses.Continuous(0.7, w, 0.4, d), lambda s: s >= 0),
    "gaussian": (
        lambda w, d: pulses.Gaussian(0.7, w, 1.5, 0.4, d),
        lambda s: 4 ** -((s / 1.5) ** 2),
    ),
    "sin2": (
        lambda w, d: pulses.Sin2(0.7, w, 4, 0.4, d),
        lambda s: np.sin(np.pi * s / 4) ** 2 * (0 <= s <= 4),
    ),
    "trapezoid": (
        lambda w, d: pulses.Trapezoid(0.7, w, 4, 1.5, 0.4, d),
        lambda s: np.interp(s, [0, 1.5, 2.5, 4], [0, 1, 1, 0]),
    ),
    "tabulated": (lambda w, d: pulses.Tabulated(KNOTS, TABLE, w, d), None),
}


def exact(kind, omega, s):
    if kind == "tabulated":
        return omega * float(SPLINE(s)) * (0 <= s <= 4)
    return 0.7 * KINDS[kind][1](s) * np.sin(omega * s + 0.4)


def bound(pulse, batch=()):
    return pulse._waveform(BatchLayout(batch))


@pytest.mark.parametrize("kind", KINDS)
def test_values_and_integrals_follow_the_formulas(kind):
    """The frequencies include zero, nearly zero, and the beat of the sin^2 shape."""
    omegas, times = [0.0, 1e-7, 0.02, math.pi / 2, 9.0], span(-2.1, 9, 12)
    pulse = KINDS[kind][0](omegas, 1.0)
    close(
        pulse(times[:, None]),
        [[exact(kind, w, t - 1) for w in omegas] for t in times.tolist()],
        1e-13,
    )

    def integral(omega, s):
        corners = [x for x in (*KNOTS, 2.5) if x < s]
        return quad(
            lambda u: exact(kind, omega, u), -9, s, points=corners, epsabs=1e-12, limit=200
        )[0]

    expected = [[integral(w, t - 1) for w in omegas] for t in times.tolist()]
    close(bound(pulse, (5,)).primitive()(times[:, None]), expected, 1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_members_slice_exactly_and_keep_their_own_times(kind):
    omega, delay = double([1, 2, 3])[:, None], double([0.1, 0.9])
    whole, members = bound(KINDS[kind][0](omega, delay), (3, 2)), torch.tensor([5, 2])
    part, times = take(whole, members), double([1.7, 2.9])
    close(part(times), [exact(kind, 3, 1.7 - 0.9), exact(kind, 2, 2.9 - 0.1)], 1e-13)
    alone = bound(KINDS[kind][0](2.0, 0.1)).primitive()(times[1:])
    close(take(whole.primitive(), members)(times)[1:], alone, 1e-14)


@pytest.mark.parametrize(
    ("build", "values"),
    [
        (pulses.Continuous, [0.7, 2.0, 0.4, 0.2]),
        (pulses.Gaussian, [0.7, 2.0, 1.5, 0.4, 0.2]),
        (pulses.Sin2, [0.7, math.pi / 2, 4.0, 0.4, 0.2]),
        (pulses.Trapezoid, [0.7, 0.01, 4.0, 1.5, 0.4, 0.2]),
        (pulses.Tabulated, [KNOTS, TABLE, 0.7, 0.2]),
    ],
)
def test_every_parameter_is_differentiable(build, values):
    times = span(-0.5, 5, 9)[:, None]

    def both(*parameters):
        waveform = bound(build(*parameters))
        return torch.cat([waveform(times), waveform.primitive()(times)])

    assert torch.autograd.gradcheck(
        both, [double(x).requires_grad_() for x in values], fast_mode=True
    )


def test_pulses_add_and_label_the_members():
    first, second = pulses.Sin2([0.1, 0.2], 1, 5), pulses.Gaussian(0.3, [[1.0], [2.0], [3.0]], 2)
    close(sum([first, second, first])(1.3), 2 * first(1.3) + second(1.3), 1e-15)
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 1, 4), [tp.Field(first + second)])
    assert hamiltonian.batch_shape == (3, 2)
    assert list(hamiltonian._swept()) == ["amplitude", "omega"]
    with pytest.raises(TypeError):
        first + 1


def test_a_table_of_two_points_is_a_line_and_tables_may_differ_between_members():
    pulse = pulses.Tabulated([1, 3], [[2, 4], [0, -2]])
    close(pulse([[0.9], [1.5], [3.0], [3.1]]), [[0, 0], [2.5, -0.5], [4, -2], [0, 0]], 1e-15)


def spiky_table():
    times = span(0, 400, 8001)
    spikes = sum(torch.exp(-(((times - t) / 0.15) ** 2)) for t in (20, 380))
    return pulses.Tabulated(times, spikes)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (pulses.Sin2(1, 0, 0.5, math.pi / 2, 20) + pulses.Sin2(1, 0, 0.5, math.pi / 2, 380), 0.5),
        (pulses.Gaussian(1, 0, 0.1, math.pi / 2, 333), 0.1 * math.sqrt(math.pi / math.log(4))),
        (pulses.Trapezoid(1, 0, 0.5, 0.1, math.pi / 2, [20, 333]), 0.4),
        (pulses.Continuous(1, 3, math.pi / 2, 399.6), math.sin(1.2) / 3),
        (spiky_table(), 0.3 * math.sqrt(math.pi)),
    ],
    ids=["sin2", "gaussian", "trapezoid", "continuous", "tabulated"],
)
def test_adaptive_steps_find_short_pulses_and_stride_over_the_gaps(pulse, area):
    """A drive sigma_x E(t) alone turns the state by the area of E."""
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [([[0, 1], [1, 0]], pulse)])
    result = tp.propagate(hamiltonian, tp.State([[1], [0]], [[1]]), [0, 400], method=tp.Auto(1e-6))
    close(result.final.density_matrix()[..., 1, 1].real, math.sin(area) ** 2, 3e-6)
    assert result.stats["steps"].max() < 800  # a tenth of the table's knots


def test_a_fine_table_of_a_slow_pulse_does_not_force_short_steps():
    times = span(0, 100, 20001)
    scale = (
        bound(pulses.Tabulated(times, torch.sin(0.5 * times)))
        .activity(0, 100, times.new_ones(1))
        .scale
    )
    assert 1.5 < scale.median() < 3


def test_the_gradient_in_the_time_of_a_jump_is_refused():
    delay = double(0.5).requires_grad_()
    state = tp.State([[1], [0]], [[1]])

    def excited(phase):
        drives = [([[0, 1], [1, 0]], pulses.Continuous(1, 1, phase, delay))]
        hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), drives)
        return tp.propagate(hamiltonian, state, [0, 2]).final.density_matrix()[1, 1].real

    with pytest.raises(tp.GradientError, match="jumps"):
        excited(1.0)
    (slope,) = torch.autograd.grad(excited(0.0), delay)
    close(slope, -math.sin(2 * (1 - math.cos(1.5))) * math.sin(1.5), 1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pulses.Sin2(1, 1, 0), "duration must be positive"),
        (lambda: pulses.Gaussian(math.nan, 1, 1), "amplitude contains NaN"),
        (lambda: pulses.Continuous(1j, 1), "amplitude is complex"),
        (lambda: pulses.Continuous([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: pulses.Sin2([1, 2], 1, 1) + pulses.Sin2([1, 2, 3], 1, 1), "do not broadcast"),
        (lambda: pulses.Trapezoid(1, 1, 4, [1, 3]), "at most half"),
        (lambda: pulses.Tabulated([0, 2, 1], [0, 1, 0]), "must increase"),
        (lambda: pulses.Tabulated([0, 1, 2], [0, 1]), r"values \(..., n\)"),
        (lambda: pulses.Tabulated([0], [1]), "at least 2"),
    ],
)
def test_bad_pulses_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
