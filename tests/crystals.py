"""Crystals that are small enough for tests. Their cut-offs are too low to describe the material."""

import functools
import math
import warnings

import numpy as np
import torch
from ase import Atoms

import torchpt as tp
from torchpt.core.constants import BOHR

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
PULSE = tp.pulses.Sin2(0.1, 1.0, 3.0)


def atoms(symbols, cell, fractions):
    """`cell` is in bohr."""
    return Atoms(symbols, cell=np.array(cell) * BOHR, scaled_positions=fractions, pbc=True)


def silicon(second=(0.25, 0.25, 0.25)):
    return atoms("Si2", 10.26 * FCC, [(0, 0, 0), second])


def aluminium():
    return atoms("Al", 7.6 * FCC, [(0, 0, 0)])


def crystal(structure, cutoff=2.5, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* far too low", tp.InputWarning)
        return tp.Hamiltonian.from_atoms(structure, cutoff, **options)


def ground(hamiltonian, beta=math.inf, **options):
    return tp.thermal_state(hamiltonian, hamiltonian.electrons, beta, **options)


@functools.cache
def warm_aluminium(**options):
    """A mixed state on three k-points, two of which are padded."""
    hamiltonian = crystal(aluminium(), **{"kpoints": (3, 1, 1)} | options)
    return hamiltonian, ground(hamiltonian, 60.0)


def random_state(hamiltonian, rank=2, seed=0):
    """Smooth complex orbitals and a sigma that is not diagonal, with nothing in the padding."""
    generator, basis = torch.Generator().manual_seed(seed), hamiltonian._space.basis
    shape = (*hamiltonian.blocks, hamiltonian.size, rank)
    phi = torch.randn(shape, dtype=torch.complex128, generator=generator)
    if not basis.pointwise:
        decay = basis.mask(phi.device) / (1 + basis.momenta(phi.device).square().sum(1)) ** 2
        phi = phi * decay.reshape(*shape[:-1], 1)
    root = torch.randn((*shape[:-2], rank, rank), dtype=torch.complex128, generator=generator)
    sigma = root @ root.mH
    return tp.State(torch.linalg.qr(phi).Q, sigma / torch.linalg.matrix_norm(sigma, keepdim=True))


def record(hamiltonian, state, times, *names, method=None, **options):
    """The observables `names`, in order. One name gives its series alone."""
    method = method or tp.PTGauss(0.5)
    found = tp.propagate(hamiltonian, state, times, method=method, observables=names, **options)
    series = [found.observables[name] for name in names]
    return series[0] if len(names) == 1 else series
