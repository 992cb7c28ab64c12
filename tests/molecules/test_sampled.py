"""`Auto` samples a costly functional on few nodes, and is as right as if it did not."""

import contextlib
import functools

import numpy as np
import pytest
import scipy.integrate
import torch

import torchpt as tp
from torchpt.core.state import Factors
from torchpt.methods.exponential.sampled import SampledETD

pytest.importorskip("pyscf")
from pyscf import dft, gto

ATOMS = {"water": "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", "lithium": "Li 0 0 0"}
TIMES = np.linspace(0, 1, 3)
DRIVES = {
    "kick": tp.Kick((0, 0.02, 0.02)),
    "sudden field": tp.Field(lambda t: 0.05 + 0 * t, (0, 0, 1)),
}


@functools.cache
def molecule(name="water", xc="pbe0"):
    mol = gto.M(atom=ATOMS[name], basis="sto-3g", spin=None, verbose=0)
    mf = dft.KS(mol, xc=xc)
    mf.grids.atom_grid, mf.grids.prune = (12, 14), None
    return tp.from_pyscf(mf.run(conv_tol=1e-13, conv_tol_grad=1e-10))


def by_scipy(hamiltonian, state, rtol):
    """rho at `TIMES`, from the dense equation."""
    system = hamiltonian._bind((), torch.complex128, torch.device("cpu"))
    start = Factors.of(state, (), hamiltonian.blocks)

    def slope(t, y):
        phi = torch.from_numpy(y).view(start.phi.shape)
        density = system.density(Factors(phi, start.sigma))
        return -1j * system.operator(torch.tensor([t]).double(), density)(phi).numpy().ravel()

    first = start.phi.numpy().ravel()
    run = scipy.integrate.solve_ivp(slope, (0, 1), first, "DOP853", TIMES, rtol=rtol, atol=rtol)
    phi = torch.from_numpy(run.y.T.copy()).view(len(TIMES), *start.phi.shape[2:])
    return phi.mT @ phi.conj()


def distance(one, other):
    return (torch.linalg.matrix_norm(one - other) / torch.linalg.matrix_norm(other)).max()


@pytest.mark.parametrize("drive", DRIVES)
def test_the_tolerance_holds_when_the_core_is_excited(drive):
    hamiltonian, state = molecule()
    if drive == "kick":
        exact = by_scipy(hamiltonian, tp.kick(hamiltonian, state, (0, 0.02, 0.02)), 1e-10)
    else:
        exact = by_scipy(hamiltonian + DRIVES[drive], state, 1e-10)
    for tolerance in (1e-2, 1e-4, 1e-6, 1e-8):
        options = {"method": tp.Auto(tolerance), "keep_states": True}
        result = tp.propagate(hamiltonian + DRIVES[drive], state, TIMES, **options)
        assert distance(result.states.density_matrix(), exact) < 3 * tolerance


def test_a_slow_pulse_takes_under_one_evaluation_per_unit_of_time():
    hamiltonian, state = molecule()
    hamiltonian += tp.Field(tp.pulses.Sin2(0.02, 0.057, 220.0), (0, 0, 1))
    result = tp.propagate(hamiltonian, state, [0.0, 30.0], method=tp.Auto(1e-4))
    assert isinstance(result.method, SampledETD)
    assert 0 < result.stats["evaluations"] < 30


def test_the_default_follows_a_weak_kick():
    hamiltonian, state = molecule()

    def response(strength, **options):
        kicked = hamiltonian + tp.Kick((0, 0, strength))
        result = tp.propagate(kicked, state, TIMES, observables=["dipole"], **options)
        return (result.observables["dipole"] - result.observables["dipole"][0]) / strength, result

    (found, result), (exact, _) = response(1e-6), response(1e-3, method=tp.Exponential(0.1))
    assert isinstance(result.method, SampledETD)
    assert (found - exact).abs().max() < 0.01 * exact.abs().max()


class Stop(tp.Callback):
    def on_step(self, run):
        if run.time > 0.4:
            raise InterruptedError


def warm_lithium(amplitude, *callbacks, method=None, **options):
    """Two spins, a meta-GGA, and a sigma that is not diagonal."""
    hamiltonian, state = molecule("lithium", "tpss")
    sigma = torch.tensor([[[0.9, 0.1], [0.1, 0.6]], [[0.8, 0.0], [0.0, 0.1]]]).double()
    hamiltonian += tp.Field(tp.pulses.Sin2(amplitude, 2.0, 0.8), (0, 0, 1))
    options |= {"method": method or tp.Auto(1e-5), "callbacks": callbacks}
    return tp.propagate(hamiltonian, tp.State(state.phi, sigma), TIMES, **options)


def test_batches_spins_mixed_states_resumes_and_single_precision(tmp_path):
    batch, alone = warm_lithium([0.01, 0.3]), warm_lithium(0.3)
    rho = alone.final.density_matrix()
    assert batch.stats["evaluations"][1] == alone.stats["evaluations"]
    assert distance(batch.final.density_matrix()[1], rho) < 1e-10
    exact = warm_lithium(0.3, method=tp.Exponential(0.05))
    assert distance(rho, exact.final.density_matrix()) < 3e-5
    with contextlib.suppress(InterruptedError):
        warm_lithium(0.3, tp.Checkpoint(tmp_path / "c", 0), Stop())
    assert torch.equal(warm_lithium(0.3, tp.Checkpoint(tmp_path / "c")).final.phi, alone.final.phi)
    single = warm_lithium(0.3, method=tp.Auto(1e-4), dtype=torch.complex64)
    assert distance(single.final.density_matrix(), rho) < 3e-4


def test_a_gradient_does_not_pass_through_the_rough_functional():
    final = warm_lithium(torch.tensor(0.01).double().requires_grad_()).final
    with pytest.raises(tp.GradientError, match="PySCF"):
        final.density_matrix().abs().sum().backward()
