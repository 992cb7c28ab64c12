"""States of linear Hamiltonians: filling, ranks, batches and bad input."""

import math
import re

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.optimize import brentq
from scipy.special import expit

import torchpt as tp
from torchpt.equilibrium import problem

INF = math.inf
SMALL = tp.models.driven_lattice(2, 16)
FREE = tp.Hamiltonian(tp.Grid(0, 2 * math.pi, 16), [tp.Kinetic()])  # levels 0, 1/2, 1/2, 2, 2, ...


def occupations(state):
    return state.sigma.diagonal(dim1=-2, dim2=-1).real


def close(left, right, tolerance=1e-10):
    right = torch.as_tensor(np.asarray(right)).to(left.dtype)
    torch.testing.assert_close(left, right, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("electrons", "mu"),
    # An, Fang and Lin (2022) list these but the first, which is from NumPy's eigh and brentq.
    [(10, 0.9614), (20, 3.299), (30, 7.028), (40, 12.291), (50, 18.951), (60, 26.893)],
)
def test_the_papers_chemical_potentials(electrons, mu):
    state = tp.thermal_state(tp.models.driven_lattice(), electrons, 1.453, electrons + 20)
    assert state.mu.item() == pytest.approx(mu, abs=1e-3)
    assert occupations(state).sum().item() == pytest.approx(electrons, abs=1e-11)


def test_the_papers_trap_starts_without_exchange():
    state = tp.thermal_state(tp.models.yukawa_trap(), 60, 1.453, 80, self_consistent=False)
    assert state.mu.item() == pytest.approx(148.99, abs=0.01)


def test_rho_is_the_fermi_function_of_a_complex_matrix():
    raw = np.random.default_rng(0).normal(size=(6, 6, 2)) @ [1, 1j]
    matrix = raw + raw.conj().T
    levels = scipy.linalg.eigvalsh(matrix)
    mu = brentq(lambda m: expit(0.7 * (m - levels)).sum() - 2.5, -50, 50, xtol=1e-14)
    state = tp.thermal_state(tp.Hamiltonian.from_matrices(matrix), 2.5, 0.7)
    inverse = np.eye(6) + scipy.linalg.expm(0.7 * (matrix - mu * np.eye(6)))
    close(state.density_matrix(), np.linalg.inv(inverse))
    close(state.mu, mu)
    close(state.energies, levels)


def test_a_pure_state_has_exactly_its_occupied_orbitals():
    state = tp.thermal_state(FREE, 3, INF)
    assert torch.equal(state.sigma, torch.eye(3, dtype=torch.complex128))
    close(state.mu, 1.25)


def test_a_degenerate_fermi_level_is_filled_equally():
    state = tp.thermal_state(FREE, 4, INF)
    close(occupations(state), [1, 1, 1, 0.5, 0.5], 0)
    close(state.density_matrix().diagonal(), [4 / 16] * 16)


def test_the_automatic_rank_keeps_what_is_above_the_cut_off():
    state, full = tp.thermal_state(SMALL, 3, 4.0), tp.thermal_state(SMALL, 3, 4.0, 32)
    assert state.phi.shape[-1] == (occupations(full) > 1e-10).sum()
    close(state.density_matrix(), full.density_matrix())


@pytest.mark.parametrize(("electrons", "beta", "rank"), [(3, 0.5, 5), (3, 2.0, 3), (4, INF, 4)])
def test_a_rank_that_cuts_off_electrons_names_the_rank_needed(electrons, beta, rank):
    with pytest.warns(tp.AccuracyWarning, match=f"rank={rank} cuts off") as caught:
        state = tp.thermal_state(FREE, electrons, beta, rank)
    close(occupations(state).sum(), electrons)
    needed = int(re.search(r"rank needed is (\d+)", str(caught[0].message))[1])
    assert needed == tp.thermal_state(FREE, electrons, beta).phi.shape[-1]


@pytest.mark.parametrize("beta", [1e-3, 2.0, INF])
def test_a_completely_full_grid(beta):
    state = tp.thermal_state(FREE, 16, beta, 16)
    close(state.density_matrix(), np.eye(16))
    assert 32 - 1e-9 <= state.mu < INF


def test_a_batch_equals_its_members():
    depths, electrons, betas = torch.tensor([0.5, 2.0]).double(), [1, 2.5, 2], [3.0, 400.0, INF]

    def state(depth, *filling):
        potential = tp.Potential(lambda x: depth[..., None] * torch.cos(x))
        return tp.thermal_state(FREE + potential + tp.LocalField(lambda n: n / 5), *filling)

    batch = state(depths[:, None, None], np.array(electrons)[:, None], betas)
    assert batch.mu.shape == (2, 3, 3)
    assert set(batch._swept()) == {"electrons", "beta"}
    for i, j, k in np.ndindex(2, 3, 3):
        single = state(depths[i], electrons[j], betas[k])
        close(batch[i, j, k].density_matrix(), single.density_matrix(), 1e-8)
        close(batch.mu[i, j, k], single.mu, 1e-8)


@pytest.mark.parametrize(("beta", "kinds"), [(4.0, 1), (torch.tensor([4.0, 5.0, 4.0, 6.0]), 3)])
def test_members_that_share_a_problem_are_solved_once(monkeypatch, beta, kinds):
    sizes, lowest = [], problem.lowest

    def counted(operator, previous, *arguments, **options):
        sizes.append(len(previous))
        return lowest(operator, previous, *arguments, **options)

    monkeypatch.setattr(problem, "lowest", counted)
    omega, amplitude = torch.linspace(0.5, 4, 256)[:, None], torch.linspace(0.1, 1, 4)
    driven = tp.models.driven_lattice(2, 16, omega, amplitude)
    state = tp.thermal_state(driven + tp.Hartree(tp.kernels.Yukawa(1.0, 0.1)), 3, beta, 9)
    assert state.phi.shape == (256, 4, 32, 9)
    assert max(sizes) == kinds


def test_the_ensemble_workload_does_not_warn():
    # From NumPy's eigh and brentq on the same three-point matrix.
    close(tp.thermal_state(SMALL, 3, 4.0, 8).mu, 0.26840566, 1e-8)


def test_k_points_share_the_mu_of_their_supercell():
    def state(cells, kpoints, electrons):
        grid = tp.Grid(0, 2 * math.pi * cells, 12 * cells)
        terms = [tp.Kinetic(), tp.Potential(torch.cos)]
        hamiltonian = tp.Hamiltonian(grid, terms, "restricted", kpoints=kpoints)
        return tp.thermal_state(hamiltonian, electrons, [5.0, INF])

    cell, supercell = state(1, 3, 10 / 3), state(3, None, 10)
    close(cell.mu, supercell.mu)
    density = cell.density_matrix().diagonal(dim1=-2, dim2=-1).mean(1)
    close(density, supercell.density_matrix().diagonal(dim1=-2, dim2=-1)[:, :12])


def test_a_fixed_magnetization_gives_each_spin_its_own_mu():
    polarized = tp.Hamiltonian(FREE.grid, FREE.terms, "polarized")
    state = tp.thermal_state(polarized, 4, 3.0, magnetization=[1.0, -4.0])
    close(occupations(state).sum(-1), [[2.5, 1.5], [0, 4]])
    close(state.mu[0], tp.thermal_state(FREE, [2.5, 1.5], 3.0).mu)


def test_drives_are_taken_at_the_time_given_and_absorbers_and_kicks_left_out():
    driven = SMALL + tp.Absorber(2.0, 1.0) + tp.Kick(0.3)
    state = tp.thermal_state(driven, 3, 2.0, 32, time=0.02)
    close(state.energies, torch.linalg.eigvalsh(SMALL.matrix(0.02)))


def test_single_precision():
    state = tp.thermal_state(SMALL, 3, 4.0, dtype=torch.complex64)
    assert state.phi.dtype == state.sigma.dtype == torch.complex64
    close(state.density_matrix(), tp.thermal_state(SMALL, 3, 4.0).density_matrix(), 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"electrons": [3, 8.5], "rank": 8}, "more than rank=8 holds. Use a rank of at least 9"),
        ({"electrons": 33}, "only 32"),
        ({"electrons": 0}, "electrons must be positive"),
        ({"electrons": math.nan}, "NaN"),
        ({"beta": [1.0, math.nan]}, "beta must be"),
        ({"beta": -INF}, "beta must be"),
        ({"beta": "cold"}, "beta must be"),
        ({"rank": 33}, "from 1 to"),
        ({"rank": 4.5}, "whole number"),
        ({"electrons": [1, 2], "beta": [1, 2, 3]}, "do not broadcast"),
        ({"magnetization": 1}, "polarized"),
        ({"time": [0, 1]}, "one number"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"self_consistent": "no"}, "True or False"),
        ({"device": "cuda:99"}, "no such CUDA GPU"),
        ({"dtype": torch.float64}, "complex128"),
        ({"hamiltonian": np.eye(3)}, "must be a Hamiltonian"),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, changes, message):
    monkeypatch.setattr(problem, "lowest", None)
    with pytest.raises(ValueError, match=message):
        tp.thermal_state(**{"hamiltonian": SMALL, "electrons": 3, "beta": 2.0, **changes})


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("beta", [2.0, INF])
def test_a_hamiltonian_of_zeros_and_a_batch_of_one(size, beta):
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((1, size, size)), mean_field=torch.clone)
    state = tp.thermal_state(hamiltonian, 0.75, beta, np.int64(size))
    close(state.density_matrix(), 0.75 / size * np.eye(size)[None])
