"""A member that would need too many adaptive steps fails alone and early, and no other does."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchpt as tp
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus

FLIP, GROUND = [[0, 1], [1, 0]], tp.State([[1], [0]], [[1]])
KINDS = [tp.Auto, DOP853, Magnus, ETD, tp.Splitting, tp.Exponential, tp.PTIM, tp.RK4]


def run(pulse, kind=tp.Auto, tolerance=1e-3, stop=40, **options):
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([0, 1]), [(FLIP, pulse)])
    return tp.propagate(
        hamiltonian, GROUND, [0, 1, stop], method=kind(tolerance=tolerance), **options
    )


@pytest.mark.parametrize("kind", KINDS)
def test_an_absurd_amplitude_fails_its_member_alone(kind):
    result = run(tp.pulses.Continuous([1e-4, 1e11], 1), kind, 1e-6, 2, on_failure="continue")
    assert result.status.tolist() == [0, 4]
    assert "the limit is 1,000,000,000" in result.failures[(1,)]
    assert result.stats["steps"].max() < 20_000
    alone = run(tp.pulses.Continuous(1e-4, 1), tolerance=1e-8, stop=2).final
    assert tp.measures.density_error(result.final[0], alone) < 3e-6


@pytest.mark.parametrize(
    "pulse",
    [
        tp.pulses.Gaussian(1e11, 1, 0.3, delay=2),
        tp.pulses.Sin2(1e11, 1, 4),
        tp.pulses.Continuous(0.1, 1e10),
        tp.pulses.Sin2(0.1, 1, 4) + tp.pulses.Sin2(1e15, 0, 1e-3, 1, delay=2),
        lambda t: 1e12 * torch.exp(-(((t - 2) / 0.05) ** 2)),
    ],
)
def test_a_runaway_is_seen_long_before_its_worst_stretch(pulse):
    result = run(pulse, DOP853, on_failure="continue")
    assert result.status == 4
    assert result.stats["steps"] < 20_000


def test_the_error_states_about_the_steps_that_are_needed():
    with pytest.raises(tp.ConvergenceError, match=r"about \de\+1[23] steps"):
        run(tp.pulses.Continuous(1e11, 0, math.pi / 2), DOP853)


@pytest.mark.parametrize("kind", [tp.Auto, DOP853, Magnus, tp.Exponential])
def test_a_short_hard_stretch_is_followed(kind):
    """Its steps are below 1e-9 of the run. So brief a pulse turns the spin by its area."""
    result = run(tp.pulses.Sin2(1e7, 0, 1e-6, math.pi / 2), kind)
    assert result.final.density_matrix()[1, 1].real == pytest.approx(math.sin(5) ** 2, abs=3e-3)


def test_a_hard_pulse_at_the_start_does_not_set_the_steps_of_the_rest():
    wave, turned = tp.pulses.Continuous(0.1, 1), [[math.cos(1)], [-1j * math.sin(1)]]
    result = run(tp.pulses.PiecewiseConstant([0, 1e-8], [1e8]) + wave, Magnus, 1e-6)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([0, 1]), [(FLIP, wave)])
    exact = tp.propagate(hamiltonian, tp.State(turned, [[1]]), [0, 40], method=tp.Auto(1e-9))
    assert tp.measures.density_error(result.final, exact.final) < 3e-6


def test_a_strong_pulse_at_the_start_still_sets_the_steps_within_it():
    pulse = tp.pulses.Gaussian(300, 3, 1, 1.57)
    result, exact = run(pulse, Magnus, 1e-6, 100), run(pulse, DOP853, 1e-9, 100)
    assert tp.measures.density_error(result.final, exact.final) < 3e-6


def test_a_huge_drive_that_the_method_takes_exactly_is_followed():
    """The fine table makes the pace slow, and the steps would not shrink under the huge level."""
    table = tp.pulses.PiecewiseConstant(np.linspace(0, 1e-3, 201), np.arange(200) % 2)
    assert run(table + tp.pulses.PiecewiseConstant([2, 30], [1e8]), Magnus).status == 0


def test_a_field_that_only_shifts_the_momenta_is_seen_too():
    ring = tp.Hamiltonian(tp.Grid(0, 6, 8, stencil=2), [tp.Kinetic(), tp.Potential(torch.cos)])
    driven = ring + tp.Field(tp.pulses.Sin2(1e12, math.pi / 4, 40), gauge="velocity")
    with pytest.raises(tp.ConvergenceError, match="the limit is"):
        tp.propagate(driven, tp.State(np.eye(8, 1), [[1]]), [0, 40])


@pytest.mark.parametrize("kind", [tp.Auto, DOP853, Magnus])
def test_absurd_levels_leave_the_error_of_another_member_as_it_is(kind):
    def go(gaps, tolerance):
        levels = np.array([np.diag([0, gap]) for gap in gaps])
        hamiltonian = tp.Hamiltonian.from_matrices(levels, [(FLIP, tp.pulses.Continuous(0.1, 1))])
        method = kind(tolerance=tolerance)
        return tp.propagate(hamiltonian, GROUND, [0, 20], method=method, on_failure="continue")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = go([1, 1e15], 1e-6)
    assert not any("member 0" in str(x.message) for x in caught)
    assert result.status[0] == 0
    assert result.error_estimate[0].max() < 1e-6
    assert tp.measures.density_error(result.final[0], go([1], 1e-9).final[0]) < 3e-6
