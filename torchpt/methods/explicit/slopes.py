"""The right-hand side -i tau (H - e) Phi of explicit stages, written into `Buffers`.

The drives are tabulated for many steps at once. That leaves a stage with three calls: scale the
orbitals for each matrix, multiply by all matrices, and add the potentials.
"""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.packing import PackedHamiltonian

# At one stage: the factors on the sources, the diagonal, the weights of the matrices if they are
# assembled, and the time if a term reads it.
Moment = tuple[Tensor, Tensor, Any, Any]


class Slopes:
    """`write(slope, target, *moment)` evaluates the slope at the `point` of the `buffers`.

    `occupations` `(B or 1, K, N, 1)` is the diagonal of sigma, if that is all of it.
    """

    def __init__(
        self,
        system: BoundHamiltonian,
        packed: PackedHamiltonian,
        buffers: Buffers,
        sigma: Tensor,
        occupations: Tensor | None,
    ) -> None:
        self.system, self.packed, self.buffers = system, packed, buffers
        self.sigma, self.occupations = sigma, occupations
        terms, space = [system.terms[index] for index in packed.others], system.space
        plain = occupations is not None and space.basis.pointwise and space.stored == 1
        self.fields = [x.of_charge for x in terms if plain and x.of_charge]
        self.terms = [x for x in terms if not (plain and x.of_charge)]
        self.self_contained = buffers.point.is_cpu and not (terms or packed.rest)
        self.write = self._writer()

    def drives(self, times: Tensor) -> dict[int, Tensor]:
        """The envelopes at `times` `(M, B or 1)`, by their term."""
        packed, terms = self.packed, self.system.terms
        used = {*packed.profiles, *(x.drive for x in packed.sources if x.drive is not None)}
        return {index: terms[index].envelopes[0](times) for index in sorted(used)}

    def moments(self, times: Tensor, taus: Tensor, drives: dict[int, Tensor]) -> Iterator[Moment]:
        """Tabulate the stages at `times`, in steps of `taus` = h / epsilon, both `(M, B or 1)`."""
        packed, buffers, count = self.packed, self.buffers, len(times)
        for table, source in zip(buffers.factors[:count].unbind(1), packed.sources, strict=False):
            # -i times a unit of 1 or i has one part, and the other stays zero.
            part, value = (table.imag, -taus) if source.unit == 1 else (table.real, taus)
            value = value if source.drive is None else value * drives[source.drive]
            part.copy_(value[..., None, None, None])
        weights: Any = repeat(None)
        if packed.assembled:
            used = packed.sources[packed.of_shared]
            values = [torch.ones_like(taus) if x.drive is None else drives[x.drive] for x in used]
            weights = torch.stack(torch.broadcast_tensors(*values), 1).to(buffers.real)[..., None]
        timed = times.unbind() if self.terms or packed.rest else repeat(None)
        return zip(buffers.factor_rows, self._potentials(drives), weights, timed, strict=False)

    def _potentials(self, drives: dict[int, Tensor]) -> tuple[Tensor, ...]:
        """The diagonal at each stage, or the drives' part of it if the buffers have no table."""
        buffers, total = self.buffers, None
        for index, profile in self.packed.profiles.items():
            value = drives[index].to(profile.dtype)[..., None, None, None]
            if buffers.potentials is not None:
                before = buffers.diagonal if total is None else total
                total = torch.addcmul(before, value, profile, out=buffers.potentials[: len(value)])
            else:
                total = value * profile if total is None else total.addcmul(value, profile)
        if total is None or buffers.potentials is not None:
            return buffers.potential_rows
        return total.unbind()

    def _writer(self) -> Callable[..., None]:
        packed, buffers, scale = self.packed, self.buffers, torch.mul
        point, sources, plain = buffers.point, buffers.sources, buffers.plain
        matrix, operand = packed.shared.matrix if packed.shared else point, buffers.operand
        shared = packed.shared is not None
        in_columns = shared and packed.in_columns
        local = packed.diagonal is not None or bool(packed.profiles)
        apart = packed.profiles and packed.diagonal is not None and buffers.potentials is None
        own, entries = [(sources[index], x) for index, x in packed.own.items()], []
        if packed.entrywise:
            own, entries = [], [x for source, each in own for x in self._by_column(source, each)]
        mean_field = self._mean_field() if self.fields else None

        def write(
            slope: Tensor,
            target: Tensor,
            factor: Tensor,
            diagonal: Tensor,
            weights: Any,
            t: Any,
            orbitals: Tensor = point,
        ) -> None:
            scale(orbitals, factor, out=sources)
            if in_columns:
                target.addmm_(matrix, operand, beta=0)
            elif weights is not None:
                torch.matmul(plain.flatten(1, 2), _sum(matrix, weights), out=target)
            elif shared:
                torch.mm(operand, matrix, out=target)
            if not shared:
                scale(plain, diagonal, out=slope)
            elif local:
                slope.addcmul_(plain, diagonal)
            if apart:
                slope.addcmul_(plain, buffers.diagonal)
            for source, each in own:
                slope.add_(source @ each)
            for entry, column in entries:
                slope.addcmul_(entry, column)
            if mean_field:
                slope.addcmul_(plain, mean_field())
            if t is not None:
                slope.add_(self._others(t))

        return write

    def _by_column(self, source: Tensor, matrix: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each entry of the `source`, with the column of H that it multiplies, laid out alike."""
        columns = self.buffers.new(matrix.shape[2]).copy_(matrix.movedim(2, 0)[:, :, :, None])
        return zip(source.split(1, -1), columns, strict=True)

    def _others(self, t: Tensor) -> Tensor:
        """The terms with no matrix or profile, applied to the first source."""
        system, point = self.system, self.buffers.point
        density = Density(system.space, point, self.sigma)
        if self.occupations is not None:
            density.weighted = self.occupations * point
        operator = sum_operators(self.terms, system.context(t, density), self.packed.rest)
        return operator(self.buffers.plain)

    def _mean_field(self) -> Callable[[], Tensor]:
        """The function that gives the potential of the `fields` at the point."""
        charge, potential = self._charge(), torch.zeros_like(self.buffers.point[:, :, :1])
        (first, *others), real = self.fields, potential.real[:, 0, 0]

        def mean_field() -> Tensor:
            electrons = charge()
            real.copy_(first(electrons))
            for field in others:
                real.add_(field(electrons))
            return potential

        return mean_field

    def _charge(self) -> Callable[[], Tensor]:
        """The function that gives the electrons on each point, `(B, Ng)`, for a single block."""
        assert self.occupations is not None
        (members, _, rank, size), pairs = self.buffers.shape, self.buffers.flat_point
        weights = (self.system.space.weight * self.occupations.real).view(-1, rank, 1)
        charge, squares = weights.new_empty(members, size), torch.empty_like(pairs)
        if rank == 1:  # a product with so short an axis is slow
            shape = (size, members) if self.packed.in_columns else (members, size)
            halves = squares.view(*shape, 2).unbind(-1)
            halves = tuple(x.T for x in halves) if self.packed.in_columns else halves
            weight = None if (weights == 1).all() else weights[:, 0]

            def of_one() -> Tensor:
                torch.mul(pairs, pairs, out=squares)
                torch.add(*halves, out=charge)
                return charge if weight is None else charge.mul_(weight)

            return of_one
        if self.packed.in_columns:
            weights, sums = weights.expand(-1, -1, 2).flatten(1), weights.new_empty(size, members)
            grouped, result, turned = squares.view(size, members, -1), sums.view(-1), sums.T
            rows, each = grouped.flatten(0, 1), len(weights) > 1
            vector = torch.ones_like(weights[0]) if each else weights[0].contiguous()

            def in_columns() -> Tensor:
                torch.mul(pairs, pairs, out=squares)
                if each:
                    grouped.mul_(weights)
                torch.mv(rows, vector, out=result)
                return charge.copy_(turned)

            return in_columns
        weights, grouped = weights.mT.expand(members, -1, -1), squares.view(members, rank, -1)
        sums = weights.new_empty(members, 1, 2 * size)
        halves = sums[:, 0, ::2], sums[:, 0, 1::2]

        def in_rows() -> Tensor:
            torch.mul(pairs, pairs, out=squares)
            torch.bmm(weights, grouped, out=sums)
            return torch.add(*halves, out=charge)

        return in_rows


def _sum(matrices: Tensor, weights: Tensor) -> Tensor:
    """Each member's matrix, or the one of all, for real `weights` `(matrices, B or 1, 1)`."""
    size, (first, *others) = matrices.shape[-1], torch.view_as_real(matrices).view(len(weights), -1)
    total = weights[0] * first
    for weight, matrix in zip(weights[1:], others, strict=True):
        total.addcmul_(weight, matrix)
    return torch.view_as_complex(total.view(-1, size, size, 2)).squeeze(0)
