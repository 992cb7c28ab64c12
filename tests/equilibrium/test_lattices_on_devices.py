"""Hubbard's term, competing starts and sparse levels on the simulated GPUs."""

import math

import numpy as np

import torchpt as tp
from experiments.benchmarks.lattices import ising, square
from tests.test_devices import agree


def test_an_antiferromagnet_and_its_motion_under_a_driven_u():
    def compute(p, device):
        lattice = tp.Hamiltonian.from_matrices(square(2).toarray() / 2, spin="polarized")
        options = {"tolerance": 1e-6, "device": device}
        state = tp.thermal_state(lattice + tp.Hubbard(4 + p), 4, math.inf, **options)
        state = tp.thermal_state(lattice + tp.Hubbard(5 + p), 4, math.inf, guess=state, **options)
        driven = lattice + tp.Hubbard(lambda t: p * t, profile=np.arange(4))
        return [tp.propagate(driven, state, [0, 0.1]).final.density_matrix().real]

    agree(compute)


def test_the_gibbs_state_of_a_sparse_matrix():
    def compute(p, device):
        drives = [(ising(10, 1.0), lambda t: p)]
        hamiltonian = tp.Hamiltonian.from_matrices(ising(10, 2.0), drives)
        return [tp.thermal_state(hamiltonian, beta=20, statistics="boltzmann", device=device).mu]

    agree(compute)
