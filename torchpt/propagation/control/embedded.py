"""Adaptive steps of a scheme that finds its own errors, and is judged every few steps.

All members of a block take their own steps in the same operations. The block is recorded once.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import squared_norm
from torchpt.core.batch import take
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity
from torchpt.methods.block import Steps, search_rows, to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.stepper import EmbeddedStepper
from torchpt.methods.stepper import Outputs, Stepper, StepState
from torchpt.propagation.control.budget import BudgetController, BudgetState
from torchpt.propagation.control.driver import (
    REFERENCE,
    AcceptedSteps,
    KickInterval,
    OwnClocks,
    Progress,
)
from torchpt.propagation.control.schedule import StepLimits, rows_of
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import MemberStats

_RUNGS = 16  # step sizes in an octave. Rounding to them keeps the steps the same in any batch.
_MARGIN = 3.0  # for a mean field's amplification, until a run has shown that it needs more
_LOST = 0.03  # the error that an orbital may gather even if it is empty, to stay orthonormal
_JUDGING_BYTES = 1 << 17  # of states, whose step takes as long as it takes to judge some steps
_MOST_ROUNDS = 64  # of judging in a block, so that callbacks are reached if the steps collapse
_REPEATS = 2  # of a first block whose errors a mean field has amplified too much


class EmbeddedSteps(OwnClocks[BudgetState]):
    """Keeps the sum of each member's errors below its `tolerance`.

    With a mean field, a reference run shows whether the errors grow by themselves.
    """

    def __init__(
        self,
        stepper: EmbeddedStepper,
        state: Factors,
        stats: MemberStats,
        saves: np.ndarray,
        tolerance: np.ndarray,
        max_step: float | None,
        activity: Activity,
    ) -> None:
        super().__init__(stepper, state, stats, saves, BudgetState)
        self.limits = StepLimits(saves, activity, stepper.samples)
        stable = np.fmin(stepper.stable_step.numpy(force=True), max_step or self.duration)
        self.longest, self.most_steps = stable, stepper.most_steps(state)
        most = min(max(32 * _JUDGING_BYTES // self.state_bytes, 1), 128)
        self.controller = BudgetController(
            order=stepper.order,
            span=(saves[0], self.duration),
            rounding=torch.finfo(state.phi.dtype).eps / 4,
            counts=(min(max(most // 8, 2), 12, most), most),
            inside=0.5 if len(saves) > 2 else np.inf,
        )
        own, nonlinear = self.state, stepper.system.nonlinear
        own.tolerance[:], own.margin[:] = tolerance, _MARGIN if nonlinear else 1
        aim = to_device(state.phi.device, own.tolerance / own.margin)
        first = stepper.first_step((saves[0], saves[0] + self.duration), aim).numpy(force=True)
        own.step[:], own.ceiling[:] = np.fmin(first, self.duration / 4), self.duration
        own.level[:] = np.inf
        own.count[:] = -(-self.controller.counts[0] // 3)

    def started(self, stepper: Stepper, state: Factors) -> dict[str, StepState]:
        return dict.fromkeys(["point", *[REFERENCE] * stepper.system.nonlinear], StepState(state))

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        due = self.due(interval)
        clock, step = self.state.clock[due], np.minimum(self.state.step, self.longest)[due]
        first = self.saves.searchsorted(
            clock + self.limits.slack * (clock > interval.start), "right"
        )
        # Blocks end on halves, quarters and so on of the run, so that members tend to share them.
        share = np.exp2(np.ceil(np.log2(np.minimum(self.most_steps * step / self.duration, 1))))
        end = np.floor((clock - self.saves[0]) / (share * self.duration) + 1.25) * share
        last = self.saves[np.minimum(first + self.most_saves, len(self.saves)) - 1]
        last, end = np.minimum(last, interval.stop), self.saves[0] + end * self.duration
        end = np.where(end < last - step, end, last)
        saves = self.saves[None, : interval.saves]
        count = max(int((search_rows(saves, end + self.limits.slack) - first).max()), 0)
        for part in self.pieces(interval.stepper, len(due), self.most_steps, -(-count // 3)):
            yield from self._block(
                interval.stepper, due[part], end[part], saves, first[part], count
            )

    def _block(
        self,
        stepper: Stepper,
        who: np.ndarray,
        end: np.ndarray,
        saves: np.ndarray,
        first: np.ndarray,
        count: int,
    ) -> Iterator[Progress]:
        """Take the members `who` to `end`, past `count` `saves` at most from number `first` on."""
        assert isinstance(stepper, EmbeddedStepper)
        (members, index), before = self.index(who), BudgetState(*self.table[:, who])
        stepper, points = take((stepper, self.points), index)
        states, norm = [x.state for x in points.values()], self.norm[who]
        start, end, first = (_shared(x) for x in (before.clock, end, first))
        sigma, device = states[0].sigma, states[0].phi.device
        least = to_device(device, before.tolerance * norm / _LOST)[:, None, None] ** 2
        weights = squared_norm(sigma, 1).maximum(
            least / stepper.system.space.orbitals(sigma.shape[-1])
        )
        weights = 2 * weights / to_device(device, norm**2)[:, None, None]
        for repeats in range(_REPEATS, -1, -1):
            march = stepper.march(states, (start, end))
            dense = DenseOutput(saves, first, count, states[0].phi, self.limits.slack)
            after, steps, inside = self._march(march, who, before, end, weights, dense)
            turned = march.orbitals * march.turns(_shared(after.clock - start)[:, None])[0]
            ends = [Factors(phi, sigma) for phi in turned.contiguous().chunk(len(states))]
            error = after.spent
            if len(ends) > 1:
                error = np.fmax(error, stepper.system.distance(*ends).numpy(force=True) / norm)
            # Only errors of this block can be taken back, so only the first is worth repeating.
            done = (after.clock - self.saves[0]) / self.duration
            excess = error / (after.tolerance * (1 + done) / 2)
            again = (
                (excess > 1) & (before.spent == 0) & (error > after.spent) & self.stats.healthy[who]
            )
            if not (repeats and again.any()):
                break
            margin = np.minimum(
                before.margin * 3 * excess, before.tolerance / self.controller.rounding / 1e3
            )
            before = before._replace(
                margin=np.where(again, np.maximum(margin, before.margin), before.margin)
            )
        self.table[:, who] = np.array(after._replace(error=error))
        for name, state in zip(points, ends, strict=True):
            self.store(name, index, StepState(state))
        self.stats.count("steps", index, to_device(device, steps.counts))
        passed = _shared(dense.reached[:, 0] - first)
        columns = np.minimum(np.arange(passed.max()), passed[:, None] - 1)
        times = np.where(columns < 0, start[:, None], self.saves[first[:, None] + columns])
        values = dense.values[: passed.max()]
        if len(passed) > 1:  # the padding must be states too
            column, row = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = to_device(device, column), to_device(device, row)
            values[column, row] = ends[0].phi[row]
        values.mul_(march.turns(times - start[:, None])[:, : len(who)])
        grown = (times - start[:, None]).T / np.maximum(after.clock - start, 1e-300)
        estimates = np.hypot(
            np.hypot(before.error + grown * (error - before.error), inside), after.inherited
        )
        rows = max(len(first), len(passed), len(steps.sizes))
        first, passed = (
            np.broadcast_to(x, rows) if len(first) != len(passed) else x for x in (first, passed)
        )
        accepted = AcceptedSteps(steps, Passed(members, first, passed), times=times)
        yield accepted, Outputs(values, sigma[None]), to_device(device, estimates)

    def _march(
        self,
        march: March,
        who: np.ndarray,
        state: BudgetState,
        end: np.ndarray,
        weights: Tensor,
        dense: DenseOutput,
    ) -> tuple[BudgetState, Steps, np.ndarray]:
        """Go on to `end`. Give the state there, the steps kept, and the worst error inside one."""
        index, stats, device = self.index(who)[1], self.stats, weights.device
        taken, (tried, rejected, inside) = [], np.zeros((3, len(who)))
        end = np.broadcast_to(end, len(who)).copy()
        for _ in range(_MOST_ROUNDS):
            marks = self._marks(who, state, end)
            starts, sizes = marks[:, :-1], np.diff(marks)
            errors = march.take(starts, sizes, weights, dense)
            with np.errstate(all="ignore"):
                kept, state = self.controller(state, sizes, marks[:, -1], errors)
            moved = sizes[:, 0] > 0
            march.settle(kept | ~moved, np.where(kept, errors[0].sum(0), 0), weights)
            dense.keep(kept)
            taken.append((starts, sizes if kept.all() else sizes * kept[:, None]))
            tried += np.count_nonzero(sizes, 1)
            if len(self.saves) > 2:
                inside = np.where(kept, np.maximum(inside, errors[1].max(0)), inside)
            if (failed := moved & ~kept).any():
                rejected += failed
                stuck = failed & (state.step < 4 * self.limits.slack)
                self.give_up(index, stuck, np.isnan(errors).any((0, 1)), state.clock)
                end = np.where(stuck, state.clock, end)
            if (state.clock >= end).all():
                break
        stats.count("rejected", index, to_device(device, rejected.astype(int)))
        stats.work(
            index, to_device(device, (march.copies * march.stages * tried).astype(int)), None
        )
        return state, _joined(taken), inside

    def _marks(self, who: np.ndarray, state: BudgetState, end: np.ndarray) -> np.ndarray:
        """The clock and the ends of the next steps, `(B or 1, S + 1)`. The last may repeat."""
        limits, clock, count = self.limits, state.clock, state.count
        step = self.duration * np.exp2(
            np.floor(_RUNGS * np.log2(state.step / self.duration) + 0.5) / _RUNGS
        )
        step, end = limits.resolving(who, clock, np.minimum(step, rows_of(self.longest, who)), end)
        # The steps before the end are made equal, so that the last is no sliver.
        left = np.ceil((end - clock) / step - 1e-6)
        step = np.where(left <= count + 2, (end - clock) / np.maximum(left, 1), step)
        count = np.minimum(count, np.maximum(left, end > clock))
        rows = np.stack([clock, step, count, np.where(count >= left, end, clock + count * step)])
        edges = rows_of(limits.edges, who)
        if len(edges) == 1 and (rows == rows[:, :1]).all():
            rows = rows[:, :1]
        clock, step, count, end = rows[..., None]
        numbers = np.arange(count.max() + 1)
        marks = np.where(numbers < count, clock + step * numbers, end)
        if edges.shape[1] > 1:
            ahead = search_rows(edges, clock + limits.slack) + np.arange(
                min(len(numbers), edges.shape[1])
            )
            edges = np.take_along_axis(edges, np.minimum(ahead, edges.shape[1] - 1), 1)
            if (near := edges < end - limits.slack).any():
                marks = np.sort(np.concatenate([marks, np.where(near, edges, end)], 1))
                most = count.astype(int) + 1
                marks = np.minimum(marks, np.take_along_axis(marks, most, 1))[:, : most.max() + 1]
        return marks


def _shared(values: np.ndarray) -> np.ndarray:
    """`values` `(B,)`, or the one that they all are."""
    return values[:1] if (values == values[0]).all() else values


def _joined(taken: list[tuple[np.ndarray, np.ndarray]]) -> Steps:
    """Pairs of starts and sizes as one block, with each member's empty steps moved to its end."""
    rows = max(len(sizes) for _, sizes in taken)
    starts, sizes = (
        np.concatenate([np.broadcast_to(x, (rows, x.shape[1])) for x in each], 1)
        for each in zip(*taken, strict=True)
    )
    order = np.argsort(sizes == 0, 1, kind="stable")[:, : max(np.count_nonzero(sizes, 1).max(), 1)]
    return Steps.of(np.take_along_axis(starts, order, 1), np.take_along_axis(sizes, order, 1))
