"""A classical variable works with every other feature, or refuses it by name."""

import contextlib

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, random_state, silicon
from tests.extending.test_classical_variable import Cavity, exact
from tests.systems import double, error, every_method, ring
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus

PROFILE, TIMES = 2 * np.cos(np.arange(8)), [0, 0.07, 0.2]


def mode(state):
    return state._classical["cavity"]


@pytest.mark.parametrize("method", every_method(0.01, 1e-5, linear=True), ids=repr)
def test_every_method_moves_it_or_refuses_it(method):
    case = ring()
    options = {"method": method, "keep_states": True, "observables": {"mode": mode}}
    if isinstance(method, tp.Splitting | tp.Exponential | tp.Adams | ETD | Magnus | DOP853):
        with pytest.raises(ValueError, match=f"{type(method).__name__} cannot move the cavity"):
            tp.propagate(case.hamiltonian + Cavity(PROFILE), case.state, TIMES, **options)
        return
    run = tp.propagate(case.hamiltonian + Cavity(PROFILE), case.state, TIMES, **options)
    rho, y = exact(case, PROFILE, TIMES)
    assert error(run.states.density_matrix(), rho) < 1e-3
    assert abs(run.observables["mode"].numpy() - y).max() < 1e-3
    assert error(rho, case.exact(TIMES)) > 0.02


@pytest.mark.parametrize("method", [tp.RK4(0.01), tp.PTGauss(0.05)], ids=repr)
def test_an_absorber_and_single_precision_leave_it_right(method):
    case = ring()
    lossy = case.hamiltonian + Cavity(PROFILE) + tp.Absorber(1.5, 0.5)
    reference = tp.propagate(lossy, case.state, TIMES, method=tp.RK4(0.002)).final
    found = tp.propagate(lossy, case.state, TIMES, method=method, dtype=torch.complex64).final
    assert error(found.density_matrix(), reference.density_matrix()) < 1e-4
    assert (mode(found) - mode(reference)).abs().max() < 1e-4


class Stop(tp.Callback):
    def on_step(self, run):
        if run.time > 0.05:
            raise InterruptedError


def test_it_goes_on_from_a_state_and_from_a_checkpoint(tmp_path):
    case, kick = ring(), tp.Kick(0.3, time=0.03)
    hamiltonian = case.hamiltonian + Cavity(PROFILE) + kick
    whole = tp.propagate(hamiltonian, case.state, TIMES, keep_states=True)
    chained = tp.propagate(hamiltonian, whole.states[1], TIMES[1:]).final
    keep = [tp.Checkpoint(tmp_path / "run.pt", every=0)]
    with contextlib.suppress(InterruptedError):
        tp.propagate(hamiltonian, case.state, TIMES, callbacks=[*keep, Stop()])
    with pytest.raises(ValueError, match="its Hamiltonian differs"):
        tp.propagate(case.hamiltonian + Cavity(-PROFILE) + kick, case.state, TIMES, callbacks=keep)
    for state in chained, tp.propagate(hamiltonian, case.state, TIMES, callbacks=keep).final:
        assert error(state.density_matrix(), whole.final.density_matrix()) < 3e-6
        assert (mode(state) - mode(whole.final)).abs().max() < 1e-5


def test_what_cannot_follow_it_says_so():
    case = ring()
    hamiltonian = case.hamiltonian + Cavity(PROFILE)
    moved = tp.propagate(hamiltonian, case.state, [0, 0.01]).final
    with pytest.raises(ValueError, match="has the classical variable 'cavity'"):
        tp.propagate(case.hamiltonian, moved, TIMES)
    with pytest.raises(ValueError, match="more than one Cavity"):
        hamiltonian + Cavity(PROFILE)
    with pytest.raises(ValueError, match="acceleration does not follow the cavity"):
        tp.propagate(hamiltonian, case.state, TIMES, observables=["acceleration"])
    with pytest.raises(ValueError, match="bounds do not follow the cavity"):
        tp.bounds.derivatives(hamiltonian, case.state)
    with pytest.raises(RuntimeError, match="moving cavity has no gradient"):
        tp.propagate(case.hamiltonian + Cavity(double(PROFILE).requires_grad_()), case.state, TIMES)


@pytest.mark.parametrize(
    ("structure", "options", "terms"),
    [
        (silicon((0.27, 0.25, 0.23)), {}, [tp.Nuclei(50.0), tp.Field(PULSE, gauge="velocity")]),
        (aluminium(), {"kpoints": (2, 1, 1), "xc": "pbe0"}, []),
    ],
    ids=["nuclei", "hybrid"],
)
def test_long_steps_of_a_crystal_carry_it(structure, options, terms):
    hamiltonian = crystal(structure, 1.0 if terms else 1.5, **options)
    state, times = random_state(hamiltonian), [0, 0.1, 0.4]
    hamiltonian = sum(terms, hamiltonian + Cavity(lambda x, y, z: 0.3 * torch.cos(1.2 * x + 0.4)))
    ours, theirs = (
        tp.propagate(hamiltonian, state, times, method=x, keep_states=True, observables=["energy"])
        for x in (tp.Auto(1e-5), tp.RK4(0.02))
    )
    assert error(ours.states.density_matrix(), theirs.states.density_matrix()) < 2e-5
    assert (mode(ours.states) - mode(theirs.states)).abs().max() < 1e-4
    kept = ours.invariants.get("energy_less_work", ours.observables["energy"])
    assert (kept - kept[0]).abs().max() < 1e-4
