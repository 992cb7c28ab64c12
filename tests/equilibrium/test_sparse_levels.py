"""The lowest levels of sparse matrices, against closed forms and dense solves."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse

import torchpt as tp
from experiments.benchmarks.lattices import heisenberg, ising, square
from torchpt.basis.operator import Operator
from torchpt.equilibrium import sparse_levels


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    monkeypatch.delattr(Operator, "dense")


def ground(matrix, electrons=1, **options):
    return tp.thermal_state(tp.Hamiltonian.from_matrices(matrix), electrons, math.inf, **options)


def check_levels(matrix, state, expected, unit=1.0):
    phi, energies = state.phi.numpy(), state.energies.numpy()
    assert energies == pytest.approx(expected, abs=1e-9 * unit)
    assert abs(matrix @ phi - phi * energies).max() < 1e-9 * unit
    assert abs(phi.conj().T @ phi - np.eye(len(energies))).max() < 1e-12


def test_the_critical_ising_ring_of_4096_levels():
    state = ground(matrix := ising(12, 1.0))
    check_levels(matrix, state, [-2 / math.sin(math.pi / 24)])
    assert (state.mu - state.energies).item() == pytest.approx(math.tan(math.pi / 48), abs=1e-7)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e6])
def test_all_partners_of_a_ferromagnet_are_found_in_any_unit(unit):
    state = ground(matrix := heisenberg(10, -unit))
    check_levels(matrix, state, [-2.5 * unit] * 11, unit)
    assert state.sigma.diagonal().real.tolist() == pytest.approx([1 / 11] * 11)


@pytest.mark.parametrize(("twist", "electrons", "rank"), [(0, 11, 13), (0.05, 3, 4)])
def test_the_shells_of_a_real_or_complex_lattice(twist, electrons, rank):
    k, matrix = 2 * np.pi * np.arange(40) / 40, square(40, twist)
    levels = np.sort(-2 * np.add.outer(np.cos(k + twist), np.cos(k)).ravel())
    check_levels(matrix, ground(matrix, electrons), levels[:rank])


def test_a_level_far_below_a_cluster_that_is_wider_than_the_block():
    levels = np.concatenate([[-50], np.linspace(0, 1e-4, 30), np.linspace(1, 9, 769)])
    turn = sparse.kron(sparse.eye_array(400), [[0.6, 0.8], [-0.8, 0.6]], "csr")
    matrix = turn @ sparse.diags_array(np.random.default_rng(0).permutation(levels)) @ turn.T
    check_levels(matrix, ground(matrix, 3), levels[:3])


def test_a_dense_solve_takes_over_from_a_filter_that_gives_up(monkeypatch):
    monkeypatch.setattr(sparse_levels, "filtered_iteration", lambda *arguments: None)
    check_levels(matrix := square(25), ground(matrix), [-4])


def test_a_large_diagonal_matrix_with_a_degenerate_level():
    matrix = sparse.diags_array(np.arange(100_000.0)[::-1] // 3)
    check_levels(matrix, ground(matrix), [0, 0, 0])


def test_a_batch_of_gibbs_states():
    bonds, fields = ising(10, 0.0), torch.tensor([0.8, 1.5], dtype=torch.float64)
    hamiltonian = tp.Hamiltonian.from_matrices(bonds, [(ising(10, 1.0) - bonds, lambda t: fields)])
    state = tp.thermal_state(hamiltonian, beta=6.0, statistics="boltzmann")
    assert state.sigma.shape[-1] < 80
    for field, rho in zip(fields.tolist(), state.density_matrix().numpy(), strict=True):
        levels, vectors = np.linalg.eigh(ising(10, field).toarray())
        weights = np.exp(-6 * (levels - levels[0]))
        assert abs(rho - vectors * weights @ vectors.T / weights.sum()).max() < 1e-9


def test_a_hot_state_needs_every_level(monkeypatch):
    monkeypatch.undo()
    state = tp.thermal_state(tp.Hamiltonian.from_matrices(matrix := square(25)), 3, 0.5)
    levels = np.linalg.eigvalsh(matrix.toarray())
    check_levels(matrix, state, levels)
    filling = 1 / (1 + np.exp(0.5 * (levels - state.mu.item())))
    assert state.sigma.diagonal().real.numpy() == pytest.approx(filling)
    assert filling.sum() == pytest.approx(3)


def test_a_local_mean_field_is_self_consistent():
    trap = 0.02 * (np.arange(26) - 12.5) ** 2
    matrix = square(26) + sparse.diags_array(np.add.outer(trap, trap).ravel())
    hamiltonian = tp.Hamiltonian.from_matrices(matrix, spin="polarized") + tp.Hubbard(1.0)
    state = tp.thermal_state(hamiltonian, 6, math.inf)
    n = state.density_matrix().diagonal(dim1=-2, dim2=-1).real.numpy()
    vectors = np.linalg.eigh(matrix.toarray() + np.diag(n[1]))[1][:, :3]
    assert abs(n[0] - (vectors**2).sum(1)).max() < 1e-8


@pytest.mark.parametrize("beta", [math.inf, 8.0])
def test_the_gradient_is_that_of_central_differences(beta):
    bonds = ising(10, 0.0)

    def loss(field):
        drives = [(ising(10, 1.0) - bonds, lambda t: field)]
        hamiltonian = tp.Hamiltonian.from_matrices(bonds, drives)
        state = tp.thermal_state(hamiltonian, beta=beta, statistics="boltzmann")
        weights = state.density_matrix().diagonal().real
        return weights @ torch.from_numpy(bonds.diagonal()) + state.mu

    field = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    loss(field).backward()
    assert field.grad.item() == pytest.approx((loss(1.2001) - loss(1.1999)).item() / 2e-4, 1e-5)


def test_a_sparse_matrix_for_each_spin_stays_sparse():
    size = 20_000  # A dense matrix would take hours.
    chain = sparse.diags_array([np.full(size - 1, -1.0)] * 2, offsets=(-1, 1))
    well = sparse.diags_array(-3.0 * (np.arange(size) == size // 2))
    h0 = {"up": (chain + well).tocsr(), "down": (2 * chain + well).tocsr()}
    hamiltonian = tp.Hamiltonian.from_matrices(h0, spin="polarized")
    state = tp.thermal_state(hamiltonian, 1, math.inf)
    energy = tp.propagate(hamiltonian, state, [0], observables=["energy"]).observables["energy"]
    assert energy.item() == pytest.approx(-math.hypot(3, 4), abs=1e-8)
