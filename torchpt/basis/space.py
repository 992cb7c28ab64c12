"""What a Hamiltonian acts on: a basis, once for each spin channel and k-point."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator


@dataclass(frozen=True, eq=False)
class Space:
    """A basis with its K blocks, spin first. `kpoints` counts the k-points along each axis."""

    basis: Basis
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
            remedy = "give a matrix instead" if self.basis.pointwise else "leave it out"
            raise ValueError(
                f"{needed_by} needs a grid, and this Hamiltonian is {self.basis.description}. "
                f"Build it with Hamiltonian(grid, terms), or {remedy}."
            )
        return self.basis

    def axes(self, needed_by: str) -> int:
        """The number of axes of space, for a feature that needs at least one."""
        if not self.basis.periodic:
            raise ValueError(
                f"{needed_by} needs a position operator. "
                "Pass position=... to Hamiltonian.from_matrices."
            )
        return len(self.basis.periodic)

    def crystal_momenta(self, device: torch.device) -> Tensor:
        """Each block's k-point, `(K or 1, axes)`."""
        mesh = self.basis.crystal_momenta(self.kpoints, device)
        return mesh.repeat(self.spins if self.kpoints else 1, 1)

    def per_block(self, per_spin: Tensor) -> Tensor:
        """Spread `(B, spins, ...)` over the k-points, to broadcast against `(B, K, ...)`."""
        if per_spin.shape[1] == 1 or self.cells == 1:
            return per_spin
        return per_spin.repeat_interleave(self.cells, dim=1)

    def potential(self, values: Tensor) -> Operator:
        """The operator that multiplies by `values` `(B or 1, spins or 1, points)`."""
        if self.basis.pointwise:
            return Operator(local=self.per_block(values))
        return Operator(local=values, basis=self.basis)

    def position(self, direction: Tensor, dtype: torch.dtype) -> Operator:
        """direction . x for `direction` `(B or 1, axes)`, in the precision of `dtype`."""
        positions = self.basis.positions(direction.device)
        value = torch.tensordot(direction.to(positions.dtype), positions, 1)[:, None]
        value = value.to(dtype.to_complex() if value.is_complex() else dtype.to_real())
        return self.potential(value) if positions.ndim == 2 else Operator(matrix=value)
