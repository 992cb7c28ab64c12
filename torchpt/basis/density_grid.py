"""The points on which densities and local potentials live, whatever the orbitals' basis is."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.cell import Cell, integer_box


class DensityGrid:
    """Points in C order, each of which stands for `point_volume`.

    `axes` holds the positions along each axis. The sites of a model have none.
    """

    def __init__(
        self, shape: tuple[int, ...], point_volume: float = 1.0, axes: tuple[Tensor, ...] = ()
    ) -> None:
        self.shape, self.point_volume, self.axes = shape, point_volume, axes

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        """Each Cartesian coordinate of every point, as one `(points,)` tensor per axis."""
        if not self.axes:
            raise ValueError(
                "A function of the coordinates needs a grid, and this Hamiltonian is made of "
                "matrices. Build it with Hamiltonian(grid, terms), or give values instead."
            )
        return tuple(x.reshape(-1) for x in torch.meshgrid(*self.axes, indexing="ij"))

    def positions(self, device: torch.device) -> Tensor:
        """The position operators, `(axes, points)`."""
        return torch.stack(self.coordinates).to(device)


class CellGrid(DensityGrid):
    """A grid along the lattice vectors of `cell`, whose first point is the origin.

    Args:
        cutoff: That of the orbitals. Their products reach four times as high.
        molecule: Whether it is the box of a molecule. Only then is there a position operator.
    """

    def __init__(
        self, cell: Cell, shape: tuple[int, ...], cutoff: float, molecule: bool = False
    ) -> None:
        steps = zip(np.linalg.norm(cell.vectors, axis=1), shape, strict=True)
        axes = tuple(torch.from_numpy(np.arange(n) * length / n) for length, n in steps)
        super().__init__(shape, cell.volume / math.prod(shape), axes)
        self.cell, self.cutoff, self.molecule = cell, cutoff, molecule

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        points = integer_box((0, 0, 0), self.shape) / self.shape @ self.cell.vectors
        return torch.from_numpy(points.T.copy()).unbind()

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The G `(3, *half)` of the real FFT on the grid, and which are off the Nyquist planes.

        On those planes G and -G coincide, and no product of two orbitals reaches them.
        """
        lines = [np.fft.fftfreq(n, 1 / n) for n in self.shape]
        lines[-1] = np.abs(lines[-1][: self.shape[-1] // 2 + 1])
        index = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        inside = (2 * np.abs(index) < np.array(self.shape) - 0.5).all(-1)
        return np.moveaxis(index @ self.cell.reciprocal.vectors, -1, 0).copy(), inside

    def positions(self, device: torch.device, centres: Tensor | None = None) -> Tensor:
        """Those of a molecule, `(B, 3, points)`. They jump as far as can be from its `centres`."""
        if centres is None:
            raise ValueError(
                "A crystal has no position operator, so no dipole and no length gauge. Use "
                "Field(pulse, gauge='velocity') and record 'current'. A molecule has one if its "
                "atoms have pbc=False and vacuum all around, and there are no k-points."
            )
        points, centres = torch.stack(self.coordinates, 1).to(device), centres[:, None]
        return (centres + self.cell.wrapped(points - centres)).mT
