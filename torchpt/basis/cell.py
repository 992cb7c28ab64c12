"""The lattice of a crystal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Cell:
    """The rows of `vectors` `(3, 3)` are the lattice vectors a_i, in bohr."""

    vectors: np.ndarray

    @cached_property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> "Cell":
        """The lattice of the b_j, with a_i . b_j = 2 pi delta_ij."""
        return Cell(2 * math.pi * np.linalg.inv(self.vectors).T)

    def extent(self, radius: float) -> np.ndarray:
        """The largest fractional coordinate of a sphere about the origin, along each axis."""
        return radius * np.linalg.norm(np.linalg.inv(self.vectors), axis=0)

    def cartesian(self, fractions: Tensor) -> Tensor:
        return fractions @ fractions.new_tensor(self.vectors)

    def fractional(self, points: Tensor) -> Tensor:
        return points @ points.new_tensor(np.linalg.inv(self.vectors))

    def wrapped(self, points: Tensor) -> Tensor:
        """The images of `points` `(..., 3)` in the cell that is centred at the origin."""
        return points - self.cartesian(self.fractional(points.detach()).round())

    def translations(self, radius: float, device: torch.device) -> Tensor:
        """The lattice vectors `(n, 3)` up to a length of `radius`, shortest first."""
        limits = self.extent(radius).astype(int)
        vectors = integer_box(-limits, limits + 1) @ self.vectors
        lengths = np.linalg.norm(vectors, axis=1)
        order = lengths.argsort(kind="stable")[: np.count_nonzero(lengths <= radius)]
        return torch.as_tensor(vectors[order], device=device)

    def mesh(self, counts: Sequence[int], shift: np.ndarray) -> np.ndarray:
        """The k-points (i + shift) / counts as fractions `(n, 3)` of the b_j, in [-1/2, 1/2)."""
        return ((integer_box((0, 0, 0), counts) + shift) / counts + 0.5) % 1 - 0.5


def integer_box(start: Sequence[int] | np.ndarray, stop: Sequence[int] | np.ndarray) -> np.ndarray:
    """Every integer triple from `start` up to `stop`, `(n, 3)` in C order."""
    return np.mgrid[tuple(map(slice, start, stop))].reshape(3, -1).T
