"""What symmetry asks of a crystal's basis, and the operations that act on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.cell import Cell, integer_box
from torchpt.basis.density_grid import CellGrid


@dataclass(frozen=True, eq=False)
class Operation:
    """x -> R x + t in fractional coordinates, followed by time reversal if `sign` is -1.

    `sites[i]` is the atom that it takes atom i to.
    """

    rotation: np.ndarray
    translation: np.ndarray
    sites: np.ndarray
    sign: int = 1

    def cartesian(self, basis: "CrystalBasis") -> np.ndarray:
        """R as it acts on Cartesian vectors."""
        return basis.cell.vectors.T @ self.rotation @ np.linalg.inv(basis.cell.vectors.T)

    def on_momenta(self, q: np.ndarray) -> np.ndarray:
        """The images of the wave vectors `(..., 3)`, as fractions of the reciprocal vectors."""
        return self.sign * q @ np.rint(np.linalg.inv(self.rotation))

    def on_mesh(self, basis: "CrystalBasis", counts: Sequence[int]) -> np.ndarray | None:
        """The index of each k-point's image, if the mesh maps onto itself."""
        steps = (self.on_momenta(basis.kpoints) - basis.kpoints[0]) * counts
        return _flat(steps, counts)

    def on_grid(self, basis: "CrystalBasis") -> np.ndarray | None:
        """The index of each point's image, if the density's grid maps onto itself."""
        points = integer_box((0, 0, 0), basis.shape) / basis.shape
        return _flat((points @ self.rotation.T + self.translation) * basis.shape, basis.shape)

    def keeps_grid(self, shape: Sequence[int]) -> bool:
        """Whether `on_grid` has an answer."""
        steps = np.c_[self.rotation / np.array(shape), self.translation] * np.array(shape)[:, None]
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-6)


class CrystalBasis(Basis, ABC):
    """A basis for the periodic parts of orbitals, at `kpoints` for each of `spins` channels.

    `kpoints` `(k-points, 3)` are fractions of the reciprocal vectors. The functions of a k-point,
    and their order, do not depend on which other k-points there are.
    """

    density_grid: CellGrid
    kpoints: np.ndarray
    spins: int
    pointwise = False
    has_bands = True
    periodic = (True, True, True)

    @property
    def cell(self) -> Cell:
        return self.density_grid.cell

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the density's grid."""
        return self.density_grid.shape

    @abstractmethod
    def at(self, kpoints: np.ndarray) -> Self:
        """The basis for other k-points, with the same grid and no smaller size."""

    @abstractmethod
    def mapping(
        self, operations: Sequence[Operation], sources: np.ndarray, targets: np.ndarray
    ) -> Callable[[Tensor], Tensor]:
        """Takes orbitals `(B, spins, n, M, size)` at the k-points `sources` to `targets`.

        Both are `(n,)` indices, and target i is the image of source i under `operations[i]`.
        """

    def keeps(self, operation: Operation) -> bool:
        """Whether a symmetry of the crystal takes the span of its functions to itself."""
        return operation.keeps_grid(self.shape)

    def scratch_bytes(self, orbitals: int, dtype: torch.dtype) -> int:
        """The memory that it holds while H is applied to so many `orbitals`, over all blocks."""
        return 0


def _flat(steps: np.ndarray, shape: Sequence[int]) -> np.ndarray | None:
    """The flat index of the points `(n, 3)` on a periodic grid, if all of them lie on it."""
    whole = np.rint(steps)
    if np.abs(steps - whole).max() > 1e-6:
        return None
    return np.ravel_multi_index(tuple(whole.astype(int).T), tuple(shape), mode="wrap")
