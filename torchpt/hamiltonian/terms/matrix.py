"""Terms given as matrices."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.algebra import phase
from torchpt.core.batch import tensors
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout
from torchpt.fields.envelope import Envelope, bind_envelope, bind_quadratures
from torchpt.hamiltonian import changing, matrices, spins
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.spins import BySpin
from torchpt.hamiltonian.summands import Summands
from torchpt.hamiltonian.term import (
    BoundTerm,
    Constant,
    Context,
    Coupling,
    Driven,
    Ingredient,
    Term,
)

_ADD_ADJOINT = "For f(t) M plus its adjoint, use Matrix(M, f, add_adjoint=True)."


@dataclass(frozen=True, eq=False)
class Matrix(Term):
    """A Hermitian matrix `(*batch, Ng, Ng)`, times `envelope(t)` if there is one.

    Args:
        matrix: Dense or sparse, or a function of time that returns such a matrix. With
            spin="polarized" it may be a dict with the keys "up" and "down".
        envelope: A pulse or a real function of time.
        add_adjoint: The term is f(t) M plus its adjoint, for any matrix M and a complex f.

    On a grid, a vector potential A gives entry (i, j) the Peierls phase exp(-i A (x_i - x_j)),
    where x_j is the image nearest to x_i.
    """

    matrix: BySpin[Values | Callable[..., Any]]
    envelope: Callable[..., Any] | None = None
    _: KW_ONLY
    add_adjoint: bool = False

    def _bind(self, binding: Binding) -> Ingredient:
        if not isinstance(self.add_adjoint, bool | np.bool_):
            raise ValueError(f"add_adjoint is {self.add_adjoint!r}. Give True or False.")
        given = self.matrix.values() if isinstance(self.matrix, Mapping) else [self.matrix]
        if any(map(inputs.is_function, given)):
            terms = self._changing(binding)
        elif self.envelope is None:
            static = self._shapes(binding, "The static matrix", self.matrix)[0]
            terms = [Constant(static, "matrix")]
        else:
            terms = self._driven(binding)
        grid = binding.space.uniform_grid
        if grid is not None and binding.space.cells == 1:
            terms = [x if x.local else _Peierls(x, grid, x.name, x.static) for x in terms]
        return terms[0] if len(terms) == 1 else Summands(tuple(terms))

    def _shapes(self, binding: Binding, name: str, value: Any) -> list[Operator]:
        """The matrix, or those that Re f and Im f multiply."""
        if not self.add_adjoint:
            return [binding.matrix(name, value)]
        space, each = binding.space, []
        for label, matrix, _ in spins.parts(name, value, space):
            pair = matrices.quadratures(label, matrix, space.size)
            each.append([binding.matrix(label, x) for x in pair])
        if len(each) == 1:
            return each[0]
        return [spins.joined(space, *sides) for sides in zip(*each, strict=True)]

    def _driven(self, binding: Binding) -> list[BoundTerm]:
        try:
            shapes = self._shapes(binding, "The drive's matrix", self.matrix)
        except ValueError as error:
            if "is not Hermitian" not in str(error):
                raise
            raise ValueError(f"{error} {_ADD_ADJOINT}") from None
        name = "The drive's envelope"
        if not self.add_adjoint:
            return [Driven(shapes[0], bind_envelope(binding, name, self.envelope, _ADD_ADJOINT))]
        pairs = zip(shapes, bind_quadratures(binding, name, self.envelope), strict=False)
        terms: list[BoundTerm] = [Driven(*pair) for pair in pairs]
        acting = (any(x.requires_grad or x.any() for x in tensors(shape)) for shape in shapes)
        return list(compress(terms, acting)) or terms[:1]

    def _changing(self, binding: Binding) -> list[BoundTerm]:
        if self.envelope is not None:
            raise ValueError(
                "A matrix that is a function of time takes no envelope. Multiply by the envelope "
                "inside the function."
            )
        terms: list[BoundTerm] = []
        for name, value, spin in spins.parts("The matrix", self.matrix, binding.space):
            if inputs.is_function(value):
                terms += changing.bind_matrix(binding, name, value, spin, self.add_adjoint)
            else:
                static = self._shapes(binding, name, value)[0]
                terms.append(Constant(spins.only(binding.space, spin, static), "matrix"))
        return terms


def size_of(name: str, matrix: Any) -> int:
    """That of anything that `Matrix` takes."""
    if isinstance(matrix, Mapping):
        spins.check_keys(name, matrix)
        return size_of(name, matrix["up"])
    if not inputs.is_function(matrix):
        return matrices.size_of(name, matrix)
    value = changing.first_value(name, matrix, BatchLayout())
    value = value if matrices.is_sparse(value) else inputs.as_square(f"{name} at t=0", value)
    return value.shape[-1]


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
