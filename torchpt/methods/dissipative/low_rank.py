"""Explicit steps of order 8 at a low rank, which rises and falls with the tolerance.

Within a step rho = U A^H + A U^H. The orbitals U follow the no-jump generator M, and A takes up all
that the jumps D = sum of rate L rho L^H add within U, or between U and the rest. With the projector
P on U, and S = U^H U,

    dU/dt = M U - U a,    dA/dt = M A + A a^H + (I - P / 2) D U S^-1.

That is the Lindblad equation but for (I - P) D (I - P), whose trace shows as a loss. It is the
projection of Le Bris and Rouchon (arXiv:1207.4580) about orbitals that move with no jumps, so that
sigma is never inverted. Any a gives the same rho, and the diagonal of U^H M U the longest steps.

Before a step, U gains the directions into which the jumps would put too much weight. After it, rho
is diagonalised in the span of U and A, and its negative and least eigenvalues are dropped.
"""

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import identity, product, squared_norm
from torchpt.core.batch import per_member
from torchpt.core.ranks import aligned, occupied
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.dissipative.generator import Factor, Generator, Moment, add_product, applied
from torchpt.methods.dissipative.passage import HEATING, Due, OpenPassage, Setting, stage_times
from torchpt.methods.dissipative.truncation import NOISE, Natural, Tangent, beyond
from torchpt.methods.explicit.scheme import STAGES, TERMS, scheme
from torchpt.methods.stepper import Outputs
from torchpt.solvers.dense import qr

_DROPPED = 0.1  # of a step's share of the tolerance, for the weight that is dropped after it
_FORESEEN = 0.02  # and for that which the jumps at its start would lose. They lose more later.
_COARSER = 4  # times as much is dropped in a reference run, to show how a mean field amplifies it


class LowRankPassage(OpenPassage):
    """It works in double precision, since the weights that it drops are below single rounding.

    It has `outgrown` its form once the rank of any member is above `most`.
    """

    def __init__(self, setting: Setting, generator: Generator, state: Factors, most: int) -> None:
        super().__init__(setting)
        self.generator, self.dtype, self.most = generator, state.phi.dtype, most
        self.state = self.before = Natural.of(state)
        self.lost = self.lost_before = self.state.weights.new_zeros(len(state.phi))
        self.saved: list[tuple[Tensor, Factors]] = []
        self.lost_by = self.lost.new_zeros(self.orders.count * self.members)
        self.weights = [to_device(self.device, x) for x in (scheme().stages, scheme().errors)]
        self.allow(self.orders.tolerance / self.orders.duration)

    def allow(self, rates: np.ndarray) -> None:
        self.share = to_device(
            self.device, np.concatenate([rates, _COARSER * rates][: self.copies])
        )

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        due, starts, sizes = self.saves.within(starts, sizes), *map(self.tiled, (starts, sizes))
        (times, spans), self.idle = stage_times(starts, sizes, self.device), sizes[:, 0] == 0
        moments = list(self.generator.moments(self.system, times, spans))
        self.before, self.lost_before, errors = self.state, self.lost, []
        for step, saves in enumerate(due):
            own = moments[STAGES * step : STAGES * (step + 1)]
            errors.append(self._step(own, starts[:, step, None], sizes[:, step, None], saves))
        self.outgrown = self.state.weights.shape[-1] > self.most
        return self.worst(torch.cat(errors, 1))

    def _step(
        self, moments: list[Moment], start: np.ndarray, size: np.ndarray, due: Due | None
    ) -> Tensor:
        """Take one step, and give its errors `(2, 1, copies B)`."""
        weights, h = self.state.weights, to_device(self.device, size[:, 0])
        trace = weights.sum(-1)
        scale = self.scale(squared_norm(weights, 2).sqrt(), trace.sum(1))
        budget = (self.share * h * scale)[:, None] / trace.shape[1]
        allowed = (_DROPPED * budget).maximum(NOISE * trace)
        pair = self._enriched(moments, (_FORESEEN * budget).maximum(NOISE * trace))
        rows, gains = self._stages(pair, moments, due is not None)
        flat, (stages, embedded) = torch.view_as_real(rows).flatten(1), self.weights

        def summed(weights: Tensor) -> Tensor:
            sums = weights[..., : STAGES + 1] @ flat[: STAGES + 1]
            return torch.view_as_complex(sums.unflatten(-1, (*pair.shape, 2)))

        end, changes = summed(stages[-1]), summed(embedded)
        tangent = Tangent(end)
        squares = tangent.squares(changes).sum(-1) / scale.square()
        errors = self.errors(squares[None], start, size)
        if due:
            self._collect(due, rows, gains, allowed)
        if self.copies > 1:
            ratios = errors[0, 0] / squares[0].sqrt()
            tangent = Tangent(
                self._pushed(end, changes[0], ratios, errors[0, 0] * scale, moments[-1])
            )
        state, lost, cut = tangent.truncated(allowed, gains @ stages[-1])
        moving = (h > 0).expand(len(cut))
        self.state, self.lost = _chosen(moving, state, self.state), self.lost + moving * lost.sum(1)
        errors[0] += (cut.sum(1) / scale).where(moving, 0)
        return errors

    def _enriched(self, moments: list[Moment], allowed: Tensor) -> Tensor:
        """[U, A] for the present rho. U has empty orbitals too, for what the jumps will add."""
        (orbitals, weights), sources = self.state, []
        roots = orbitals * weights.sqrt()[..., None, :]
        for index, jump in enumerate(self.system.jumps):
            rate = _largest([moment.rates[index] for moment in moments])
            sources.append(applied(jump.operator, roots) * rate**0.5)
        orbitals = torch.cat([orbitals, beyond(orbitals, torch.cat(sources, -1), allowed)], -1)
        halves = self.state.widened(orbitals.shape[-1]).weights[..., None, :] / 2
        return torch.cat([orbitals, orbitals * halves], -1)

    def _stages(self, pair: Tensor, moments: list[Moment], dense: bool) -> tuple[Tensor, Tensor]:
        """The `pair` followed by its slopes times h. One at the end is added for `dense` output.

        With them comes the trace that rho should have, with its own slopes, `(B, K, 14)`.
        """
        rows, stages = pair.new_empty(STAGES + 2, *pair.shape), self.weights[0]
        flat, width = torch.view_as_real(rows).flatten(1), pair.shape[-1] // 2
        gains = self.state.weights.new_zeros(*pair.shape[:2], STAGES + 2)
        rows[0], gains[..., 0] = pair, self.state.weights.sum(-1)
        padding = torch.diag_embed(~occupied(pair[..., :width].mT)).to(pair.dtype)
        centres = None
        for stage, moment in enumerate([*moments, *moments[-1:] * dense]):
            if stage:
                known = stages[stage, : stage + 1] @ flat[: stage + 1]
                pair = torch.view_as_complex(known.view(*pair.shape, 2))
            slope = self.generator.coherent(self.system, moment, pair, self._density(pair))
            if not self.system.hermitian:
                gains[..., stage + 1] = 2 * (slope * pair.roll(width, -1).conj()).real.sum((2, 3))
            slope, inflow = self._jump(pair, moment, padding, slope)
            if centres is None:
                means = torch.linalg.vecdot(pair[..., :width], slope[..., :width], dim=-2)
                centres = torch.cat([-means, means.conj()], -1)[..., None, :]
            torch.addcmul(slope, pair, centres, out=rows[stage + 1])[..., width:].add_(inflow)
        return rows, gains

    def _jump(
        self, pair: Tensor, moment: Moment, padding: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `slope` with the losses -h rate L^H L / 2, and h (I - P / 2) D U S^-1."""
        width, jumped, rates = pair.shape[-1] // 2, [], moment.rates.values()
        for jump, rate in zip(self.system.jumps, rates, strict=True):
            jumped.append(applied(jump.operator, pair))
            slope = add_product(slope, jump.adjoint, jumped[-1], rate / -2)
        orbitals = pair[..., :width]
        stacked = torch.cat([*jumped, orbitals], -1)
        overlaps = product(orbitals.mH, stacked)
        inverse, _ = torch.linalg.inv_ex(overlaps[..., -width:] + padding)
        inside = product(inverse, overlaps[..., :-width])
        each = zip(inside.split(2 * width, -1), rates, strict=True)
        swapped = torch.cat([x.roll(width, -1) * rate for x, rate in each], -1).mH
        return slope, product(stacked, torch.cat([swapped, product(inside, swapped) / -2], -2))

    def _density(self, pair: Tensor) -> Density | None:
        if not self.generator.others:
            return None
        swap = identity(pair.shape[-1], pair).roll(pair.shape[-1] // 2, 0)
        return Density(self.system.space, pair.mT, swap.expand(*pair.shape[:2], -1, -1))

    def _pushed(
        self, pair: Tensor, error: Tensor, ratios: Tensor, sizes: Tensor, moment: Moment
    ) -> Tensor:
        """With the reference runs moved along the members' errors, of `sizes`, and up in energy."""
        own, width, density = slice(self.members), pair.shape[-1] // 2, self._density(pair)
        assert density is not None
        uphill, swapped = (
            applied(self.system.operator(moment.t, density), pair),
            pair.roll(width, -1),
        )
        energy, trace = ((x * swapped.conj()).real.sum((2, 3), True) for x in (uphill, pair))
        uphill = uphill - (energy / trace).nan_to_num(0, 0, 0) * pair
        tangent = Tangent(pair)
        factor = HEATING * sizes[own] / tangent.squares(uphill).sum(1).sqrt()[self.members :]
        # The two runs have other orbitals, so the error goes over by the projector between them.
        mine, theirs = pair[..., :width].chunk(2)
        gram = theirs.mH @ theirs + torch.diag_embed(~occupied(theirs.mT))
        duals = theirs @ torch.linalg.inv_ex(gram)[0]
        change = error[own] @ (swapped[own].mH @ duals) + swapped[own] @ (error[own].mH @ duals)
        change = change - theirs @ (duals.mH @ change) / 2
        pushed = pair.clone()
        pushed[self.members :] += per_member(factor.nan_to_num(0, 0), pair) * uphill[self.members :]
        pushed[self.members :, ..., width:] += (
            per_member(ratios[own].nan_to_num(0, 0), mine) * change
        )
        return pushed

    def _collect(self, due: Due, rows: Tensor, gains: Tensor, allowed: Tensor) -> None:
        """Interpolate and truncate the outputs that are `due` in the step that has just ended."""
        weights = due.weights.new_zeros(self.members, len(due.weights), len(rows))
        weights[..., TERMS] = due.weights.permute(2, 0, 1)
        used = self.orders.count * self.members > due.places.T
        for member in used.any(1).nonzero()[:, 0].tolist():
            own, places = weights[member, used[member]], due.places[used[member], member]
            pairs = own @ torch.view_as_real(rows[:, member]).flatten(1)
            tangent = Tangent(torch.view_as_complex(pairs.unflatten(1, (*rows.shape[2:], 2))))
            state, lost, _ = tangent.truncated(allowed[member], own @ gains[member].T)
            self.saved.append((places, state.factors(self.dtype)))
            self.lost_by[places] = self.lost[member] + lost.sum(1)

    def settle(self, kept: np.ndarray) -> None:
        self.saves.keep(kept)
        if not (stay := self.tiled(kept) | self.idle).all():
            mask = to_device(self.device, np.broadcast_to(stay, len(self.lost)))
            self.state = _chosen(mask, self.state, self.before)
            self.lost = self.lost.where(mask, self.lost_before)

    def discarded(self) -> tuple[np.ndarray, np.ndarray]:
        shares = (
            x / self.trace[: self.members].clamp(min=1e-300)
            for x in (self.lost_by.view(-1, self.members), self.lost[: self.members])
        )
        return next(shares).numpy(force=True), next(shares).numpy(force=True)

    def ends(self, clock: np.ndarray) -> list[Factors]:
        parts = (x.chunk(self.copies) for x in self.state)
        return [Natural(*x).factors(self.dtype) for x in zip(*parts, strict=True)]

    def apart(self, ends: list[Factors]) -> np.ndarray:
        (mine, theirs), weights = self.state.orbitals.chunk(2), self.state.weights
        _, triangle = qr(torch.cat([mine, theirs], -1))
        signed = torch.cat([weights[: self.members], -weights[self.members :]], -1)
        distance = squared_norm((triangle * signed[..., None, :]) @ triangle.mH, 3).sqrt()
        scale = self.scale(squared_norm(weights, 2).sqrt(), weights.sum((1, 2)))
        return (distance / scale[: self.members]).numpy(force=True)

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        count, (end, *saved) = passed.max(), aligned([end, *(x for _, x in self.saved)])
        used = to_device(self.device, np.arange(self.orders.count)[:, None] < passed)
        used = used.expand(-1, self.members).flatten()
        parts = {name: x.repeat(count, 1, 1, 1) for name, x in end.named().items()}
        for (places, _), state in zip(self.saved, saved, strict=True):
            for name, x in state.named().items():
                parts[name][places[used[places]]] = x[used[places]]
        return Outputs(**{k: x.unflatten(0, (count, self.members)) for k, x in parts.items()})


def _largest(rates: list[Factor]) -> Factor:
    """The largest of one rate's values, and at least zero."""
    if isinstance(rates[0], Tensor):
        return torch.stack(rates).real.amax(0).clamp(min=0)
    return max(0.0, *rates)


def _chosen(mask: Tensor, one: Natural, other: Natural) -> Natural:
    """`one` for the members in the `mask`, and the `other` for the rest."""
    if mask.all():
        return one
    rank = max(x.weights.shape[-1] for x in (one, other))
    pairs = zip(one.widened(rank), other.widened(rank), strict=True)
    return Natural(*(x.where(per_member(mask, x), y) for x, y in pairs))
