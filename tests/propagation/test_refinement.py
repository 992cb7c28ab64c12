"""Gradients where the run itself is too quiet to choose the steps, against independent ones."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec

import torchpt as tp
from tests.systems import Case, double, hermitian
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus
from torchpt.propagation.gradient.replay import Replay

LEVELS, W = np.array([0, 0.8, 1.9, 3.1]), hermitian(np.random.default_rng(0), 4)
GROUND, TIMES = tp.State(np.eye(4, 1), [[1]]), np.linspace(0, 4, 6)
GAUSS = partial(tp.PTGauss, order=8)


def leaf(value):
    return double(value).requires_grad_()


def first_order(field, stop=4.0, **options):
    """The response of <W> at `stop` to `field` W, by Kubo's formula."""

    def integrand(t):
        return -2 * abs(W[1:, 0]) ** 2 @ np.sin(LEVELS[1:] * (stop - t)) * field(t)

    return quad_vec(integrand, 0, stop, epsabs=1e-9, **options)[0]


def observed(pulse, method, **options):
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag(LEVELS), [(W, pulse)])
    options |= {"method": method, "observables": {"w": W}}
    return tp.propagate(hamiltonian, GROUND, TIMES, **options).observables["w"]


@pytest.mark.parametrize(
    "kind", [tp.Auto, DOP853, Magnus, ETD, tp.Splitting, tp.Exponential, GAUSS]
)
def test_the_gradient_at_a_drive_of_zero_or_nearly(kind):
    amplitude = leaf([0, 1e-7])
    found = observed(tp.pulses.Continuous(amplitude, 1.3), kind(tolerance=1e-5))
    (found[:, 3] + found[:, 5]).sum().backward()
    exact = sum(first_order(lambda t: math.sin(1.3 * t), TIMES[n]) for n in (3, 5))
    assert amplitude.grad.tolist() == pytest.approx([exact] * 2, rel=5e-4)


@pytest.mark.parametrize("kind", [DOP853, Magnus])
@pytest.mark.parametrize("wave", [0, 1e-3])
def test_a_drive_may_vanish_at_a_parameter_that_is_not_zero(kind, wave):
    def flash(t):
        return torch.exp(-(((t - 1.32) / 0.005) ** 2))

    gain = leaf(1.0)
    observed(lambda t: wave * t.sin() + gain.log() * flash(t), kind(tolerance=1e-6))[-1].backward()
    exact = first_order(lambda t: flash(double(t)).item(), points=[1.3, 1.32, 1.34])
    assert gain.grad.item() == pytest.approx(exact, rel=1e-2)


@pytest.mark.parametrize("kind", [DOP853, Magnus])
@pytest.mark.parametrize(
    "shape", [lambda t: torch.sin(25 * t), lambda t: torch.exp(-(((t - 2.3) / 0.02) ** 2))]
)
def test_what_an_amplitude_of_zero_hides_in_a_function_is_resolved(kind, shape):
    amplitude = leaf(0.0)
    observed(lambda t: amplitude * shape(t), kind(tolerance=1e-6))[-1].backward()
    exact = first_order(lambda t: shape(double(t)).item(), points=[2.2, 2.3, 2.4])
    assert amplitude.grad.item() == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("kind", [DOP853, Magnus])
def test_each_value_of_a_table_of_zeros_gets_its_own_gradient(kind):
    knots, values = np.linspace(0, 4, 41), leaf(np.zeros(41))
    observed(tp.pulses.Tabulated(knots, values), kind(tolerance=1e-6))[-1].backward()
    t = np.linspace(0, 4, 4001)
    units = tp.pulses.Tabulated(knots, np.eye(41))(t[:, None])
    kernel = double(-2 * abs(W[1:, 0]) ** 2 @ np.sin(LEVELS[1:, None] * (4 - t)))
    exact = torch.trapezoid(kernel[:, None] * units, double(t), dim=0)
    assert (values.grad - exact).abs().max() < 2e-4 * exact.abs().max()


def test_single_precision_settles_too():
    amplitude = leaf(0.0)
    method, pulse = Magnus(tolerance=1e-4), tp.pulses.Continuous(amplitude, 1.3)
    observed(pulse, method, dtype=torch.complex64)[-1].backward()
    assert amplitude.grad.item() == pytest.approx(first_order(lambda t: math.sin(1.3 * t)), 1e-3)


@pytest.mark.parametrize("kind", [tp.Auto, tp.Exponential, GAUSS])
def test_a_stationary_mean_field_responds_to_a_kick_and_a_potential_of_zero(kind):
    sites, hops = np.diag([-1.0, 0, 1]), -np.eye(3, k=1) - np.eye(3, k=-1)
    plain = tp.Hamiltonian.from_matrices(hops, position=sites) + tp.LocalField(lambda n: n)
    state, strength, tilt = tp.thermal_state(plain, 1, math.inf), leaf(0.0), leaf(0.0)
    hamiltonian = plain + tp.Kick(strength, time=1) + tp.Matrix(tilt * double(sites))
    method = kind(tolerance=1e-5)
    result = tp.propagate(hamiltonian, state, [0, 3], method=method, observables=["dipole"])
    result.observables["dipole"][-1, 0].backward()

    def dipole(kick, slope, duration):
        kicked = tp.kick(plain, state, kick)
        case = Case(None, kicked, lambda t, rho: hops + slope * sites + np.diag(rho.diagonal()))
        return np.trace(sites @ case.exact([0, duration])[-1]).real

    assert strength.grad.item() == pytest.approx(dipole(1e-5, 0, 2) / 1e-5, rel=1e-3)
    assert tilt.grad.item() == pytest.approx(dipole(0, 1e-5, 3) / 1e-5, rel=1e-3)


def test_the_gradient_in_a_static_term_at_its_own_stationary_state():
    """No parameter is small here, and the orbital's phase turns while rho stands still."""
    hops, sites = -np.eye(3, k=1) - np.eye(3, k=-1), np.diag([-1.0, 0, 1])

    def hamiltonian(tilt):
        return tp.Hamiltonian.from_matrices(double(hops) + tilt * double(sites)) + field

    field, tilt = tp.LocalField(lambda n: n), leaf(0.5)
    state = tp.thermal_state(hamiltonian(0.5), 1, math.inf)
    options = {"method": tp.Exponential(tolerance=1e-6), "observables": {"x": sites}}
    tp.propagate(hamiltonian(tilt), state, [0, 9], **options).observables["x"][-1].backward()
    cases = (
        Case(None, state, lambda t, rho, x=x: hops + x * sites + np.diag(rho.diagonal()))
        for x in (0.4999, 0.5001)
    )
    low, high = (np.trace(sites @ case.exact([0, 9])[-1]).real for case in cases)
    assert tilt.grad.item() == pytest.approx((high - low) / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda a: tp.pulses.Gaussian(a, 2, 0.6, delay=1.5),
        lambda a: lambda t: a * torch.sin(2 * t),
    ],
)
def test_the_velocity_gauge_at_a_field_of_zero(pulse, monkeypatch):
    ring = tp.Hamiltonian(tp.Grid(0, 6, 6, stencil=2), [tp.Kinetic(), tp.Potential(torch.cos)])
    state, halvings, halved = tp.thermal_state(ring, 1, math.inf), [], Replay.halved
    monkeypatch.setattr(Replay, "halved", lambda self: halvings.append(1) or halved(self))

    def current(amplitude, method):
        driven = ring + tp.Field(pulse(amplitude), gauge="velocity")
        result = tp.propagate(driven, state, [0, 3], method=method, observables=["current"])
        return result.observables["current"][..., -1, 0]

    current(amplitude := leaf(0.0), tp.Splitting(tolerance=1e-6)).backward()
    difference = current(double([-1e-4, 1e-4]), tp.RK4(0.02)).diff().item() / 2e-4
    assert amplitude.grad.item() == pytest.approx(difference, rel=1e-4)
    assert len(halvings) <= 3


@pytest.mark.parametrize("kind", [Magnus, tp.PTGauss])
def test_a_gradient_that_is_zero_settles_at_once(kind):
    amplitude = leaf(0.0)
    drive = W, tp.pulses.Sin2(amplitude, 1, 3)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag(LEVELS), [drive])
    options = {"method": kind(tolerance=1e-6), "observables": ["energy"]}
    tp.propagate(hamiltonian, GROUND, [0, 4], **options).observables["energy"][-1].backward()
    assert abs(amplitude.grad) < 1e-9


def test_a_failed_member_leaves_the_refined_gradient_of_the_others_alone():
    amplitude = leaf([0.0, 0.0])

    def field(t):
        return amplitude * torch.sin(1.3 * t) + torch.where(t > double([9, 2]), math.nan, 0.0)

    observed(field, Magnus(tolerance=1e-6), on_failure="continue")[:, 2:].nansum().backward()
    each = [first_order(lambda t: math.sin(1.3 * t), stop) for stop in TIMES[2:]]
    assert amplitude.grad.tolist() == pytest.approx([sum(each), each[0]], rel=1e-4)


def test_a_run_that_guides_its_steps_is_replayed_once(monkeypatch):
    monkeypatch.delattr(Replay, "halved")
    amplitude = leaf(0.5)
    observed(tp.pulses.Continuous(amplitude, 1.3), Magnus(tolerance=1e-6))[-1].backward()
    ends = observed(tp.pulses.Continuous([0.4999, 0.5001], 1.3), tp.RK4(0.01))[:, -1]
    assert amplitude.grad.item() == pytest.approx(ends.diff().item() / 2e-4, rel=1e-4)
