"""Restores the symmetry that a structure lost when its coordinates were rounded."""

from typing import Any

import numpy as np
from scipy.linalg import sqrtm

from torchpt.atoms.neighbours import nearest
from torchpt.atoms.symmetry import ROUNDING, simple_denominators, space_group


def idealised(atoms: Any) -> Any:
    """A copy that has exactly the symmetry which `atoms` has to within `ROUNDING`.

    The cell and the positions are averaged over the operations. The origin then moves, by as
    little, so that translations which are nearly simple fractions fit the density's grid.
    """
    lattice, given = atoms.cell.array, atoms.get_scaled_positions(wrap=False)
    operations = space_group(lattice, given, atoms.numbers, ROUNDING)
    rotations, translations = map(np.array, zip(*operations, strict=True))
    slack = 2 * ROUNDING / np.linalg.norm(lattice, axis=1).max()
    denominators = simple_denominators(translations, slack)
    # One operation for each rotation, with a simple translation if there is one.
    order = np.argsort(~denominators.all(1), kind="stable")
    each = order[np.unique(rotations[order], axis=0, return_index=True)[1]]
    pure = (rotations == np.eye(3)).all((1, 2))
    places = _averaged(lattice, given, rotations[pure], translations[pure])[0]
    places, fitted = _averaged(lattice, places, rotations[each], translations[each])
    rotations, simple = rotations[each], denominators[each].all(1)
    steps = denominators[each][simple]
    misses = np.rint(fitted[simple] * steps) / steps - fitted[simple]
    rows = (np.eye(3) - rotations[simple]).reshape(-1, 3)
    origin = np.linalg.lstsq(rows, misses.ravel(), rcond=None)[0]

    inverse = np.linalg.inv(lattice)
    metric = (rotations.swapaxes(1, 2) @ (lattice @ lattice.T) @ rotations).mean(0)
    ideal = atoms.copy()
    ideal.cell = lattice @ sqrtm(inverse @ metric @ inverse.T).real  # a strain that turns nothing
    ideal.positions = (places + origin) @ ideal.cell.array
    return ideal


def _averaged(
    lattice: np.ndarray, given: np.ndarray, rotations: np.ndarray, translations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the atoms' images, and the translations that fit best, which form a group."""
    images = given @ rotations.swapaxes(1, 2) + translations[:, None]
    misses = (given[nearest(lattice, given)(images)] - images + 0.5) % 1 - 0.5
    common = misses.mean(1, keepdims=True)
    shifts = (misses - common) @ np.linalg.inv(rotations).swapaxes(1, 2)
    return given + shifts.mean(0), translations + common[:, 0]
