"""The electrostatic energy of point charges in a neutralising background."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.cell import Cell
from torchpt.core.algebra import phase, squared_norm
from torchpt.core.inputs import CPU

_DECAY = 5.9  # erfc(x) and exp(-x^2) are below 1e-15 beyond it
_PAIRS = 1 << 22  # the distances held at once


def ewald_energy(cell: Cell, positions: Tensor, charges: Tensor) -> Tensor:
    """The energy per cell `(B,)` of `charges` `(atoms,)` at `positions` `(B, atoms, 3)`.

    Each charge is screened by a Gaussian exp(-eta^2 r^2). The screened charges are summed in real
    space and the Gaussians in reciprocal space. It is differentiable in the positions.
    """
    device, count = positions.device, len(charges)
    eta = _screening(cell, count)

    apart = cell.wrapped(positions[:, :, None] - positions[:, None])
    farthest = torch.linalg.vector_norm(apart.detach(), dim=-1).nan_to_num(0).max().item()
    reach = _DECAY / eta + farthest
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


def ewald_forces(cell: Cell, positions: Tensor, charges: Tensor) -> Tensor:
    """Minus the gradient of `ewald_energy`, `(B, atoms, 3)`. It is differentiable too."""
    eta = _screening(cell, len(charges))
    translations, g, weights = map(positions.new_tensor, _lattice_sums(cell, eta))
    waves = phase(positions @ g.T)
    fields = (waves * (charges[:, None] * waves).sum(1, keepdim=True).conj()).imag * weights @ g

    apart = cell.wrapped(positions[:, :, None] - positions[:, None])
    for shifts in translations.split(max(_PAIRS // apart.numel(), 1)):
        vectors = apart[..., None, :] + shifts
        squares = vectors.square().sum(-1)
        squares = torch.where(squares > 0, squares, 1)  # an atom's vector to itself is zero anyway
        r = squares.sqrt()
        gaussian = 2 * eta / math.sqrt(math.pi) * torch.exp(-(eta**2) * squares)
        slopes = torch.erfc(eta * r) / r + gaussian
        fields = fields + ((slopes / squares * charges[:, None])[..., None] * vectors).sum((2, 3))
    return charges[:, None] * fields


def _screening(cell: Cell, count: int) -> float:
    """The eta at which the two sums cost about the same."""
    return math.sqrt(math.pi) * (count / cell.volume**2) ** (1 / 6)


@functools.lru_cache(maxsize=8)
def _lattice_sums(cell: Cell, eta: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The translations that reach any two atoms, and the G of the field with their weights."""
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) @ cell.vectors
    translations = cell.translations(_DECAY / eta + np.linalg.norm(corners, axis=1).max(), CPU)
    g = cell.reciprocal.translations(2 * eta * _DECAY, CPU)[1:].numpy()
    g2 = np.square(g).sum(1)
    return translations.numpy(), g, 4 * math.pi / cell.volume * np.exp(-g2 / (4 * eta**2)) / g2
