"""A warning about the time steps is true, and names only remedies that apply.

The tests' settings make any `AccuracyWarning` that is not expected an error.
"""

import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import error, matrices
from torchpt.core.algebra import overlap
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus

FLIP, UP = np.array([[0, 1], [1, 0]]), tp.State([[1], [0]], [[1]])


def said(*arguments, **options):
    with pytest.warns(tp.AccuracyWarning) as caught:
        tp.propagate(*arguments, **options)
    return str(caught[0].message)


def test_unstable_steps_on_a_stationary_state_are_cut_and_not_called_chaos():
    terms = [tp.Kinetic(), tp.Potential(lambda x: x * x / 4), tp.Hartree(tp.kernels.SoftCoulomb())]
    hamiltonian = tp.Hamiltonian(tp.Grid(-6, 6, 24, periodic=False), terms)
    state, method = (
        tp.thermal_state(hamiltonian, 2, math.inf),
        tp.Exponential(tolerance=1e-4, order=8),
    )
    result = tp.propagate(hamiltonian, state, np.linspace(0, 200, 41), method=method)
    assert tp.measures.density_error(result.final, state) < 3e-4


@pytest.mark.parametrize(("strength", "stop", "tolerance"), [(-1, 150, 1e-6), (20, 30, 1e-6)])
def test_a_stationary_gas_stays_within_the_tolerance_with_no_warning(strength, stop, tolerance):
    terms = [tp.Kinetic(), tp.Potential(lambda x: x * x / 2), tp.LocalField(lambda n: strength * n)]
    hamiltonian = tp.Hamiltonian(tp.Grid(-6, 6, 24), terms)
    state, method = tp.thermal_state(hamiltonian, 1, math.inf), tp.Exponential(tolerance=tolerance)
    result = tp.propagate(hamiltonian, state, np.linspace(0, stop, 41), method=method)
    assert tp.measures.density_error(result.final, state) < 3 * tolerance


def test_the_reference_of_etd_keeps_its_overlaps_as_well_as_the_run_does():
    class Peek(tp.Callback):
        def on_end(self, run, result):
            phis = (x.state.phi for x in run.control.points.values())
            self.defects = [(overlap(x, x) - torch.eye(3)).norm() for x in phis]

    case, peek = matrices(), Peek()
    result = case.run([0, 3], ETD(tolerance=1e-4), callbacks=[peek])
    assert error(result.states.density_matrix(), case.exact([0, 3])) < 3e-4
    assert peek.defects[1] < 10 * peek.defects[0]


@pytest.mark.parametrize(
    ("shift", "start", "dtype", "remedy"),
    [
        (0, 0, torch.complex64, "complex128"),
        (1e7, 0, torch.complex128, "large constant"),
        (0, 1e9, torch.complex128, "near zero"),
    ],
)
def test_rounding_gets_the_one_remedy_that_applies(shift, start, dtype, remedy):
    hamiltonian = tp.Hamiltonian.from_matrices(FLIP + shift * np.eye(2))
    method = Magnus(tolerance=1e-5 if dtype == torch.complex64 else 1e-9)
    text = said(hamiltonian, UP, [start, start + 1000], method=method, dtype=dtype)
    named = [x for x in ("amplify", "complex128", "large constant", "near zero") if x in text]
    assert named == [remedy]


def test_a_weak_drive_in_resonance_is_not_called_too_weak():
    drive = FLIP, tp.pulses.Continuous(2e-3, 1)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([0, 1]), [drive])
    result = tp.propagate(hamiltonian, UP, [0, 100], dtype=torch.complex64)
    assert result.final.density_matrix()[1, 1].real == pytest.approx(math.sin(0.1) ** 2, rel=0.02)


def test_a_weak_drive_off_resonance_is_though_the_phases_turn():
    drive = FLIP, tp.pulses.Continuous(2e-3, 3)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag([1, 2]), [drive])
    assert "cannot follow" in said(hamiltonian, UP, [0, 100], dtype=torch.complex64)


def test_a_kick_that_commutes_with_h_does_not_make_a_state_restless():
    free = tp.Hamiltonian(tp.Grid(0, 7, 12), [tp.Kinetic()])
    state = tp.thermal_state(free, 3, math.inf)
    result = tp.propagate(free + tp.Kick(1e-3), state, [0, 1], observables=["current"])
    assert result.observables["current"][-1, 0].item() == pytest.approx(3e-3)
