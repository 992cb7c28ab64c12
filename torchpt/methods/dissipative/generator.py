"""The right-hand side of the Lindblad equation, from products of its operators by matrices.

    d rho/dt = M rho + rho M^H + sum of rate L rho L^H,   M = -i H / epsilon - sum of rate L^H L / 2

M is the no-jump generator. Unlike orbitals elsewhere, the matrices here hold vectors as columns.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.core.batch import Batched
from torchpt.core.ranks import as_whole
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.frames import SortedTerms


def applied(operator: Operator, columns: Tensor) -> Tensor:
    """The product of `operator` and `columns` `(B, K, Ng, M)`."""
    actions, local = operator.actions, operator.local
    if len(actions) != 1 or operator.matrix is not None or operator.kinetic is not None:
        return operator(columns.mT).mT
    sparse = actions[0]
    if not (isinstance(sparse, Sparse) and sparse.compressible and columns.shape[:2] == (1, 1)):
        return operator(columns.mT).mT
    product = sparse.times_columns(columns.reshape(columns.shape[2:])).view(columns.shape)
    return product if local is None else product.addcmul_(local[..., None], columns)


class Moment(NamedTuple):
    """One stage of a step of size h. Its factors are `(B or 1, 1, 1, 1)`, and each holds h.

    Attributes:
        turn: -i h / epsilon, the factor on H.
        drives: `turn` times each envelope, by its term.
        rates: h times each rate, by its jump.
    """

    t: Tensor
    turn: Tensor
    drives: dict[int, Tensor]
    rates: dict[int, Tensor]


@dataclass(frozen=True)
class Generator(Batched):
    """All or a part of the equation of a system. Terms and jumps go by their places in that.

    Attributes:
        static, drives, others: Those of the `SortedTerms`.
        losses: -L^H L / 2 of those `jumps` for which it is added to the dense matrices of H.
    """

    static: Operator
    drives: dict[int, Operator]
    others: list[int]
    jumps: list[int]
    losses: dict[int, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, system: BoundHamiltonian, terms: SortedTerms) -> "Generator":
        return cls(terms.static, terms.drives, terms.others, list(range(len(system.jumps))))

    @classmethod
    def with_graph(cls, system: BoundHamiltonian) -> "Generator":
        """One that reads the system's own tensors, so that autograd can follow it."""
        others = [index for index, x in enumerate(system.terms) if not system.is_static(x)]
        return cls.of(system, SortedTerms(system.static, {}, others)).with_losses(system)

    @property
    def is_empty(self) -> bool:
        return _is_zero(self.static) and not (self.drives or self.others or self.jumps)

    def with_losses(self, system: BoundHamiltonian) -> "Generator":
        """With the `losses` of its dense jumps, which saves a product for each."""
        dense = {i: x for i in self.jumps if (x := _dense(system.jumps[i].operator)) is not None}
        return replace(self, losses={index: x.mH @ x / -2 for index, x in dense.items()})

    def moments(self, system: BoundHamiltonian, times: Tensor, sizes: Tensor) -> Iterator[Moment]:
        """Those at `times` in steps of `sizes`, both `(M, B or 1)`."""

        def factors(values: Tensor) -> tuple[Tensor, ...]:
            return values.to(system.dtype)[..., None, None, None].unbind()

        turns = -1j * sizes / system.epsilon
        drives = {i: factors(turns * system.terms[i].envelopes[0](times)) for i in self.drives}
        rates = {i: factors(sizes * system.jumps[i].rates(times)) for i in self.jumps}
        for stage, (t, turn) in enumerate(zip(times, factors(turns), strict=True)):
            each = ({i: x[stage] for i, x in table.items()} for table in (drives, rates))
            yield Moment(t, turn, *each)

    def coherent(
        self, system: BoundHamiltonian, moment: Moment, columns: Tensor, density: Density | None
    ) -> Tensor:
        """-i h H / epsilon, and any `losses`, times `columns`. The `others` need the `density`."""
        operator = self.static
        if self.others:
            assert density is not None
            terms = (system.terms[index] for index in self.others)
            operator = sum_operators(terms, system.context(moment.t, density), operator)
        parts = [(operator, moment.turn), *((x, moment.drives[i]) for i, x in self.drives.items())]
        dense = [(x, moment.rates[index]) for index, x in self.losses.items()]
        # To add the dense matrices up costs less than a product by each, unless that is narrow.
        if dense or 8 * columns.shape[3] >= columns.shape[2]:
            dense += [(x.matrix, factor) for x, factor in parts if x.matrix is not None]
            parts = [(x if x.matrix is None else replace(x, matrix=None), f) for x, f in parts]
        total = _weighted_sum(dense) @ columns if dense else None
        products = ((applied(x, columns), factor) for x, factor in parts if not _is_zero(x))
        total = _weighted_sum(products, total)
        return torch.zeros_like(columns) if total is None else total

    def half_slope(self, system: BoundHamiltonian, moment: Moment, rho: Tensor) -> Tensor:
        """The matrix which, added to its adjoint, is h d rho/dt."""
        density = whole_density(system, rho) if self.others else None
        total = self.coherent(system, moment, rho, density)
        for index in self.jumps:
            jump = system.jumps[index]
            if index in self.losses:
                adjoint = _dense(jump.adjoint).to(rho.dtype)
                right = adjoint[0, 0] if adjoint.shape[:2] == (1, 1) else adjoint
                twice = applied(jump.operator, rho @ right)
            else:
                once = applied(jump.operator, rho)
                twice = applied(jump.operator, once.mH.contiguous()) - applied(jump.adjoint, once)
            total = torch.addcmul(total, twice, moment.rates[index], value=0.5)
        return total


def _dense(operator: Operator) -> Any:
    """Its `matrix`, if it has no other piece."""
    return operator.matrix if _is_zero(replace(operator, matrix=None)) else None


def _is_zero(operator: Operator) -> bool:
    return operator.local is None and operator.is_local


def _weighted_sum(pairs: Iterable[tuple[Tensor, Tensor]], total: Any = None) -> Any:
    for values, factor in pairs:
        total = values * factor if total is None else total.addcmul(values, factor)
    return total


def whole_density(system: BoundHamiltonian, rho: Tensor) -> Density:
    """`rho` `(B, K, Ng, Ng)` as terms read it, with no product by its Phi = I."""
    density = Density(system.space, **as_whole(rho))
    density.matrix, density.weighted = rho, rho.mT
    density.by_spin = system.space.by_spin(rho.diagonal(dim1=-2, dim2=-1).real)
    return density
