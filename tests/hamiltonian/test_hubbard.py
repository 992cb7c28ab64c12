"""The Hubbard term against SciPy on the dense equation."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from experiments.benchmarks.lattices import square
from tests.crystals import crystal, silicon
from tests.systems import every_method, hermitian
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.magnus.stepper import Magnus

RNG = np.random.default_rng(0)
H0, PROFILE = hermitian(RNG, 5) / 2, RNG.uniform(0, 1, 5)


def mixed(shape, size, rank, filling=None):
    rng = np.random.default_rng(1)
    phi = np.linalg.qr(rng.normal(size=(*shape, size, rank, 2)) @ [1, 1j])[0]
    filling = rng.uniform(0.2, 1, (*shape, rank)) if filling is None else np.full(rank, filling)
    return tp.State(phi, filling[..., None] * np.eye(rank))


def exact(h, u, state, end, polarized=True):
    """rho `(..., spins, n, n)` at the end, for functions `h` and `u` of time."""
    start = state.density_matrix().numpy()

    def slope(t, flat):
        rho = flat.reshape(start.shape)
        n = rho.diagonal(0, -2, -1).real
        product = h(t) @ rho + (u(t) * (n[..., ::-1, :] if polarized else n))[..., None] * rho
        return -1j * (product - product.conj().swapaxes(-1, -2)).ravel()

    run = solve_ivp(slope, [0, end], start.ravel(), "DOP853", rtol=1e-10, atol=1e-12)
    return run.y[:, -1].reshape(start.shape)


def error(result, rho):
    return np.linalg.norm(result.final.density_matrix().numpy() - rho) / np.linalg.norm(rho)


@pytest.mark.parametrize("spin", ["polarized", "restricted"])
def test_every_method_serves_a_driven_u_on_each_site_or_refuses_it_by_name(spin):
    state, polarized = mixed([2] * (spin == "polarized"), 5, 2), spin == "polarized"
    term = tp.Hubbard(lambda t: 3 + torch.sin(4 * t), profile=PROFILE)
    hamiltonian = tp.Hamiltonian.from_matrices(H0, spin=spin) + term
    rho = exact(lambda t: H0, lambda t: (3 + np.sin(4 * t)) * PROFILE, state, 0.3, polarized)
    for method in every_method(0.02, 1e-6, linear=True):
        if isinstance(method, Magnus) or getattr(method, "frame", None) == "eigenbasis":
            with pytest.raises(ValueError, match=r"cannot serve.*(hubbard|eigenbasis)"):
                tp.propagate(hamiltonian, state, [0, 0.3], method=method)
            continue
        midpoint = isinstance(method, tp.PTIM | tp.SDIM | tp.GaugeIM | tp.VonNeumann)
        result = tp.propagate(hamiltonian, state, [0, 0.3], method=method)
        assert error(result, rho) < (5e-4 if midpoint else 3e-6), method


@pytest.mark.parametrize(
    ("filling", "drive", "dtype"),
    [
        (1.0, None, torch.complex128),
        (None, "bonds", torch.complex128),
        (None, "sites", torch.complex128),
        (1.0, "sites", torch.complex64),
    ],
)
def test_many_orbitals_in_samples_of_disorder_with_a_sweep_of_a_driven_u(filling, drive, dtype):
    rng, hopping, u = np.random.default_rng(2), square(6).toarray(), np.array([1.0, 2, 3, 4])
    h0 = hopping + rng.uniform(-1, 1, (4, 36, 1)) * np.eye(36)
    shape = {None: 0 * hopping, "bonds": 1j * (np.triu(hopping) - np.tril(hopping))}
    shape = shape.get(drive, np.diag(rng.normal(size=36)))
    hamiltonian = tp.Hamiltonian.from_matrices(
        h0, [(shape, torch.sin)] * bool(drive), spin="polarized"
    ) + tp.Hubbard(tp.pulses.Continuous(u, 2.0))
    state, tolerance = mixed((4, 2), 36, 16, filling), 1e-6 if dtype == torch.complex128 else 1e-4
    rho = exact(
        lambda t: h0[:, None] + np.sin(t) * shape,
        lambda t: u[:, None, None] * np.sin(2 * t),
        state,
        1,
    )
    method = DOP853(tolerance=tolerance)
    result = tp.propagate(hamiltonian, state.to(dtype), [0, 0.37, 1], method=method)
    assert error(result, rho) < tolerance


@pytest.mark.parametrize("kpoints", [None, 3])
def test_explicit_steps_agree_with_gauss_steps_beside_other_mean_fields_on_a_grid(kpoints):
    terms = [tp.Kinetic(), tp.Hubbard([2.0, 5.0]), tp.LocalField(torch.sin), tp.Kick(0.3)]
    hamiltonian = tp.Hamiltonian(tp.Grid(0, 6, 6), terms, "polarized", kpoints=kpoints)
    state, methods = mixed(hamiltonian.blocks, 6, 2), (DOP853(tolerance=1e-7), tp.PTGauss(0.02))
    ours, theirs = (tp.propagate(hamiltonian, state, [0, 0.5], method=x) for x in methods)
    assert error(ours, theirs.final.density_matrix().numpy()) < 1e-6


@pytest.mark.parametrize("spin", ["polarized", "restricted"])
def test_its_energy_is_an_observable_and_the_total_is_kept(spin):
    state = mixed([2] * (spin == "polarized"), 5, 2)
    hamiltonian = tp.Hamiltonian.from_matrices(H0, spin=spin) + tp.Hubbard([1.0, -3.0])
    found = tp.propagate(hamiltonian, state, [0, 2], observables=["energy", "energy_hubbard"])
    n = state.density_matrix().diagonal(dim1=-2, dim2=-1).real.expand(2, -1)
    expected = [u * (n[0] @ n[1]).item() for u in (1, -3)]
    assert found.observables["energy_hubbard"][:, 0].tolist() == pytest.approx(expected)
    assert found.observables["energy"].diff().abs().max() < 1e-5


@pytest.mark.parametrize("driven", [False, True])
def test_the_gradient_in_u_is_that_of_central_differences(driven):
    def loss(u):
        term = tp.Hubbard((lambda t: u * torch.cos(t)) if driven else u)
        hamiltonian = tp.Hamiltonian.from_matrices(H0, spin="polarized") + term
        final = tp.propagate(hamiltonian, mixed([2], 5, 2), [0, 1], method=tp.Auto(1e-8)).final
        return final.density_matrix()[0, 0, 0].real

    u = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    loss(u).backward()
    assert u.grad.item() == pytest.approx((loss(2.001) - loss(1.999)).item() / 0.002, rel=1e-4)


def test_a_checkpoint_tells_one_u_from_another(tmp_path):
    def run(u):
        hamiltonian = tp.Hamiltonian.from_matrices(H0, spin="polarized") + tp.Hubbard(u)
        callbacks = [tp.Checkpoint(tmp_path / "run.pt")]
        return tp.propagate(hamiltonian, mixed([2], 5, 2), [0, 0.1], callbacks=callbacks)

    assert torch.equal(run(2.0).final.phi, run(2.0).final.phi)
    with pytest.raises(ValueError, match="hubbard"):
        run(2.1)


def test_what_makes_no_sense_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Hubbard .* spin='none'"):
        tp.Hamiltonian.from_matrices(H0) + tp.Hubbard(1.0)
    with pytest.raises(ValueError, match="Hubbard needs sites"):
        crystal(silicon()) + tp.Hubbard(1.0)
    with pytest.raises(ValueError, match="Hubbard's profile has shape"):
        tp.Hamiltonian.from_matrices(H0, spin="restricted") + tp.Hubbard(1.0, profile=[1, 2])
