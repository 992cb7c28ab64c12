"""How many orbitals a state needs."""

import math

import torch
from torch import Tensor

from torchpt.equilibrium.filling import Reservoir

CUTOFF = 1e-10
"""An automatic rank keeps every level with a larger occupation."""
LOSS = 1e-2
"""A rank is too small if the levels above it would hold more electrons than this."""


def least_rank(reservoir: Reservoir, blocks: int) -> int:
    """The rank that just holds the electrons."""
    return math.ceil(reservoir.count.max().item() * reservoir.count.shape[1] / blocks)


def needed_rank(occupations: Tensor) -> Tensor:
    """The rank `(B,)` that keeps all of `occupations` `(B, K, N)` above the cut-off."""
    largest = occupations.amax((1, 2), keepdim=True)
    index = torch.arange(1, occupations.shape[-1] + 1, device=occupations.device)
    return (index * (occupations > CUTOFF * largest)).amax((1, 2))


def extended(energies: Tensor, known: int, size: int) -> Tensor:
    """The first `known` of `energies` `(B, K, M)`, continued to `size` levels by a power law.

    A dense solve knows every level already.
    """
    if energies.shape[-1] >= size:
        return energies
    heights = energies[..., :known] - energies[..., :1]
    top, middle = heights[..., -1:], heights[..., (known - 1) // 2, None]
    power = (top / middle).log2().nan_to_num(1.0).clamp(2 / 3, 2)
    index = torch.arange(known + 1, size + 1, dtype=energies.dtype, device=energies.device)
    beyond = energies[..., :1] + top * (index / known) ** power
    return torch.cat([energies[..., :known], beyond], -1)
