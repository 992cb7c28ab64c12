"""The right-hand side of the Lindblad equation, from products of its operators by matrices.

    d rho/dt = M rho + rho M^H + sum of rate L rho L^H,   M = -i H / epsilon - sum of rate L^H L / 2

M is the no-jump generator. Unlike orbitals elsewhere, the matrices here hold vectors as columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched, per_member
from torchpt.core.ranks import as_whole
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.frames import SortedTerms


def applied(operator: Operator, columns: Tensor) -> Tensor:
    """The product of `operator` and `columns` `(B, K, Ng, M)`."""
    return operator(columns.mT).mT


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
        jumps: For each, whether its L^H L has been added to `static`.
    """

    static: Operator
    drives: dict[int, Operator]
    others: list[int]
    jumps: dict[int, bool]

    @classmethod
    def of(cls, system: BoundHamiltonian, terms: SortedTerms) -> "Generator":
        jumps = dict.fromkeys(range(len(system.jumps)), False)
        return cls(terms.static, terms.drives, terms.others, jumps)

    @classmethod
    def with_graph(cls, system: BoundHamiltonian) -> "Generator":
        """One that reads the system's own tensors, so that autograd can follow it."""
        others = [index for index, x in enumerate(system.terms) if not system.is_static(x)]
        return cls.of(system, SortedTerms(system.static, {}, others)).merged(system)

    @property
    def is_empty(self) -> bool:
        nothing = self.static.is_local and self.static.local is None
        return nothing and not (self.drives or self.others or self.jumps)

    def merged(self, system: BoundHamiltonian) -> "Generator":
        """With the L^H L of each dense jump of constant rate in `static`, which saves a product."""
        static, jumps = self.static, dict(self.jumps)
        for index in jumps:
            operator, rate = system.jumps[index].operator, system.jumps[index].rate
            if (matrix := operator.matrix) is None or operator.local is not None:
                continue
            if isinstance(rate, Tensor):
                factor = per_member(-0.5j * rate * system.epsilon, matrix).to(system.dtype)
                static, jumps[index] = static + Operator(matrix=factor * (matrix.mH @ matrix)), True
        return replace(self, static=static, jumps=jumps)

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
        """-i h H / epsilon times `columns`. Only the `others` need the `density`."""
        operator = self.static
        if self.others:
            assert density is not None
            terms = (system.terms[index] for index in self.others)
            operator = sum_operators(terms, system.context(moment.t, density), operator)
        total = applied(operator, columns) * moment.turn
        for index, shape in self.drives.items():
            total = total.addcmul(applied(shape, columns), moment.drives[index])
        return total

    def half_slope(self, system: BoundHamiltonian, moment: Moment, rho: Tensor) -> Tensor:
        """The matrix which, added to its adjoint, is h d rho/dt."""
        density = whole_density(system, rho) if self.others else None
        total = self.coherent(system, moment, rho, density)
        for index, merged in self.jumps.items():
            jump = system.jumps[index]
            once = applied(jump.operator, rho)
            twice = applied(jump.operator, once.mH.resolve_conj().contiguous())
            twice = twice if merged else twice - applied(jump.adjoint, once)
            total = torch.addcmul(total, twice, moment.rates[index], value=0.5)
        return total


def whole_density(system: BoundHamiltonian, rho: Tensor) -> Density:
    """`rho` `(B, K, Ng, Ng)` as terms read it, with no product by its Phi = I."""
    density = Density(system.space, **as_whole(rho))
    density.matrix, density.weighted = rho, rho.mT
    density.by_spin = system.space.by_spin(rho.diagonal(dim1=-2, dim2=-1).real)
    return density
