"""Restores the symmetry that a structure lost when its coordinates were rounded."""

from typing import Any

import numpy as np
from scipy.linalg import sqrtm

from torchpt.atoms.constraints import free_directions
from torchpt.atoms.neighbours import nearest
from torchpt.atoms.symmetry import ROUNDING, kinds_of, simple_fractions, space_group


def sorts_of(atoms: Any) -> list[int]:
    """A number for each atom, which is the same for those that only their places tell apart."""
    carried = [atoms.numbers, atoms.get_masses(), atoms.get_velocities(), free_directions(atoms)]
    carried.append(atoms.get_initial_magnetic_moments())
    table = np.hstack([x.reshape(len(atoms), -1) for x in carried]).round(8) + 0.0
    return kinds_of(map(tuple, table.tolist()))


def idealised(atoms: Any) -> Any:
    """A copy that has exactly the symmetry which `atoms` has to within `ROUNDING`.

    The cell and the positions are averaged over the operations. The origin then moves, by as
    little, so that translations which are nearly simple fractions fit the density's grid.
    """
    lattice, given = atoms.cell.array, atoms.get_scaled_positions(wrap=False)
    operations = space_group(lattice, given, atoms.numbers, ROUNDING)
    rotations = np.array([rotation for rotation, _ in operations], dtype=float)
    shifts, translations = np.zeros_like(given), []
    for rotation, translation in operations:
        images = given @ rotation.T + translation
        misses = (given[nearest(lattice, given, images)] - images + 0.5) % 1 - 0.5
        # With the translations that fit best, the operations form a group exactly.
        translations.append(translation + misses.mean(0))
        shifts += (misses - misses.mean(0)) @ np.linalg.inv(rotation).T / len(operations)

    inverse = np.linalg.inv(lattice)
    metric = (rotations.swapaxes(1, 2) @ (lattice @ lattice.T) @ rotations).mean(0)
    ideal = atoms.copy()
    ideal.cell = lattice @ sqrtm(inverse @ metric @ inverse.T).real  # a strain that turns nothing
    ideal.positions = (
        given + shifts + _origin(lattice, rotations, translations)
    ) @ ideal.cell.array
    return ideal


def _origin(
    lattice: np.ndarray, rotations: np.ndarray, translations: list[np.ndarray]
) -> np.ndarray:
    """The shift s of all atoms for which t + (1 - R) s is a simple fraction, where t nearly is."""
    slack = 2 * ROUNDING / np.linalg.norm(lattice, axis=1).max()
    rows, misses = [], []
    for rotation, translation in zip(rotations, translations, strict=True):
        if (simple := simple_fractions(translation, slack)) is not None:
            rows.append(np.eye(3) - rotation)
            misses.append(np.array(simple, dtype=float) - translation)
    return np.linalg.lstsq(np.vstack(rows), np.hstack(misses), rcond=None)[0]
