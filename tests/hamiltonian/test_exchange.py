import math

import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import atom, close, hartree_fock, measure, mixed_state, span
from tests.systems import double, error
from torchpt.basis import pairs
from torchpt.basis.convolution import Convolution
from torchpt.core.state import Factors
from torchpt.hamiltonian.terms import exchange

SOFT = tp.kernels.SoftCoulomb()
FIELD = tp.Field(tp.pulses.Sin2(0.3, 1.5, 2))


@pytest.fixture
def matrix_free(monkeypatch):
    return lambda: monkeypatch.setattr(exchange, "DENSE_SIZE", 0)


def bind(hamiltonian, state):
    batch = hamiltonian.batch_shape
    system = hamiltonian._bind(batch, state.phi.dtype, state.phi.device)
    return system, system.density(Factors.of(state, batch, hamiltonian.blocks))


def test_helium_has_its_hartree_fock_energy_in_both_spin_forms_and_the_same_dynamics():
    found = []
    for spin in "restricted", "polarized":
        helium = atom(*hartree_fock(), FIELD, charge=2, extent=10, points=51, spin=spin)
        state = tp.thermal_state(helium, 2, math.inf, rank=1)
        names = ["energy", "dipole", "energy_exchange", "energy_hartree"]
        found.append(tp.propagate(helium, state, span(0, 2, 5), observables=names).observables)
        close(found[-1]["energy"][0], -2.2242096, 1e-5)
        close(found[-1]["energy_exchange"], -found[-1]["energy_hartree"] / 2, 1e-10)
    assert found[0]["dipole"].abs().max() > 0.1
    for name in names:
        close(found[0][name], found[1][name], 1e-6)


def test_exchange_cancels_the_coulomb_self_interaction_of_one_electron_on_a_large_grid():
    grid, coulomb = tp.Grid(-5, 5, (17, 17, 17), periodic=False), tp.kernels.Coulomb()
    x, y, z = grid.coordinates
    orbital = torch.exp(-(x * x + y * y + z * z) / 4 + 1j * x)
    state = tp.State((orbital / orbital.norm())[:, None], [[1]])
    hamiltonian = tp.Hamiltonian(grid, [tp.Hartree(coulomb), tp.Exchange(coulomb)])
    system, density = bind(hamiltonian, state)
    close(system.operator(double([0]), density)(density.phi), 0.0, 1e-14)
    close(measure(hamiltonian, state, "energy_exchange"), -0.5 / math.sqrt(math.pi), 1e-6)


def test_its_own_orbitals_take_half_the_pair_convolutions(matrix_free, monkeypatch):
    matrix_free()
    monkeypatch.setattr(pairs, "_CPU_TILE", 1)
    counts, convolve = [], Convolution.__call__
    monkeypatch.setattr(
        Convolution,
        "__call__",
        lambda self, x: counts.append(x.shape[:-1].numel()) or convolve(self, x),
    )
    hamiltonian = atom(tp.Exchange(SOFT), points=40)
    system, density = bind(hamiltonian, mixed_state(hamiltonian, 7))
    apply = system.operator(double([0]), density)
    mirrored = apply(density.phi)
    assert counts == [1] * 28
    close(mirrored, apply(density.phi.clone()), 1e-14)
    assert len(counts) == 28 + 49


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex128, 1e-12), (torch.complex64, 2e-5)]
)
@pytest.mark.parametrize(
    "kernel", [SOFT, torch.ones_like, torch.cos], ids=["soft", "rank 1", "indefinite"]
)
def test_compression_is_exact_on_the_orbitals(kernel, dtype, tolerance, matrix_free):
    """With a fraction of zero or below, an empty level, an empty channel and a skewed Phi."""
    matrix_free()
    hamiltonian = atom(tp.Exchange(kernel, [1, 0, -0.5]), points=40, spin="polarized")
    phi = mixed_state(hamiltonian, 4).phi @ (torch.eye(4) + 0.05 + 0j).to(torch.complex128)
    sigma = torch.diag_embed(double([[1, 0.5, 1e-9, 0], [0, 0, 0, 0]]))
    system, density = bind(hamiltonian, tp.State(phi, sigma, check=False).to(dtype))
    t = double([0])
    compressed = system.compress(t, density).operator(t, density)
    close(compressed(density.phi), system.operator(t, density)(density.phi), tolerance)


@pytest.mark.parametrize("method", [tp.PTIM(0.1), tp.PTGauss(0.25)], ids=repr)
def test_ace_and_plain_and_dense_exchange_give_the_same_run_and_gradient(method, matrix_free):
    def run(compress):
        fraction = double([1.0, 0.25, 0.0]).requires_grad_()
        terms = tp.Hartree(SOFT), tp.Exchange(SOFT, fraction, compress=compress), FIELD
        hamiltonian = atom(*terms, charge=3, extent=8, points=24)
        result = tp.propagate(hamiltonian, state, [0, 0.5], method=method, observables=["dipole"])
        (slope,) = torch.autograd.grad(result.observables["dipole"].sum(), fraction)
        return result.final.density_matrix().detach(), slope

    state = tp.thermal_state(atom(charge=3, extent=8, points=24), 2, 20, rank=5)
    rho, slope = run(False)
    matrix_free()
    for compress in True, False:
        found = run(compress)
        assert error(found[0], rho) < 1e-9
        close(found[1], slope, 1e-8)
    assert error(rho[0], rho[2]) > 1e-2
