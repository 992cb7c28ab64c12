"""The charge of the ions' core corrections, on the density's grid.

It is summed in real space, as in ABINIT, so that it is never negative. So is its gradient. A core
is sharper than the grid, and a gradient by FFT would ring through any vacuum and take in the
corners of the grid's box, which the rotations of a crystal do not keep.
"""

import functools
import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.atoms.pseudopotential import STEP, Pseudopotential, radii
from torchpt.atoms.spline import RadialSplines, spline_coefficients
from torchpt.basis.cell import Cell
from torchpt.basis.density_grid import CellGrid


def core_charge(ions: Ions, basis: CellGrid, positions: Tensor, gradient: bool) -> Tensor | None:
    """The density, and then its `gradient` if asked for, `(B, 1 or 4, points)`, if there is a core.

    Both are differentiable in the `positions` `(B, atoms, 3)`.
    """
    steps = Cell(basis.cell.vectors / np.array(basis.shape)[:, None])
    shape, total = torch.tensor(basis.shape, device=positions.device), None
    for element, pseudo in ions.pseudopotentials.items():
        if pseudo.core is None:
            continue
        core = RadialSplines(positions.new_tensor(_table(pseudo)[None, :, : 1 + gradient]), STEP)
        reach = STEP * len(pseudo.core) + np.linalg.norm(steps.vectors, axis=1).sum() / 2
        around = steps.translations(reach, positions.device)
        for site in ions.structure.sites(element):
            atom = positions[:, site, None]
            apart = around - steps.wrapped(atom)
            index = steps.fractional((atom + apart).detach()).round().long() % shape
            flat = (index[..., 0] * shape[1] + index[..., 1]) * shape[2] + index[..., 2]
            values = core((apart.square().sum(-1) + 1e-20).sqrt()).transpose(0, 1)
            if gradient:
                values = torch.cat([values[:, :1], values[:, 1:] * apart.mT], 1)
            if total is None:
                total = positions.new_zeros(*values.shape[:2], math.prod(basis.shape))
            total = total.scatter_add(2, flat[:, None].expand_as(values), values)
    return total


@functools.lru_cache(maxsize=8)
def _table(pseudo: Pseudopotential) -> np.ndarray:
    """The splines of the core's n(r), and of n'(r) / r, which stays smooth on the nucleus."""
    assert pseudo.core is not None
    r = radii(len(pseudo.core))
    even = CubicSpline(r, pseudo.core, bc_type=("clamped", "not-a-knot"))
    slope = np.append(even(0, 2), even(r[1:], 1) / r[1:])
    return spline_coefficients(np.stack([pseudo.core, slope]))
