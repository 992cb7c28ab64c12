"""The wave vectors q = k + A at which a reduced basis is fitted."""

import math
from collections.abc import Sequence

import numpy as np

from torchpt.basis.cell import Cell
from torchpt.basis.reduced.images import shortest

_STEPS = 12  # along each axis of the zone, which then has its corners and the centres of its faces
_COVER = 0.2  # of the zone's width: no q is farther than this from an image of a sample
_MOST = 96  # samples


def zone(cell: Cell, counts: Sequence[int], shift: np.ndarray) -> np.ndarray:
    """Cartesian points `(n, 3)` that fill the first zone along the axes on which a mesh extends.

    They are the same for every such mesh, and so is the basis.
    """
    extended = np.array(counts) > 1
    mesh = cell.mesh(np.where(extended, _STEPS, 1).tolist(), shift * ~extended)
    return np.asarray(shortest(cell, mesh)[1] @ cell.reciprocal.vectors)


def spread(points: np.ndarray, reach: float, rotations: np.ndarray, cell: Cell) -> np.ndarray:
    """Samples `(n, 3)` within `reach` of the `points`, each as far as can be from the earlier ones.

    The distance is that to their images under the Cartesian `rotations` and under time reversal.
    """
    generator = np.random.default_rng(0)
    points = np.tile(points, (math.ceil(2000 / len(points)), 1))
    steps = generator.normal(size=points.shape)
    steps *= generator.uniform(size=(len(points), 1)) ** (1 / 3) / _lengths(steps)[:, None]
    # A little noise keeps them off the lines of symmetry, where levels are degenerate.
    width = np.linalg.norm(cell.reciprocal.vectors, axis=1).max()
    cloud = points + (reach + 0.01 * width) * steps
    distances, samples = np.full(len(cloud), np.inf), [cloud[_lengths(cloud).argmin()]]
    while True:
        images = np.concatenate([rotations @ samples[-1], -rotations @ samples[-1]])
        distances = np.minimum(distances, _lengths(cloud[:, None] - images).min(1))
        if distances.max() < _COVER * width or len(samples) == _MOST:
            return np.array(samples)
        samples.append(cloud[distances.argmax()])


def in_ball(radius: float, count: int, rotations: np.ndarray) -> np.ndarray:
    """At least `count` points of a ball that `rotations` permute, denser towards its surface."""
    generator, orbits = np.random.default_rng(0), max(math.ceil(count / len(rotations)), 12)
    steps = generator.normal(size=(orbits, 3))
    lengths = radius * np.sin(np.pi / 2 * (np.arange(orbits) + 1) / orbits) ** 0.7
    return np.asarray(
        (steps * (lengths / _lengths(steps))[:, None]) @ rotations.swapaxes(1, 2)
    ).reshape(-1, 3)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(vectors, axis=-1))
