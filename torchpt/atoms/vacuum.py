"""Tells molecules, wires and sheets from solids, by the empty space between their images."""

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.structure import Structure
from torchpt.basis.cell import integer_box
from torchpt.basis.truncation import reduced_cell
from torchpt.core.constants import BOHR

_UNLISTED = 3.0  # angstrom, for the few heavy elements that have no van der Waals radius
_ISOLATED = 2.5  # bohr, the largest radius of atoms that are marked as not periodic


def has_vacuum(structure: Structure, positions: np.ndarray) -> np.ndarray:
    """Whether a lattice plane meets no atom's van der Waals sphere, for each of a batch.

    The spheres overlap across every plane of a bound solid, even between the layers of graphite.
    The planes that are tried are the cell's faces, and those of lowest index in its reduced cell.
    `positions` are Cartesian bohr, `(B, atoms, 3)`.
    """
    cell = structure.cell
    numbers = [require("ase.data").atomic_numbers[symbol] for symbol in structure.symbols]
    listed = require("ase.data.vdw_alvarez").vdw_radii
    radii = np.nan_to_num(listed[np.minimum(numbers, len(listed) - 1)], nan=_UNLISTED) / BOHR
    radii = radii.clip(max=_ISOLATED) if structure.isolated else radii
    dense = integer_box((-1, -1, -1), (2, 2, 2))[:13] @ reduced_cell(cell).reciprocal.vectors
    normals = np.concatenate([cell.reciprocal.vectors, dense]) / (2 * np.pi)
    # Along each normal, in periods: the intervals that the atoms cover, by their lower ends.
    widths = 2 * np.linalg.norm(normals, axis=1)[:, None] * radii
    lower = (normals @ positions.swapaxes(1, 2) - widths / 2) % 1
    order = lower.argsort()
    lower, upper = (np.take_along_axis(x, order, 2) for x in (lower, lower + widths))
    reached = np.maximum(np.maximum.accumulate(upper, 2), upper.max(2, keepdims=True) - 1)
    following = np.concatenate([lower[..., 1:], lower[..., :1] + 1], 2)
    return np.asarray((following > reached).any((1, 2)))
