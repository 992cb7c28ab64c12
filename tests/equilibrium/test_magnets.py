"""Magnetic crystals keep their initial moments, and converge near a transition."""

import math

import numpy as np
import pytest
import torch
from ase import Atoms

import torchpt as tp
from tests.crystals import crystal, ground, silicon
from tests.hamiltonian.tools import close, measure
from tests.systems import double


def magnet(structure, cutoff=2.5, **options):
    return crystal(structure, cutoff, spin="polarized", **options)


def atom(moment, edge=4.0):
    return Atoms("H", cell=[edge] * 3, pbc=True, magmoms=[moment])


def pair(distance, moments):
    return Atoms("H2", [[0, 0, 0], [0, 0, distance]], cell=[3.5, 3.5, 5], pbc=True, magmoms=moments)


def moment(state):
    """Up less down electrons, for one k-point."""
    return -state.sigma.diagonal(dim1=-2, dim2=-1).real.sum(-1).diff()[..., 0]


def absolute_moment(hamiltonian, state):
    return measure(hamiltonian, state, "spin_density").abs().mean() * hamiltonian.volume


def assert_still(hamiltonian, state):
    rho = state.density_matrix()
    matrix = hamiltonian.matrix(rho=rho)
    assert (matrix @ rho - rho @ matrix).abs().max() < 3e-7


def test_each_member_keeps_its_moment_under_any_share_of_exact_exchange():
    hamiltonian = magnet(
        [atom(1), atom(-1), atom(0)], 1.5, xc="pbe0", exchange_fraction=[[0.5], [1.0]]
    )
    close(moment(ground(hamiltonian, tolerance=1e-4)), [[1, -1, 1]] * 2, 1e-9)


def test_one_electron_in_hartree_fock_has_the_energy_of_a_fixed_moment():
    hamiltonian = magnet(atom(1), 1.5, xc="hf", kpoints=(2, 1, 1))
    free, fixed = (ground(hamiltonian, tolerance=1e-5, magnetization=m) for m in (None, 1))
    close(measure(hamiltonian, free, "energy"), measure(hamiltonian, fixed, "energy"), 1e-7)


def test_hartree_fock_keeps_the_order_of_the_moments_and_invents_none():
    hamiltonian = magnet([pair(2.0, [1, 1]), pair(2.0, [1, -1])], 1.5, xc="hf")
    state = ground(hamiltonian, tolerance=1e-4)
    close(moment(state), [2, 0], 1e-9)
    assert measure(hamiltonian, state, "spin_density")[1, 0, 0, 0] > 0.02
    close(moment(ground(magnet(silicon(), 1.5, xc="hf"), tolerance=1e-3)), 0, 1e-9)


def test_a_small_moment_decides_a_cold_open_shell():
    close(moment(ground(magnet([atom(0.02), atom(-0.02)], 1.5))), [1, -1], 1e-9)


@pytest.mark.parametrize(("edge", "beta"), [(3.1, 150), (3.25, 150), (3.1, 400)])
def test_an_antiferromagnet_finds_the_minimum_that_small_moments_find(edge, beta):
    def solve(size):
        sites = [[0, 0, 0], [edge / 2] * 3]
        structure = Atoms("H2", sites, cell=[edge] * 3, pbc=True, magmoms=[size, -size])
        hamiltonian = magnet(structure, 3, kpoints=2)
        state = ground(hamiltonian, beta)
        assert_still(hamiltonian, state)
        return measure(hamiltonian, state, "spin_density")

    spin = solve(1)
    assert spin[0, 0, 0] > 1e-3
    close(spin, solve(0.15), 1e-6)


def test_members_near_a_transition_are_solved_as_if_alone():
    hamiltonian, betas = magnet(atom(1, 2.7), 3, kpoints=4, xc="pbe"), [30.0, 300.0]
    batch = ground(hamiltonian, betas)
    for member, beta in enumerate(betas):
        close(batch.mu[member], ground(hamiltonian, beta).mu, 1e-7)
    assert absolute_moment(hamiltonian, batch[0]) < 1e-4
    assert absolute_moment(hamiltonian, batch[1]) > 0.03


def test_nickel_does_not_settle_on_the_saddle_that_has_no_moment():
    cell = 1.45 * (1 - 2 * np.eye(3))
    structure = Atoms("Ni", cell=cell, pbc=True, magmoms=[1])
    hamiltonian = magnet(structure, 14, kpoints=3, pseudopotentials={"Ni": "gth-pade-q10"})
    assert absolute_moment(hamiltonian, ground(hamiltonian, 100.0, tolerance=1e-4)) > 1.5


def test_exact_exchange_converges_where_the_bond_begins_to_break():
    hamiltonian = magnet(pair(1.5, [1, -1]), 1.5, xc="hf")
    assert_still(hamiltonian, ground(hamiltonian))


@pytest.mark.parametrize("xc", ["pbe", "pbe0"])
def test_a_warm_spin_that_empties_under_a_gga_stays_empty(xc):
    hamiltonian = magnet(atom(-1), 2, xc=xc)
    state = ground(hamiltonian, 150.0)
    close(moment(state), -1, 1e-12)
    fixed = ground(hamiltonian, 150.0, magnetization=-1)
    close(state.density_matrix(), fixed.density_matrix(), 1e-6)


def test_a_state_with_an_empty_spin_has_the_gradient_of_a_fixed_moment():
    hamiltonian, slopes = magnet(atom(1), 2, xc="pbe", kpoints=(2, 1, 1)), []
    wave = torch.linspace(0, 2 * math.pi, math.prod(hamiltonian.fft), dtype=torch.float64).cos()
    for magnetization in None, 1:
        depth = double(0.01).requires_grad_()
        lifted = hamiltonian + tp.Potential(depth * wave)
        state = tp.thermal_state(lifted, 1, 150.0, magnetization=magnetization)
        slopes += torch.autograd.grad(state.energies[0, 0, 0], depth)
    close(*slopes, 1e-6)


def test_a_guess_takes_the_place_of_the_initial_moments():
    parallel, opposed = (magnet(pair(2.0, moments), 1.5, xc="hf") for moments in ([1, 1], [1, -1]))
    guess = ground(opposed)
    state = ground(parallel, guess=guess)
    assert absolute_moment(opposed, guess) > 1
    close(state.density_matrix(), guess.density_matrix(), 1e-5)
