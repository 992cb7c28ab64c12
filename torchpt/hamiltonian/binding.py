"""Checks a term's arguments, and lays them out for a run's basis, batch, precision and device."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.basis.sparse import Pattern, Sparse
from torchpt.core import inputs
from torchpt.core.layout import BatchLayout
from torchpt.core.limits import DENSE_SIZE
from torchpt.hamiltonian import matrices, spins


@dataclass(kw_only=True)
class Binding(BatchLayout):
    """A `BatchLayout` with the `space` that a term is bound to, and a crystal's `ions`."""

    space: Space
    ions: Ions | None = None

    @property
    def cell_grid(self) -> CellGrid:
        """The density's grid, for the terms of a crystal."""
        if self.space.cell_grid is None:
            raise ValueError("The terms of a crystal need its cell. Use H + term.")
        return self.space.cell_grid

    @cached_property
    def centres(self) -> Tensor | None:
        """The middle `(B or 1, 3)` of each member, if they are molecules in a box."""
        if self.ions is None or not self.cell_grid.molecule:
            return None
        return self.ions.centres(self.ions.positions(BatchLayout(self.batch, device=self.device)))

    def on_points(self, name: str, value: Any) -> Tensor:
        """A function of the coordinates, or its values, as real `(B or 1, points)`."""
        basis = self.space.basis
        if callable(value):
            values = self.evaluate(name, value, *basis.coordinates)
        else:
            values = inputs.as_real(name, value)
        if values.ndim == 0:
            values = values.expand(math.prod(basis.point_shape))
        values = values.flatten(-self.point_axes(name, tuple(values.shape)))
        return self.cast(self.flat(name, values, 1))

    def point_axes(self, name: str, shape: tuple[int, ...]) -> int:
        """How many of the last axes of `shape` hold the points: one, or one for each of space."""
        grid = self.space.basis.point_shape
        if shape[-len(grid) :] == grid:
            return len(grid)
        if shape[-1] != math.prod(grid):
            raise ValueError(
                f"{name} has shape {shape}. Give one value per point on the last "
                f"axis, (..., {math.prod(grid)}), with any batch axes before it."
            )
        return 1

    def potential(self, name: str, value: Any) -> Operator:
        """What `on_points` takes, or a dict with that for each spin, as an operator."""
        if isinstance(value, Mapping):
            each = (self.potential(x, v) for x, v, _ in spins.parts(name, value, self.space))
            return spins.joined(self.space, *each)
        return self.space.potential(self.on_points(name, value)[:, None])

    def matrix(self, name: str, value: Any, hermitian: bool = True) -> Operator:
        """Matrices as an operator, real, diagonal or sparse where they allow it.

        `value` may be a dict with those of each spin.
        """
        if isinstance(value, Mapping):
            each = (
                self.matrix(x, v, hermitian) for x, v, _ in spins.parts(name, value, self.space)
            )
            return spins.joined(self.space, *each)
        size, finite, value = self.space.size, self.space.basis.discrete, inputs.plain_matrix(value)
        if matrices.is_sparse(value):
            value = matrices.read_sparse(name, value, size, hermitian)
        if isinstance(value, Sparse):
            if self.keeps_sparse(value):
                return self._sparse(value, hermitian)
            value = matrices.densely(value)[0]
        read = inputs.as_hermitian if hermitian else inputs.as_square
        matrix = self.flat(name, read(name, value, size), 2)[:, None]
        if matrix.requires_grad or not self.space.basis.pointwise:
            return Operator(matrix=self.cast(matrix))
        if matrix.is_complex() and not matrix.imag.any():
            matrix = matrix.real.contiguous()
        diagonal, entries = matrix.diagonal(dim1=-2, dim2=-1), int(matrix.count_nonzero())
        local = self.cast((diagonal.real if hermitian else diagonal).contiguous())
        if entries == diagonal.count_nonzero():
            return Operator(local=local)
        varied = Operator()
        if matrices.differ_on_the_diagonal(matrix):  # as in a sweep of detunings or of disorder
            varied, matrix = Operator(local=local), matrix[:1] - diagonal[:1].diag_embed()
            entries = int(matrix.count_nonzero())
        if finite and len(matrix) == 1 and matrices.pays_as_sparse(entries, size):
            return self._sparse(Sparse.of_dense(matrix[0, 0]), hermitian) + varied
        return Operator(matrix=self.cast(matrix)) + varied

    def keeps_sparse(self, matrix: Sparse) -> bool:
        """Whether it is better applied as it is than as a dense matrix."""
        size, entries = self.space.size, matrix.values.numel()
        pays = size > DENSE_SIZE or matrices.pays_as_sparse(entries, size)
        return self.space.basis.discrete and pays

    def _sparse(self, matrix: Sparse, hermitian: bool) -> Operator:
        diagonal, rest = matrices.apart(matrix, hermitian)
        local = self.cast(diagonal)[:, None]
        if not rest.values.numel():
            return Operator(local=local)
        rows, columns = (x.to(self.device) for x in (rest.pattern.rows, rest.pattern.columns))
        rest = Sparse(Pattern(rows, columns, self.space.size), self.cast(rest.values))
        needed = local.requires_grad or local.any()
        return Operator(local=local if needed else None, actions=(rest,))
