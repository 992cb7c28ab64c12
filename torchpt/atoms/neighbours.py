"""Finds the atoms that are near a point in a periodic cell, in a time linear in their number."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree


def separation(lattice: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The distance between nearby images of points in fractional coordinates."""
    return np.linalg.norm(((left - right + 0.5) % 1 - 0.5) @ lattice, axis=-1)


def close_pairs(lattice: np.ndarray, fractions: np.ndarray, reach: float) -> np.ndarray:
    """The pairs i < j, as `(2, pairs)`, of the points that are within a small `reach`."""
    tree = _tree(lattice, fractions)
    pairs = tree.query_pairs(reach, np.inf, output_type="ndarray").T
    return pairs[:, separation(lattice, *fractions[pairs]) < reach]


def nearest(lattice: np.ndarray, fractions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map from points `(..., 3)` to the index in `fractions` of the site that each is near."""
    tree, heights = _tree(lattice, fractions), _heights(lattice)
    return lambda points: tree.query(points % 1 * heights)[1]


def widest_gaps(lattice: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For atoms `(..., atoms, 3)`, the widest empty layer across each axis.

    Returns its thickness, and the fractional coordinate at which it ends, each `(..., 3)`.
    """
    ordered = np.sort(fractions % 1, axis=-2)
    gaps = np.diff(ordered, axis=-2, prepend=ordered[..., -1:, :] - 1)
    ends = np.take_along_axis(ordered, gaps.argmax(-2, keepdims=True), -2)[..., 0, :]
    return gaps.max(-2) * _heights(lattice), ends


def _heights(lattice: np.ndarray) -> np.ndarray:
    """The distances between the opposite faces of the cell."""
    return 1 / np.linalg.norm(np.linalg.inv(lattice), axis=0)


def _tree(lattice: np.ndarray, fractions: np.ndarray) -> KDTree:
    """A tree over the heights above the cell's faces, which differ by no more than points do."""
    heights = _heights(lattice)
    return KDTree(fractions % 1 * heights % heights, boxsize=heights)
