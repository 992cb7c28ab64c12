"""The one-electron Hilbert space: a basis, once for each spin channel and k-point."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.basis.reduction import Reduction
from torchpt.core.state import Factors


@dataclass(frozen=True, eq=False)
class Space:
    """A basis with its K blocks, spin first. `kpoints` counts the k-points along each axis.

    With a `reduction` the blocks are the irreducible k-points alone.
    """

    basis: Basis
    spin: str = "none"
    kpoints: tuple[int, ...] = ()
    reduction: Reduction | None = None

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
    def stored(self) -> int:
        """K, the number of blocks inside the engine."""
        return self.spins * (len(self.reduction.basis.kpoints) if self.reduction else self.cells)

    @property
    def whole(self) -> "Space":
        """This space with every k-point."""
        return replace(self, basis=self.reduction.full, reduction=None) if self.reduction else self

    def reduced(self, reduction: Reduction) -> "Space":
        return replace(self, basis=reduction.basis, reduction=reduction)

    def fold(self, state: Factors) -> Factors:
        """The stored blocks of a state on the whole mesh."""
        if self.reduction is None:
            return state
        return Factors(
            self.reduction.fold(state.phi), self.reduction.fold(state.sigma), state.nuclei
        )

    def unfold(self, state: Factors) -> Factors:
        """The state on the whole mesh. Its tensors may have more axes before the blocks."""
        if self.reduction is None:
            return state
        phi, sigma = (x.flatten(0, -4) for x in (state.phi, state.sigma))
        return Factors(
            self.reduction.unfold(phi).unflatten(0, state.phi.shape[:-3]),
            self.reduction.to_mesh(sigma).unflatten(0, state.sigma.shape[:-3]),
            state.nuclei,
        )

    def starred(self, values: Tensor) -> Tensor:
        """`values` `(B, K, ...)`, each times the number of k-points that its block stands for."""
        if self.reduction is None:
            return values
        return values * self.reduction.stars(values.device).view(-1, *[1] * (values.ndim - 2))

    def per_cell(self, values: Tensor) -> Tensor:
        """The sum over all electrons of `values` `(B, K, ...)`, which are per full orbital."""
        return self.weight * self.starred(values).sum(1)

    def gather(self, values: Tensor) -> Tensor:
        """Levels `(B, K, n)`, or sigma, on the whole mesh."""
        return self.reduction.to_mesh(values) if self.reduction else values

    def by_block(self, values: Tensor) -> Tensor:
        """Real `values` `(B, K, n)` as `(B, *blocks, n)` on the whole mesh."""
        return self.gather(values).reshape(len(values), *self.blocks, -1)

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
