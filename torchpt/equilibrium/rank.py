"""The rank N of rho = Phi sigma Phi^H: how many levels a Fermi-Dirac state must keep."""

import math

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem

CUTOFF = 1e-10  # An automatic rank keeps every level with a larger occupation.
LOSS = 1e-2  # A rank is too small if the levels above it would hold more electrons than this.
_VACANT = 50.0  # kT above all known levels, where no estimated one holds an electron
_CROWDED = 0.1  # the n-th level of a sparse matrix is taken to lie at this power of n, or above


def least_rank(reservoir: Reservoir, blocks: int) -> int:
    """The rank that just holds the electrons."""
    return math.ceil(reservoir.count.max().item() * reservoir.count.shape[1] / blocks)


def holds_all(space: Space, solution: Equilibrium, rank: int | None) -> bool:
    """Whether the `rank` was automatic, and the basis had room for whatever it needed."""
    return rank is None and solution.occupations.shape[-1] < space.max_rank


def needed_rank(space: Space, occupations: Tensor) -> Tensor:
    """The rank `(B,)` that keeps all of `occupations` `(B, K, N)` above the cut-off."""
    largest = space.max(occupations)[:, None, None]
    index = torch.arange(1, occupations.shape[-1] + 1, device=occupations.device)
    return space.max(index * (occupations > CUTOFF * largest))


def unrestricted(problem: ThermalProblem, solution: Equilibrium) -> Tensor:
    """The occupations `(B, K, many)` if there were no rank. Unknown levels are estimated."""
    energies, space = solution.levels.energies, problem.space
    if energies.shape[-1] == space.size:
        return problem.reservoir.fill(energies, solution.degeneracy_tolerance)[0]
    known, axes = solution.occupations.shape[-1] + 1, len(space.basis.periodic)
    if space.basis.discrete:  # The filter leaves the guard vectors close to their levels too.
        known = energies.shape[-1]
    heights = energies[..., :known] - energies[..., :1]
    # The n-th level lies at n^power, between the laws of a harmonic well and of a box. Matrices
    # may stand for any number of dimensions, as those of many spins do.
    power = (heights[..., -1:] / heights.mean(-1, keepdim=True) - 1).nan_to_num(0.0)
    last = max(min(space.max_rank, 100 * known), known)
    index = torch.arange(known + 1, last + 1, dtype=energies.dtype, device=energies.device)
    power = power.clamp(_CROWDED, 2) if space.basis.discrete else power.clamp(1 / axes, 2 / axes)
    beyond = heights[..., -1:] * (index / known) ** power
    width = solution.degeneracy_tolerance.clamp(min=0 if space.basis.discrete else 1e-6)
    reach = space.max(energies[..., known - 1]) + width + _VACANT / problem.reservoir.beta
    within = space.max((energies[..., :1] + beyond <= reach[:, None, None]).sum(-1)).max()
    energies = energies[..., :1] + torch.cat([heights, beyond[..., : int(within) + 1]], -1)
    return problem.reservoir.fill(energies, width)[0]
