"""Terms given as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.core.algebra import phase
from torchpt.core.inputs import Values
from torchpt.fields.envelope import Envelope, bind_envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Coupling, Driven, Term


@dataclass(frozen=True, eq=False)
class Matrix(Term):
    """A Hermitian matrix `(*batch, Ng, Ng)`, times `envelope(t)` if there is one.

    On a grid, a vector potential A gives entry (i, j) the Peierls phase exp(-i A (x_i - x_j)),
    where x_j is the image nearest to x_i.
    """

    matrix: Values
    envelope: Callable[..., Any] | None = None

    def _bind(self, binding: Binding) -> BoundTerm:
        term: BoundTerm
        if self.envelope is None:
            term = Constant(binding.matrix("The static matrix", self.matrix), "matrix")
        else:
            shape = binding.matrix("The drive's matrix", self.matrix)
            term = Driven(shape, bind_envelope(binding, "The drive's envelope", self.envelope))
        grid = binding.space.uniform_grid
        if term.local or grid is None or binding.space.cells > 1:
            return term
        return _Peierls(term, grid, term.name, term.static)


@dataclass(frozen=True)
class _Peierls(BoundTerm):
    """A nonlocal `term` on a grid, coupled to A."""

    term: BoundTerm
    grid: Grid
    name: str = "matrix"
    static: bool = True
    coupling = Coupling.FOLLOWS

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return self.term.envelopes

    def operator(self, context: Context) -> Operator:
        bare, shift = self.term.operator(context), context.vector_potential
        if shift is None:
            return bare
        angle = torch.tensordot(shift, self._displacements(shift.device), 1)[:, None]
        matrix = bare.dense(context.density.phi)
        return Operator(matrix=matrix * phase(-angle).to(matrix.dtype))

    def velocity(self, context: Context) -> Tensor:
        density = context.density
        matrix = -1j * self.operator(context).dense(density.phi)
        apart = self._displacements(matrix.device).to(matrix.dtype)
        return torch.stack([density.mean(Operator(matrix=matrix * x)) for x in apart], 1)

    def _displacements(self, device: torch.device) -> Tensor:
        """x_i - x_j, `(axes, Ng, Ng)`. Across exactly half a period it keeps its sign."""
        grid, points = self.grid, self.grid.positions(device)
        apart = points[:, :, None] - points[:, None]
        lengths = points.new_tensor(grid.upper) - points.new_tensor(grid.lower)
        wraps, lengths = points.new_tensor(grid.periodic)[:, None, None], lengths[:, None, None]
        return apart - wraps * lengths * torch.round((1 - 1e-9) * apart / lengths)
