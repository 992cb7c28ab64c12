"""States, atoms and measurements that the tests of terms and observables share."""

import math

import numpy as np
import torch

import torchpt as tp
from tests.systems import random_state


def span(start, stop, count):
    return torch.linspace(start, stop, count, dtype=torch.float64, device="cpu")


def close(actual, expected, tolerance):
    actual, expected = (
        torch.as_tensor(np.array(x) if isinstance(x, float | list) else x)
        for x in (actual, expected)
    )
    np.testing.assert_allclose(actual.detach(), expected.detach(), 0, tolerance, equal_nan=False)


def mixed_state(hamiltonian, rank=3, seed=0):
    """A different random state in each block."""
    rng, blocks = np.random.default_rng(seed), hamiltonian.blocks
    states = [random_state(rng, hamiltonian.size, rank) for _ in range(math.prod(blocks))]
    phi = torch.stack([state.phi for state in states]).reshape(*blocks, -1, rank)
    sigma = torch.stack([state.sigma for state in states]).reshape(*blocks, rank, rank)
    return tp.State(phi, sigma)


def measure(hamiltonian, state, name, time=0.0):
    """One observable of one state, `(*batch, ...)`."""
    result = tp.propagate(hamiltonian, state, [time], method=tp.RK4(1.0), observables=[name])
    return result.observables[name].squeeze(result.status.ndim)


def atom(*terms, charge=1, extent=16, points=80, periodic=False, stencil="spectral", **options):
    """A soft-Coulomb atom in one dimension."""
    grid = tp.Grid(-extent, extent, points, periodic, stencil)
    nucleus = tp.Potential(lambda x: -charge / torch.sqrt(1 + x * x))
    return tp.Hamiltonian(grid, [tp.Kinetic(), nucleus, *terms], **options)


def hartree_fock():
    return tp.Hartree(tp.kernels.SoftCoulomb()), tp.Exchange(tp.kernels.SoftCoulomb())


def distances(grid, nearest=True):
    """Between all pairs of points, `(Ng, Ng)`."""
    square = 0
    for x, low, high, wraps in zip(
        grid.coordinates, grid.lower, grid.upper, grid.periodic, strict=True
    ):
        apart = (x[:, None] - x).abs().numpy()
        square = (
            square + (np.minimum(apart, high - low - apart) if wraps and nearest else apart) ** 2
        )
    return np.sqrt(square)
