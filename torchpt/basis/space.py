"""What a Hamiltonian acts on: a grid or a finite basis, and its spin and k-point blocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.grid import Grid


@dataclass(frozen=True, eq=False)
class Basis:
    """A finite orthonormal basis. `position` is `(axes, Ng, Ng)`, where one is known."""

    size: int
    position: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Space:
    """A grid or basis with its blocks. `kpoints` counts the k-points along each axis."""

    basis: Grid | Basis
    spin: str = "none"
    kpoints: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def spins(self) -> int:
        """The number of spin channels that are stored."""
        return 2 if self.spin == "polarized" else 1

    @property
    def cells(self) -> int:
        """The number of k-points, which is the number of cells in the equivalent supercell."""
        return math.prod(self.kpoints)

    @property
    def blocks(self) -> tuple[int, ...]:
        """The block axes of a public `State`."""
        return (*([2] if self.spins == 2 else []), *([self.cells] if self.kpoints else []))

    @property
    def weight(self) -> float:
        """The electrons per cell in one full orbital of one block."""
        return (2 if self.spin == "restricted" else 1) / self.cells

    def grid(self, needed_by: str) -> Grid:
        """The grid, for a feature that cannot work without one."""
        if not isinstance(self.basis, Grid):
            raise ValueError(
                f"{needed_by} needs a grid, and this Hamiltonian is made of matrices. "
                "Build it with Hamiltonian(grid, terms), or give a matrix instead."
            )
        return self.basis

    def axes(self, needed_by: str) -> int:
        """The number of position operators, for a feature that needs them."""
        if isinstance(self.basis, Grid):
            return self.basis.ndim
        if self.basis.position is None:
            raise ValueError(
                f"{needed_by} needs a position operator. "
                "Pass position=... to Hamiltonian.from_matrices."
            )
        return len(self.basis.position)

    def crystal_momenta(self, device: torch.device) -> Tensor:
        """Each block's k-point, `(K, axes)`, on the Gamma-centred mesh, spin running slowest."""
        grid = self.grid("Kinetic")
        lines = [
            2 * math.pi * torch.fft.fftfreq(count, n * dx, dtype=torch.float64, device=device)
            for count, n, dx in zip(
                self.kpoints or (1,) * grid.ndim, grid.shape, grid.spacing, strict=True
            )
        ]
        mesh = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).reshape(-1, grid.ndim)
        return mesh.repeat(self.spins if self.kpoints else 1, 1)

    def per_block(self, per_spin: Tensor) -> Tensor:
        """Spread `(B, spins, ...)` over the k-points, to broadcast against `(B, K, ...)`."""
        if per_spin.shape[1] == 1 or self.cells == 1:
            return per_spin
        return per_spin.repeat_interleave(self.cells, dim=1)
