"""The electrostatic energy of point charges in a neutralising background."""

import math

import torch
from torch import Tensor

from torchpt.basis.cell import Cell
from torchpt.core.algebra import phase, squared_norm

_DECAY = 5.9  # erfc(x) and exp(-x^2) are below 1e-15 beyond it
_PAIRS = 1 << 22  # the distances held at once


def ewald_energy(cell: Cell, positions: Tensor, charges: Tensor) -> Tensor:
    """The energy per cell `(B,)` of `charges` `(atoms,)` at `positions` `(B, atoms, 3)`.

    Each charge is screened by a Gaussian exp(-eta^2 r^2). The screened charges are summed in real
    space and the Gaussians in reciprocal space. It is differentiable in the positions.
    """
    device, count = positions.device, len(charges)
    eta = math.sqrt(math.pi) * (count / cell.volume**2) ** (1 / 6)

    apart = cell.wrapped(positions[:, :, None] - positions[:, None])
    reach = (
        _DECAY / eta + torch.linalg.vector_norm(apart.detach(), dim=-1).nan_to_num(0).max().item()
    )
    energy = -eta / math.sqrt(math.pi) * charges.square().sum()
    for shifts in cell.translations(reach, device).split(max(_PAIRS // apart.numel(), 1)):
        squares = (apart[..., None, :] + shifts).square().sum(-1)
        r = torch.where(squares > 0, squares, 1).sqrt()
        screened = torch.where(squares > 0, torch.erfc(eta * r) / r, 0).sum(-1)
        energy = energy + screened @ charges @ charges / 2

    g = cell.reciprocal.translations(2 * eta * _DECAY, device)[1:]
    g2 = g.square().sum(-1)
    structure = (charges[:, None] * phase(positions @ g.T)).sum(1)
    smooth = squared_norm(structure * (torch.exp(-g2 / (4 * eta**2)) / g2).sqrt(), 1)
    background = charges.sum() ** 2 / (4 * eta**2)
    return energy + 2 * math.pi / cell.volume * (smooth - background)
