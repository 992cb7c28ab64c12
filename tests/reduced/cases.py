"""Small crystals in a reduced basis, made once. Their cut-offs are too low for the material."""

import functools
import math

import torch

import torchpt as tp
from tests import crystals

REACH = 0.15
LIGHT = tp.Field(tp.pulses.Sin2(0.08, 0.8, 2 * math.pi / 0.8), (1, 0, 0), "velocity", given="A")
TIMES = torch.tensor([0, 0.3, 1.7, 1.75, 4.0], dtype=torch.float64)
BETA = {"silicon": math.inf, "aluminium": 60.0}


@functools.cache
def coarse(name, cutoff=3.0, **options):
    hamiltonian = crystals.crystal(getattr(crystals, name)(), cutoff, kpoints=2, **options)
    return hamiltonian, crystals.ground(hamiltonian, BETA[name])


@functools.cache
def reduced(name="aluminium", kpoints=3, size=None, **options):
    """With its thermal state. The default mesh has no point on the zone's boundary."""
    start = coarse(name, **options)
    hamiltonian = tp.reduce_basis(*start, kpoints=kpoints, reach=REACH, size=size)
    return hamiltonian, crystals.ground(hamiltonian, BETA[name])


def currents(hamiltonian, state, times=TIMES, **options):
    run = tp.propagate(hamiltonian, state, times, observables=["current"], **options)
    return run.observables["current"]


def apart(found, expected):
    """Relative to the peak."""
    return ((found - expected).abs().max() / expected.abs().max()).item()
