"""Explicit steps of order 8 on the whole rho."""

import contextlib
from collections.abc import Callable, Iterator
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.whole_density import WholeDensity
from torchpt.core.algebra import add_weighted, trace
from torchpt.core.batch import per_member
from torchpt.core.ranks import as_whole, density_matrix
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.block import Steps, rounding_of, to_device
from torchpt.methods.dissipative.dense import DenseTerms, Weights
from torchpt.methods.dissipative.generator import Generator, Moment, applied
from torchpt.methods.dissipative.passage import (
    HEATING,
    Due,
    OpenPassage,
    Saves,
    Setting,
    stage_times,
)
from torchpt.methods.dissipative.superoperator import Superoperator, to_hermitian, to_real
from torchpt.methods.explicit.scheme import (
    STAGES,
    TERMS,
    error_of_jumps,
    ratio_for,
    scheme,
    stored_sums,
)
from torchpt.methods.passage import Orders
from torchpt.methods.stepper import Outputs, StepResult, StepState

GRAPH = 100  # copies of rho in the graph of a step
_AT_ONCE = 1 << 16  # numbers, up to which a product and a sum beat a call for each term

_Stage = tuple[Tensor | None, Tensor | None, Tensor | None, Weights | None, Moment | None]
"""The factors on the sources, the size of the step, the time, and what the other terms need."""


class WholePassage(OpenPassage):
    """Holds R = Re rho + Im rho as `(Ng^2, copies B K)`, so that one product serves all members."""

    def __init__(self, setting: Setting, superoperator: Superoperator, rho: Tensor) -> None:
        super().__init__(setting)
        self.superoperator, self.shape = superoperator, rho.shape
        self.rows = rho.real.new_empty(STAGES + 2, rho.shape[2:].numel(), rho.shape[:2].numel())
        self.start, self.point = self.rows[2], torch.empty_like(self.rows[0])
        self._matrices(self.start).copy_(to_real(rho))
        self.before, self.embedded = torch.empty_like(self.point), torch.empty_like(self.rows[:2])
        self.sources = self.rows.new_empty(len(superoperator.weights), *self.point.shape)
        self.values = self.rows.new_empty((self.orders.count + 1) * self.members, *rho.shape[1:])
        sums, self.estimate = stored_sums(self.rows.flatten(1))
        self.stages = [(known, weights, self.rows[row]) for known, weights, row in sums]
        self.ratios: Tensor | None = None
        self.dense = DenseTerms(self.system, superoperator.rest, self.point, self.shape)
        self.write = self._writer()

    def _matrices(self, columns: Tensor) -> Tensor:
        """A view of `columns` in the shape of rho."""
        return columns.T.view(self.shape)

    def _per_column(self, values: Tensor) -> Tensor:
        """`values` `(..., copies B or 1, K or 1)` as `(..., 1, copies B K)`."""
        values = values.to(self.rows.dtype).expand(*values.shape[:-2], *self.shape[:2])
        return values.flatten(-2)[..., None, :]

    def _per_member(self, values: Tensor) -> Tensor:
        """The sum of `values` `(..., copies B K)` over the blocks."""
        return self.system.space.sum(values.reshape(-1, self.shape[1])).view(*values.shape[:-1], -1)

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        due, starts, sizes = self.saves.within(starts, sizes), *map(self.tiled, (starts, sizes))
        (times, spans), self.idle = stage_times(starts, sizes, self.device), sizes[:, 0] == 0
        self.before.copy_(self.start)
        self.rows[1].zero_()  # stage 2 reads past a slope that it does not have yet
        squares = self.rows.new_empty(len(due), 2, self.point.shape[1])
        if self.copies > 1 and self.ratios is None:
            self.ratios = ratio_for((spans * self.radius).amax(0))[: self.members]
        moments = self._moments(times, spans)
        # It spares a tenth of each call. What other code might cache must stay a plain tensor.
        plain = self.dense.rest.is_empty and not self.superoperator.fields and self.point.is_cpu
        with torch.inference_mode() if plain else contextlib.nullcontext():
            self._step(due, moments, squares)
        length = self._per_member(self.before.square().sum(0)).sqrt()
        scale = self.scale(length, self._per_member(self.before[:: self.shape[3] + 1].sum(0)))
        squares = self._per_member(squares) / scale.square().to(squares.dtype)
        errors = self.errors(squares, starts, sizes)
        if self.system.relaxation and not all(x.of_field for x in self.system.varying):
            # Its eigenbasis turns at once where two levels cross.
            errors = errors.maximum(error_of_jumps(squares[:, 0]))
        if self.ratios is not None:
            total = errors[0, :, : self.members].sum(0)
            ratios = total / squares[:, 0, : self.members].sqrt().sum(0)
            self.ratios = ratios.where(ratios > 0, self.ratios)
            self._heat(times[-1], total * scale[: self.members])
        return self.worst(errors)

    def _step(self, due: list[Due | None], moments: Iterator[_Stage], squares: Tensor) -> None:
        (*stages, last), flat, write = self.stages, self.point.view(-1), self.write
        embedded = self.embedded
        ones = embedded.new_ones(len(self.point))
        for saves, square in zip(due, squares, strict=True):
            for (known, weights, slope), moment in zip(stages, moments, strict=False):
                torch.mv(known, weights, out=flat)
                write(slope, *moment)
            torch.mm(*self.estimate, out=embedded.view(2, -1))
            torch.mv(*last[:2], out=flat)
            if saves:
                write(last[2], *moment)
                self._collect(saves)
            self.start.copy_(self.point)
            if self.ratios is not None:  # the reference runs are pushed along the members' errors
                pairs = (x.view(len(x), 2, self.members, -1) for x in (self.start, embedded[0]))
                next(pairs)[:, 1].addcmul_(next(pairs)[:, 0], self.ratios[:, None].to(flat.dtype))
            torch.matmul(ones, embedded.square_(), out=square)

    def _moments(self, times: Tensor, spans: Tensor) -> Iterator[_Stage]:
        own, system, dense = self.superoperator, self.system, self.dense
        factors = [
            self._per_column((spans * timing.values(system, times))[..., None] * weight)
            for timing, weight in zip(own.timings, own.weights, strict=True)
        ]
        sized = own.entrywise is not None or own.fields
        return zip(
            torch.stack(factors, 1).unbind() if factors else repeat(None),
            self._per_column(spans[..., None]).unbind() if sized else repeat(None),
            times.unbind() if own.fields else repeat(None),
            dense.weights(times, spans) if dense.timings else repeat(None),
            repeat(None) if dense.rest.is_empty else dense.rest.moments(system, times, spans),
            strict=False,
        )

    def _writer(self) -> Callable[..., None]:
        """The function that writes h dR/dt at the `point`. As a closure it needs no look-ups."""
        own, point, sources, size = self.superoperator, self.point, self.sources, self.shape[3]
        matrix, operand = own.shared.matrix if own.shared else None, sources.flatten(0, 1)
        system, shape, scaled = self.system, self.shape, torch.empty_like(point)
        square, entrywise, dense = scaled.view(size, size, -1), [], self.dense
        turned, potential = square.movedim(0, 1), self._potential()
        if own.entrywise is not None:
            for part, source in (own.entrywise.real, square), (own.entrywise.imag, turned):
                if part.any():
                    factors = part.expand(shape).flatten(0, 1).movedim(0, 2).contiguous()
                    entrywise.append((factors, source))

        def write(
            slope: Tensor, factor: Tensor, h: Tensor, t: Tensor, weights: Weights, moment: Moment
        ) -> None:
            if matrix is None:
                slope.zero_()
            else:
                torch.mul(point, factor, out=sources)
                slope.addmm_(matrix, operand, beta=0)
            if h is not None:
                torch.mul(point, h, out=scaled)
                for factors, source in entrywise:
                    slope.view_as(source).addcmul_(factors, source)
            if t is not None:
                values = potential(t)
                slope.view_as(turned).addcmul_(values - values[:, None], turned)
            if weights is not None:
                dense.add_slope(slope, weights)
            if moment is not None:
                half = dense.rest.half_slope(system, moment, to_hermitian(point.T.view(shape)))
                slope.T.view(shape).add_(to_real(half).add_((half.real - half.imag).mT))

        return write

    def _potential(self) -> Callable[[Tensor], Tensor]:
        """From a time to that of the `fields` over epsilon at the `point`, `(Ng, copies B K)`."""
        system, space = self.system, self.system.space
        terms = [system.terms[index] for index in self.superoperator.fields]
        diagonal = self._matrices(self.point).diagonal(0, -2, -1)
        found, scale = (
            torch.empty_like(self.point[: self.shape[3]]),
            1 / system.epsilon[:, None, None],
        )
        density, target = Density.empty(space, self.device, system.dtype), found.T.view_as(diagonal)

        def potential(t: Tensor) -> Tensor:
            density.by_spin = space.by_spin(diagonal)
            values = sum_operators(terms, system.context(t, density)).local
            assert values is not None
            target.copy_(values.real * scale)
            return found

        return potential

    def _collect(self, due: Due) -> None:
        """Interpolate the outputs that are `due` in the step that has just ended."""
        terms, weights = self.rows[2:], due.weights
        if weights.shape[2] == 1:
            values = (weights[..., 0] @ terms.flatten(1)).unflatten(1, self.point.shape)
            values = values[..., : self.members * self.shape[1]]
        else:
            terms = terms[..., : self.members * self.shape[1]]
            weights = weights.repeat_interleave(self.shape[1], 2) if self.shape[1] > 1 else weights
            if terms.numel() * len(weights) <= _AT_ONCE:
                values = (terms * weights[:, :, None]).sum(1)
            else:
                each = zip(terms, weights[:, :, None].unbind(1), strict=True)
                values = torch.mul(*next(each))
                for term, weight in each:
                    values.addcmul_(term, weight)
        values = values.mT.reshape(-1, *self.shape[1:])
        self.values.index_copy_(0, due.places.view(-1), values)

    def _heat(self, time: Tensor, sizes: Tensor) -> None:
        """Raise the energy of the reference runs, by a share of the errors of `sizes` `(B,)`."""
        system, rho = self.system, to_hermitian(self._matrices(self.start))
        half = applied(system.operator(time, WholeDensity(system.space, rho)), rho)
        mean = (trace(half).real / trace(rho).real).nan_to_num(0, 0, 0)[..., None, None]
        uphill = to_real(half + half.mH - 2 * mean * rho)[self.members :]
        factor = per_member((HEATING * sizes / system.space.norm(uphill)).nan_to_num(0, 0), uphill)
        self._matrices(self.start)[self.members :].addcmul_(factor.to(uphill.dtype), uphill)

    def settle(self, kept: np.ndarray) -> None:
        self.saves.keep(kept)
        if not (stay := self.tiled(kept) | self.idle).all():
            mask = to_device(
                self.device, np.broadcast_to(stay, self.shape[0]).repeat(self.shape[1])
            )
            torch.where(mask, self.start, self.before, out=self.start)

    def ends(self, clock: np.ndarray) -> list[Factors]:
        rho = to_hermitian(self._matrices(self.start))
        return [Factors(**as_whole(x)) for x in rho.chunk(self.copies)]

    def apart(self, ends: list[Factors]) -> np.ndarray:
        rho, reference = (x.sigma for x in ends)
        both, space = torch.cat([rho, reference]), self.system.space
        scale = self.scale(space.norm(both), space.sum(trace(both).real))[: self.members]
        return (space.norm(rho - reference) / scale).numpy(force=True)

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        values = self.values.unflatten(0, (-1, self.members))[: passed.max()]
        if len(passed) > 1:
            unused = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = (to_device(self.device, x) for x in unused)
            values[column, row] = to_real(end.sigma)[row]
        return Outputs(**as_whole(to_hermitian(values)))


def most_steps_with_graph(state: Factors) -> int:
    """The most steps in a block, so that their graph fits in memory."""
    _, blocks, _, size = state.phi.shape
    return min(max((1 << 28) // (GRAPH * blocks * size**2 * state.phi.element_size()), 1), 128)


def advance_with_graph(system: BoundHamiltonian, block: Steps, point: StepState) -> StepResult:
    """`Stepper.advance` for the whole rho."""
    start, rho = block.starts[:, :1], density_matrix(point.state)
    marks = start + np.concatenate([0 * start, block.sizes.cumsum(1)], 1)
    times = np.take_along_axis(marks, block.nodes, 1) + block.lags
    slack, unused = 50 * float(rounding_of(abs(marks).max())), np.zeros(len(rho))
    orders = Orders(times, np.zeros(1, int), times.shape[1], slack, unused, unused, 0)
    rho, outputs = _steps_with_graph(system, rho, marks[:, :-1], block.sizes, orders)
    return StepResult(StepState(Factors(**as_whole(rho))), Outputs(**as_whole(outputs)))


def _steps_with_graph(
    system: BoundHamiltonian, rho: Tensor, starts: np.ndarray, sizes: np.ndarray, orders: Orders
) -> tuple[Tensor, Tensor]:
    """The same steps as pure operations. It gives the last rho, and the outputs `(Q, B, ...)`."""
    generator, weights = Generator.with_graph(system), scheme().stages[:, 1:]
    moments = generator.moments(system, *stage_times(starts, sizes, rho.device))
    places, values = [], []
    outputs = rho.detach().repeat(orders.count + 1, 1, 1, 1)  # for a member with no steps
    for due in Saves(orders, len(rho), rho).within(starts, sizes):
        rows = [rho]
        for stage in range(STAGES + 1):
            rho = add_weighted(rows[0], weights[stage, :stage].tolist(), rows[1:])
            if stage < STAGES:
                moment = next(moments)
            if stage < STAGES or due:
                half = generator.half_slope(system, moment, rho)
                rows.append(half + half.mH)
        if due:
            terms = torch.stack([rows[index] for index in TERMS], 1).flatten(2)
            found = due.weights.permute(2, 0, 1).to(rho.dtype) @ terms
            values.append(found.transpose(0, 1).reshape(-1, *rho.shape[1:]))
            places.append(due.places.flatten())
    if places:
        outputs = outputs.index_copy(0, torch.cat(places), torch.cat(values))
    return rho, outputs.unflatten(0, (-1, len(rho)))[:-1]
