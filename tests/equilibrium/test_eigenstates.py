"""The matrix-free path, against closed forms and against the dense one."""

import math
import re
from dataclasses import replace

import pytest
import torch

import torchpt as tp
from torchpt.basis.grid_numerics import ON_GRID
from torchpt.equilibrium import scf
from torchpt.hamiltonian.terms import exchange

INF = math.inf
SOFT = tp.kernels.SoftCoulomb()


@pytest.fixture
def matrix_free(monkeypatch):
    """Call it to send small grids down the path of large ones."""

    def switch():
        monkeypatch.setattr(tp.Grid, "numerics", replace(ON_GRID, dense_size=0, dense_per_level=3))
        monkeypatch.setattr(exchange, "DENSE_SIZE", 0)

    return switch


def oscillator(points, *terms, periodic=False, spin="none"):
    trap = tp.Potential(lambda *x: sum(axis**2 for axis in x) / 2)
    return tp.Hamiltonian(tp.Grid(-5, 5, points, periodic), [tp.Kinetic(), trap, *terms], spin)


def test_the_shells_of_a_3d_oscillator():
    state = tp.thermal_state(oscillator((20, 20, 20)), 7, INF)
    expected = torch.tensor([1.5] + [2.5] * 3 + [3.5] * 6).double()
    torch.testing.assert_close(state.energies, expected, rtol=0, atol=1e-5)
    assert state.sigma.diagonal().tolist() == [1] * 4 + [0.5] * 6


def test_a_deep_well_and_a_wide_box():
    steep = tp.Hamiltonian(tp.Grid(-40, 40, 1024), [tp.Kinetic(), tp.Potential(lambda x: 2 * x**2)])
    expected = 2 * torch.arange(20).double() + 1
    torch.testing.assert_close(tp.thermal_state(steep, 20, INF).energies, expected)
    terms = [tp.Kinetic(), tp.Potential(lambda x: -1 / (1 + x**2).sqrt())]
    hydrogen = tp.Hamiltonian(tp.Grid(-400, 400, 4095, periodic=False), terms)
    assert tp.thermal_state(hydrogen, 1, INF).energies.item() == pytest.approx(-0.669777, abs=1e-6)


def crystal():
    terms = [tp.Kinetic(), tp.Potential(lambda x, y: torch.cos(x) * torch.sin(y)), tp.Hartree(SOFT)]
    return tp.Hamiltonian(tp.Grid(0, 2 * math.pi, (10, 10)), terms, "polarized", kpoints=(3, 1))


def hartree_fock(compress=True, spin="restricted"):
    return oscillator(80, tp.Hartree(SOFT), tp.Exchange(SOFT, compress=compress), spin=spin)


CASES = {
    "sweep": lambda: (oscillator((12, 12)), [[1.0], [2.5]], [6.0, INF]),
    "k-points": lambda: (crystal(), 3, 25.0),
    "lda": lambda: (oscillator((7,) * 3, tp.Hartree(tp.kernels.Coulomb()), tp.LDA()), 2, INF),
    "ace": lambda: (hartree_fock(), 4, [3.0, INF]),
    "ace, one spin": lambda: (hartree_fock(spin="polarized"), 1, INF),
    "exact exchange": lambda: (hartree_fock(compress=False), 4, 3.0, 8),
    "mean field": lambda: (oscillator(60, tp.MeanField(lambda rho: -0.3 * rho)), 2, 4.0),
}


@pytest.mark.parametrize("case", CASES)
def test_matrix_free_equals_dense(matrix_free, case):
    dense = tp.thermal_state(*CASES[case]())
    matrix_free()
    free = tp.thermal_state(*CASES[case]())
    torch.testing.assert_close(free.density_matrix(), dense.density_matrix(), rtol=0, atol=1e-8)
    torch.testing.assert_close(free.energies, dense.energies, rtol=0, atol=1e-6)
    torch.testing.assert_close(free.mu, dense.mu, rtol=0, atol=1e-4)


def test_the_gradient_through_matrix_free_exchange_equals_the_dense_one(matrix_free):
    def gradient():
        leaves = torch.tensor([0.6, 3.0], dtype=torch.float64, requires_grad=True)
        hamiltonian = oscillator(80, tp.Hartree(SOFT), tp.Exchange(SOFT, leaves[0]))
        state = tp.thermal_state(hamiltonian, 2, leaves[1], 6)
        return torch.autograd.grad(state.density_matrix()[35, 42].real + state.mu, leaves)[0]

    dense = gradient()
    matrix_free()
    torch.testing.assert_close(gradient(), dense, rtol=1e-6, atol=1e-8)


def test_the_rank_needed_is_estimated_without_the_higher_levels(matrix_free):
    hamiltonian = oscillator((16, 16))
    needed = tp.thermal_state(hamiltonian, 8, 3.0).phi.shape[-1]
    matrix_free()
    with pytest.warns(tp.AccuracyWarning, match="cuts off") as caught:
        tp.thermal_state(hamiltonian, 8, 3.0, 10)
    estimate = int(re.search(r"rank needed is about (\d+)", str(caught[0].message))[1])
    assert needed / 2 <= estimate <= 2 * needed


def test_a_rank_that_splits_a_shell_warns_of_what_it_reaches(monkeypatch):
    monkeypatch.setattr(scf, "_MAX_ROUNDS", 1)  # later ones converge or not, by rounding
    terms = tp.Hartree(tp.kernels.Coulomb()), tp.LDA()
    trap = tp.Potential(lambda x, y, z: (x**2 + y**2 + z**2) / 8)
    grid = tp.Grid(-7, 7, (14, 14, 14), periodic=False)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), trap, *terms], "restricted")
    with pytest.warns(tp.AccuracyWarning) as caught:
        state = tp.thermal_state(hamiltonian, 20, 30.0, 16)
    assert re.search(r"splits a degenerate level.*only to \de-0[4-7]", str(caught[0].message))
    assert state.sigma.diagonal().sum().real.item() == pytest.approx(10)


@pytest.mark.parametrize("large", [False, True])
def test_no_tensor_is_made_on_the_default_device(matrix_free, large):
    beta = torch.tensor([3.0, 3.0, INF], dtype=torch.float64, requires_grad=True)
    if large:
        matrix_free()
    hamiltonian = hartree_fock(spin="polarized")
    expected = tp.thermal_state(hamiltonian, 2, beta.detach(), tolerance=1e-5)
    with torch.device("meta"):
        state = tp.thermal_state(hamiltonian, 2, beta, tolerance=1e-5)
        state.sigma[0, 0, 0, 0].real.backward()
    torch.testing.assert_close(state.mu, expected.mu)
    assert beta.grad[0] > 0


@pytest.mark.cuda
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("large", [False, True])
def test_cuda_equals_the_cpu(matrix_free, case, large):
    if large:
        matrix_free()
    rho = [tp.thermal_state(*CASES[case](), device=d).density_matrix() for d in ("cpu", "cuda")]
    torch.testing.assert_close(rho[1].cpu(), rho[0], rtol=0, atol=1e-8)
