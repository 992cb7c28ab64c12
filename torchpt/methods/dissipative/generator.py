"""The right-hand side of the Lindblad equation, from products of its operators by matrices.

    d rho/dt = M rho + rho M^H + sum of rate L rho L^H,   M = -i H / epsilon - sum of rate L^H L / 2

M is the no-jump generator. Unlike orbitals elsewhere, the matrices here hold vectors as columns.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.basis.whole_density import WholeDensity
from torchpt.core.algebra import scale_
from torchpt.core.batch import Batched
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.frames import SortedTerms

Factor: TypeAlias = Any
"""A tensor `(B or 1, 1, 1, 1)`, or a number if all members share it and it needs no gradient."""


def applied(operator: Operator, columns: Tensor) -> Tensor:
    """The product of `operator` and `columns` `(B, K, Ng, M)`."""
    if (sparse := _plain_sparse(operator, columns)) is None:
        return operator(columns.mT).mT
    return sparse.times_columns(columns)


def add_product(total: Tensor, operator: Operator, columns: Tensor, factor: Factor) -> Tensor:
    """`total` plus the real `factor` times that product. `total` must be a temporary."""
    sparse = _plain_sparse(operator, columns)
    if sparse is None or isinstance(factor, Tensor) or not total.is_contiguous():
        return _weighted_sum([(applied(operator, columns), factor)], total)
    return sparse.times_columns(columns, total, factor)


def _plain_sparse(operator: Operator, columns: Tensor) -> Sparse | None:
    """The sparse matrix that is all of `operator`, if one call applies it to the `columns`."""
    if len(operator.actions) != 1 or columns.shape[:2] != (1, 1):
        return None
    sparse, others = operator.actions[0], (operator.local, operator.matrix, operator.kinetic)
    plain = isinstance(sparse, Sparse) and sparse.compressible and all(x is None for x in others)
    return sparse if plain else None  # type: ignore[return-value]


def as_one_sparse(operator: Operator) -> Operator:
    """With its sparse matrices and a shared diagonal added up, so that one product applies them."""
    parts = [x for x in operator.actions if isinstance(x, Sparse)]
    if not parts or len(parts) < len(operator.actions):
        return operator
    if (local := operator.local) is not None and local.shape[:2] == (1, 1):
        parts, local = [*parts, Sparse.of_diagonal(local[0])], None
    return replace(operator, local=local, actions=(Sparse.sum(parts),))


class Moment(NamedTuple):
    """One stage of a step of size h.

    Attributes:
        turn: -i h / epsilon, the factor on H.
        drives: Each envelope, by its term.
        rates: h times each rate, by its jump.
    """

    t: Tensor
    size: Factor
    turn: Factor
    drives: dict[int, Factor]
    rates: dict[int, Factor]


@dataclass(frozen=True)
class Generator(Batched):
    """All or a part of the equation of a system. Terms and jumps go by their places in that.

    Attributes:
        static, drives, others: Those of the `SortedTerms`.
        losses: -L^H L / 2 of those `jumps` for which it is added to the dense matrices of H.
        relaxes: Whether it has the system's relaxation.
    """

    static: Operator
    drives: dict[int, Operator]
    others: list[int]
    jumps: list[int]
    losses: dict[int, Tensor] = field(default_factory=dict)
    relaxes: bool = False

    @classmethod
    def of(cls, system: BoundHamiltonian, terms: SortedTerms) -> "Generator":
        jumps, relaxes = list(range(len(system.jumps))), system.relaxation is not None
        return cls(terms.static, terms.drives, terms.others, jumps, relaxes=relaxes)

    @classmethod
    def with_graph(cls, system: BoundHamiltonian) -> "Generator":
        """One that reads the system's own tensors, so that autograd can follow it."""
        others = [index for index, x in enumerate(system.terms) if not system.is_static(x)]
        return cls.of(system, SortedTerms(system.static, {}, others)).with_losses(system)

    @property
    def is_empty(self) -> bool:
        return is_zero(self.static) and not any(
            (self.drives, self.others, self.jumps, self.relaxes)
        )

    def compact(self) -> "Generator":
        """With each of its operators `as_one_sparse`."""
        drives = {index: as_one_sparse(shape) for index, shape in self.drives.items()}
        return replace(self, static=as_one_sparse(self.static), drives=drives)

    def with_losses(self, system: BoundHamiltonian) -> "Generator":
        """With the `losses` of its dense jumps, which saves a product for each."""
        dense = {
            i: x for i in self.jumps if (x := only_matrix(system.jumps[i].operator)) is not None
        }
        return replace(
            self, losses={index: (x.mH @ x / -2).to(system.dtype) for index, x in dense.items()}
        )

    def moments(self, system: BoundHamiltonian, times: Tensor, sizes: Tensor) -> Iterator[Moment]:
        """Those at `times` in steps of `sizes`, both `(M, B or 1)`."""

        def factors(values: Tensor) -> Sequence[Factor]:
            if values.shape[1] == 1 and values.is_cpu and not values.requires_grad:
                return values[:, 0].tolist()
            return values.to(system.dtype)[..., None, None, None].unbind()

        turns = -1j * sizes / system.epsilon
        drives = {i: factors(system.terms[i].envelopes[0](times)) for i in self.drives}
        rates = {i: factors(sizes * system.jumps[i].rates(times)) for i in self.jumps}
        for stage, own in enumerate(zip(times, factors(sizes), factors(turns), strict=True)):
            each = ({i: x[stage] for i, x in table.items()} for table in (drives, rates))
            yield Moment(*own, *each)

    def coherent(
        self, system: BoundHamiltonian, moment: Moment, columns: Tensor, density: Density | None
    ) -> Tensor:
        """-i h H / epsilon, and any `losses`, times `columns`. The `others` need the `density`."""
        operator = self.static
        if self.others:
            assert density is not None
            terms = (system.terms[index] for index in self.others)
            operator = sum_operators(terms, system.context(moment.t, density), operator)
        parts = [(operator, 1.0), *((x, moment.drives[i]) for i, x in self.drives.items())]
        dense, total = [(x, moment.rates[index]) for index, x in self.losses.items()], None
        # To add the dense matrices up costs less than a product by each, unless that is narrow.
        if dense or 8 * columns.shape[3] >= columns.shape[2]:
            dense += [(x.matrix, f * moment.turn) for x, f in parts if x.matrix is not None]
            parts = [(x if x.matrix is None else replace(x, matrix=None), f) for x, f in parts]
        for part, factor in (x for x in parts if not is_zero(x[0])):
            if total is None:
                total = (
                    applied(part, columns) if part is operator else applied(part, columns) * factor
                )
            else:
                total = add_product(total, part, columns, factor)
        if not dense:
            return torch.zeros_like(columns) if total is None else scale_(total, moment.turn)
        product = applied(Operator(matrix=_weighted_sum(dense)), columns)
        return product if total is None else _weighted_sum([(total, moment.turn)], product)

    def half_slope(self, system: BoundHamiltonian, moment: Moment, rho: Tensor) -> Tensor:
        """The matrix which, added to its adjoint, is h d rho/dt."""
        density = WholeDensity(system.space, rho) if self.others or self.relaxes else None
        total = self.coherent(system, moment, rho, density)
        for index in self.jumps:
            jump = system.jumps[index]
            if index in self.losses:
                adjoint = only_matrix(jump.adjoint).to(rho.dtype)
                right = adjoint[0, 0] if adjoint.shape[:2] == (1, 1) else adjoint
                twice = applied(jump.operator, rho @ right)
            else:
                once = applied(jump.operator, rho)
                twice = applied(jump.operator, once.mH.contiguous()) - applied(jump.adjoint, once)
            total = _weighted_sum([(twice, moment.rates[index] / 2)], total)
        if self.relaxes:
            assert system.relaxation is not None
            assert density is not None
            loss = system.relaxation.loss(system.bands(moment.t, density), rho)
            total = _weighted_sum([(loss, moment.size / -2)], total)
        return total


def only_matrix(operator: Operator) -> Any:
    """Its `matrix`, if it has no other piece."""
    return operator.matrix if is_zero(replace(operator, matrix=None)) else None


def is_zero(operator: Operator) -> bool:
    """Whether it has no piece at all."""
    return operator.local is None and operator.is_local


def _weighted_sum(pairs: Iterable[tuple[Tensor, Factor]], total: Any = None) -> Any:
    for values, factor in pairs:
        if total is None:
            total = values * factor
        elif isinstance(factor, Tensor):
            total = total.addcmul(values, factor)
        else:
            total = total.add(values, alpha=factor)
    return total
