"""Ordered states of lattices, with and without a guess, against a plain iteration in NumPy."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit

import torchpt as tp
from experiments.benchmarks.lattices import square
from torchpt.equilibrium import orders
from torchpt.equilibrium.solve import equilibrate


def chain(sites):
    return -np.eye(sites, k=1) - np.eye(sites, k=-1), (-1.0) ** np.arange(sites)


def torus(side=4):
    return square(side).toarray(), (-1.0) ** np.add.outer(range(side), range(side)).ravel()


def honeycomb(side=3):
    shift, unit = np.roll(np.eye(side), 1, 0), np.eye(side)
    bonds = -np.kron(unit, unit) - np.kron(shift, unit) - np.kron(unit, shift)
    return np.block([[0 * bonds, bonds], [bonds.T, 0 * bonds]]), np.repeat([1.0, -1], side**2)


def iterated(h0, u, beta, n):
    """The electrons `(2, sites)` at half filling, from a start `n`."""
    size = len(h0)
    for _ in range(300):
        levels, vectors = np.linalg.eigh(h0 + u * n[::-1, :, None] * np.eye(size))
        filling = levels <= np.sort(levels.ravel())[size - 1]
        if beta < math.inf:
            mu = brentq(lambda x, e=levels: expit(beta * (x - e)).sum() - size, -30, 30)
            filling = expit(beta * (mu - levels))
        n = n + 0.8 * ((vectors**2 * filling[:, None]).sum(-1) - n)
    return n


def electrons(state):
    return state.density_matrix().diagonal(dim1=-2, dim2=-1).real.numpy(force=True)


def hubbard(h0, u, spin="polarized"):
    return tp.Hamiltonian.from_matrices(h0, spin=spin) + tp.Hubbard(u)


def apart(found, expected):
    """By how much the electrons differ, if the spins may be swapped."""
    return min(abs(found - x).max() for x in (expected, expected[::-1]))


@pytest.mark.parametrize(
    ("lattice", "disorder", "beta", "own"),
    [
        (torus, 0, math.inf, False),
        (torus, 0.5, math.inf, True),
        (torus, 0.5, 3.0, False),
        (honeycomb, 0, 10.0, True),
        (lambda: chain(9), 0.3, math.inf, False),
    ],
)
def test_half_filling_is_an_antiferromagnet_in_any_numbering(lattice, disorder, beta, own):
    (h0, signs), rng = lattice(), np.random.default_rng(0)
    order = rng.permutation(len(h0))
    h0 = h0[order][:, order] + np.diag(rng.uniform(-disorder, disorder, len(h0)))

    def field(rho):
        return torch.diag_embed(4 * rho.diagonal(dim1=-2, dim2=-1).flip(-2))

    by_hand = tp.Hamiltonian.from_matrices(h0, mean_field=field, spin="polarized")
    found = electrons(tp.thermal_state(by_hand if own else hubbard(h0, 4.0), len(h0), beta))
    expected = iterated(h0, 4, beta, 0.5 + 0.3 * np.outer([1, -1], signs[order]))
    assert abs(expected[0] - expected[1]).min() > 0.3
    assert apart(found, expected) < 1e-7


def test_each_member_takes_its_own_order():
    (h0, signs), strengths = torus(), [-4.0, 0.5, 4.0]
    found = electrons(tp.thermal_state(hubbard(h0, strengths), 16, 3.0))
    for n, u in zip(found, strengths, strict=True):
        expected = iterated(h0, u, 3.0, 0.5 + 0.3 * np.outer([1, -np.sign(u)], signs))
        assert abs(n - expected).max() < 1e-7
    assert abs(found[1] - 0.5).max() < 1e-7 < 0.3 < abs(found[0].sum(0) - 1).min()


def test_a_ferromagnet_stays_one():
    state = tp.thermal_state(hubbard(chain(6)[0], 50.0), 2, 50.0)
    assert electrons(state).sum(1) == pytest.approx([2, 0], abs=1e-6)


@pytest.mark.parametrize("magnetization", [1, -1])
def test_the_larger_sublattice_takes_a_fixed_magnetization(magnetization):
    h0, signs = chain(7)
    up, down = electrons(tp.thermal_state(hubbard(h0, 6.0), 7, 20.0, magnetization=magnetization))
    assert ((up - down) * signs * magnetization > 0.5).all()


def test_two_sites_of_a_grid_with_k_points_order_as_their_supercell_does():
    def moments(points, kpoints):
        grid = tp.Grid(0, points, points, stencil=2)
        terms = [tp.Kinetic(), tp.Hubbard(2.0)]
        hamiltonian = tp.Hamiltonian(grid, terms, "polarized", kpoints=kpoints)
        n = electrons(tp.thermal_state(hamiltonian, points, 20.0))
        return (n[0] - n[1]).reshape(-1, 2).mean(0)

    assert moments(2, 4) == pytest.approx(moments(8, None), abs=1e-7)
    assert moments(2, 4)[0] > 0.7


def test_each_guess_leads_to_its_own_state_and_a_state_is_a_guess():
    (h0, signs), walls = chain(8), np.repeat([1, -1, 1, -1], 2)
    guess = 0.5 + 0.5 * np.array([[-signs, signs], [walls, -walls], [0 * signs] * 2])
    state = tp.thermal_state(hubbard(h0, 6.0), 8, 10.0, guess=guess)
    for n, start in zip(electrons(state)[:2], guess, strict=False):
        assert abs(n - iterated(h0, 6, 10.0, start)).max() < 1e-7
    assert abs(electrons(state)[2] - 0.5).max() < 1e-7
    stronger = tp.thermal_state(hubbard(h0, 7.0), 8, 10.0, guess=state[1].to(torch.complex64))
    assert abs(electrons(stronger) - iterated(h0, 7, 10.0, guess[1])).max() < 1e-7


def test_a_guess_parts_the_spins_of_a_stretched_molecule_under_exchange():
    grid, kernel = tp.Grid(-8, 8, 41, periodic=False), tp.kernels.SoftCoulomb()
    (x,) = grid.coordinates
    wells = tp.Potential(-(1 + (x - 3) ** 2).rsqrt() - (1 + (x + 3) ** 2).rsqrt())
    terms = [tp.Kinetic(), wells, tp.Hartree(kernel), tp.Exchange(kernel)]
    guess = torch.stack([-((x - 3) ** 2), -((x + 3) ** 2)]).softmax(1)
    hamiltonian = tp.Hamiltonian(grid, terms, "polarized")
    state = tp.thermal_state(hamiltonian, 2, math.inf, guess=guess)
    assert electrons(state) @ x.numpy() == pytest.approx([3, -3], abs=0.1)


def test_the_antiferromagnet_has_a_gradient_in_u():
    def moment(u):
        rho = tp.thermal_state(hubbard(torus()[0], u), 16, math.inf).density_matrix()
        return (rho[0, 0, 0] - rho[1, 0, 0]).real

    u = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    moment(u).backward()
    assert u.grad.item() == pytest.approx((moment(4.001) - moment(3.999)).item() / 2e-3, rel=1e-5)


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        (np.ones(4), r"guess has shape \(4,\).*\(..., 2, 4\)"),
        (-np.ones((2, 4)), "negative"),
        (np.ones((3, 2, 4)), "guess"),
        (tp.State(np.eye(5, 1), [[1]]), "phi has shape"),
    ],
)
def test_a_bad_guess_is_refused(guess, message):
    with pytest.raises(ValueError, match=message):
        tp.thermal_state(hubbard(chain(4)[0], [1.0, 2.0]), 4, 1.0, guess=guess)


def test_a_swept_mean_field_of_the_user_orders_at_each_temperature():
    (h0, signs), u = chain(6), torch.tensor([3.0, 5.0], dtype=torch.float64)

    def field(rho):
        return torch.diag_embed(u[:, None, None] * rho.diagonal(dim1=-2, dim2=-1).flip(-2))

    hamiltonian = tp.Hamiltonian.from_matrices(h0, mean_field=field, spin="polarized")
    found = electrons(tp.thermal_state(hamiltonian, 6, [[math.inf], [6.0]]))
    for (i, beta), (j, strength) in itertools.product(enumerate([math.inf, 6]), enumerate([3, 5])):
        expected = iterated(h0, strength, beta, 0.5 + 0.3 * np.outer([1, -1], signs))
        assert apart(found[i, j], expected) < 1e-7


def test_a_lower_state_that_does_not_converge_is_told_of(monkeypatch):
    def fails_if_ordered(problem, *options):
        solution, converged = equilibrate(problem, *options)
        moments = problem.density(solution).by_spin.diff(dim=1).abs().amax((1, 2))
        return solution, converged & (moments < 0.1)

    monkeypatch.setattr(orders, "equilibrate", fails_if_ordered)
    with pytest.warns(tp.AccuracyWarning, match="not the lowest"):
        state = tp.thermal_state(hubbard(chain(4)[0], 3.0), 4, math.inf)
    assert abs(electrons(state) - 0.5).max() < 1e-7
