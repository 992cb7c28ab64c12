"""Adaptive steps of a scheme that finds its own errors, and is judged every few steps.

All members of a block take their own steps in the same operations. The block is recorded once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchpt.core import memory, ranks, threads
from torchpt.core.batch import map_tensors, per_member, take
from torchpt.core.state import Factors
from torchpt.fields.activity import Activity
from torchpt.methods.block import Steps, rows_of, to_device
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.stepper import Stepper, StepState
from torchpt.propagation.control.budget import BudgetController, BudgetState
from torchpt.propagation.control.driver import (
    REFERENCE,
    AcceptedSteps,
    KickInterval,
    OwnClocks,
    Progress,
)
from torchpt.propagation.control.rounds import Rounds
from torchpt.propagation.control.schedule import shared
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import MemberStats

_CENTRED = 24  # steps for which the energies are kept at least, as choosing them costs half a step
_INSIDE = 0.9  # of the tolerance, for a save inside a step. Its error is not passed on.
_MARGIN = 2.0  # for a mean field's amplification, until a run has shown that it needs more
_JUDGING_BYTES = 1 << 17  # of states, whose step takes as long as it takes to judge some steps
_MOST_ROUNDS = 64  # of judging in a block, so that callbacks are reached if the steps collapse


class Block(NamedTuple):
    """The members `who` go to `end`, past at most `count` of the `saves` from number `first` on."""

    who: np.ndarray
    end: np.ndarray
    saves: np.ndarray
    first: np.ndarray
    count: int  # type: ignore[assignment]


class Outcome(NamedTuple):
    """Where a block has arrived, the `steps` that were kept, and the worst error `inside` one."""

    state: BudgetState
    ends: list[Factors]
    steps: Steps
    passage: Passage
    passed: np.ndarray  # The number of save times, `(B or 1,)`.
    inside: np.ndarray
    stuck: np.ndarray  # The members whose steps have collapsed.
    broken: np.ndarray  # Those of them that met NaN.

    def undone(self, who: np.ndarray, state: BudgetState, starts: list[Factors]) -> "Outcome":
        """With the members in the mask `who` back at `state` and `starts`, to try again."""
        mask = to_device(starts[0].phi.device, who)
        pairs = (ranks.aligned(x) for x in zip(starts, self.ends, strict=True))
        ends = [map_tensors(lambda x, y: x.where(per_member(mask, x), y), *x) for x in pairs]
        sizes = self.steps.sizes * ~who[:, None]
        steps = Steps.of(np.broadcast_to(self.steps.starts, sizes.shape).copy(), sizes)
        state = BudgetState(*np.where(who, np.array(state), np.array(self.state)))
        return self._replace(state=state, ends=ends, steps=steps, passed=self.passed * ~who)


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
        outline = self.space.outline(state)
        self.most_steps, size = stepper.most_steps(outline), stepper.judged_bytes(outline)
        most = min(max(32 * _JUDGING_BYTES // size, 1), 128)
        self.controller = BudgetController(
            order=stepper.order,
            span=(saves[0], self.duration),
            rounding=torch.finfo(state.phi.dtype).eps / 4,
            counts=(min(max(_JUDGING_BYTES // 2 // size, 2), 16, most), most),
            inside=_INSIDE if len(saves) > 2 else np.inf,
        )
        self.period, self.scratch = max(_CENTRED // most, 3), memory.Scratch()
        own, nonlinear = self.state, stepper.system.nonlinear
        own.tolerance[:], own.margin[:] = tolerance, _MARGIN if nonlinear else 1
        aim = to_device(state.phi.device, own.tolerance / own.margin)
        span, most_step = (saves[0], saves[0] + self.duration), max_step or self.duration
        self.longest = np.fmin(stepper.longest_step(span, aim).numpy(force=True), most_step)
        self.usual = np.fmin(stepper.first_step(span, aim).numpy(force=True), self.duration / 4)
        self.rounds = Rounds(stepper, saves, activity, self.longest)
        own.step[:], own.ceiling[:], self.limits = self.usual, np.inf, self.rounds.limits
        own.level[:] = np.inf
        own.count[:] = -(-self.controller.counts[0] // 3)

    def started(self, stepper: Stepper, state: Factors) -> dict[str, StepState]:
        return dict.fromkeys(["point", *[REFERENCE] * stepper.system.nonlinear], StepState(state))

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        due, slack, saves = self.due(interval), self.limits.slack, self.saves[: interval.saves]
        clock, step = self.state.clock[due], np.minimum(self.state.step, self.longest)[due]
        first = self.saves.searchsorted(clock + slack * (clock > interval.start), "right")
        # Blocks end on halves, quarters and so on of the run, so that members tend to share them.
        share = np.exp2(np.ceil(np.log2(np.minimum(self.most_steps * step / self.duration, 1))))
        done = np.floor((clock - self.saves[0]) / (share * self.duration) + 1.25) * share
        last = self.saves[np.minimum(first + self.most_saves, len(self.saves)) - 1]
        last, end = np.minimum(last, interval.stop), self.saves[0] + done * self.duration
        end = np.where(end < last - step, end, last)
        count = max(int((saves.searchsorted(end + slack, "right") - first).max()), 0)
        for part in self.pieces(interval.stepper, len(due), self.most_steps, -(-count // 3)):
            block = Block(due[part], shared(end[part]), saves[None], shared(first[part]), count)
            progress, outcome = self._take(interval.stepper, block)
            yield progress
            if outcome.stuck.any():  # only now, so that the saves before its failure are recorded
                failures = outcome.stuck, outcome.broken, outcome.state.clock
                self.give_up(self.index(block.who)[1], *failures)
            self.watch(interval.stepper, block.who, clock[part], outcome.steps.counts)

    def step_error(self, stepper: Stepper, member: int, step: Steps, aim: float) -> float:
        assert isinstance(stepper, EmbeddedStepper)
        state, tolerance = self.state_of(stepper, member), self.state.tolerance[member, None]
        return summed_error(stepper, state, step, tolerance, self.limits.slack, self.duration)

    def _take(self, stepper: Stepper, block: Block) -> tuple[Progress, Outcome]:
        """Take a block, store its end, and give its outputs."""
        assert isinstance(stepper, EmbeddedStepper)
        (members, index), before = self.index(block.who), BudgetState(*self.table[:, block.who])
        stepper, points = take((stepper, self.points), index)
        states = [x.state for x in points.values()]
        with threads.single(stepper.is_tiny(states[0].phi)):
            outcome = self._march(stepper, block, states, before)
        margin = self.controller.margin_needed(before, outcome.state)
        if (again := (margin > before.margin) & ~outcome.stuck).any():
            outcome = outcome.undone(again, before._replace(margin=margin), states)
        after, device = self.update(block.who, outcome.state), states[0].phi.device
        for name, state in zip(points, outcome.ends, strict=True):
            self.store(name, index, StepState(state))
        self.stats.count("steps", index, to_device(device, outcome.steps.counts))
        first, passed = np.broadcast_arrays(block.first, shared(outcome.passed))
        columns = np.minimum(np.arange(passed.max()), passed[:, None] - 1)
        start = shared(before.clock)[:, None]
        times = np.where(columns < 0, start, self.saves[first[:, None] + columns])
        grown = (times - start).T * (
            (after.error - before.error) / (after.clock - start[:, 0] + 1e-300)
        )
        errors = np.sqrt((before.error + grown) ** 2 + (outcome.inside**2 + after.inherited**2))
        accepted = AcceptedSteps(outcome.steps, Passed(members, first, passed), times=times)
        outputs = outcome.passage.outputs(passed, outcome.ends[0])
        return (accepted, outputs, to_device(device, errors)), outcome

    def _march(
        self, stepper: EmbeddedStepper, block: Block, states: list[Factors], state: BudgetState
    ) -> Outcome:
        """Go from `states` to the end of the block."""
        who, index, device = block.who, self.index(block.who)[1], states[0].phi.device
        saves, slack = (block.saves, block.first, block.count), self.limits.slack
        accuracy = state.tolerance, self.norm[who], self.duration
        passage = stepper.passage(
            states, Orders(*saves, slack, *accuracy, self.period, self.scratch)
        )
        end = np.broadcast_to(block.end, len(who))
        taken, (tried, rejected, inside) = [], np.zeros((3, len(who)))
        stuck = broken = np.zeros(len(who), bool)
        for _ in range(_MOST_ROUNDS):
            steps = self.rounds.next(stepper, who, state.clock, state.step, state.count, end)
            starts, sizes = steps.marks[:, :-1], steps.sizes
            passage.allow(self.controller.allowance(state))
            errors = passage.take(starts, sizes)
            with np.errstate(all="ignore"):
                kept, state = self.controller(state, steps, errors, rows_of(self.usual, who))
            failed = (sizes[:, 0] > 0) & ~kept
            passage.settle(kept)
            taken.append((starts, sizes * kept[:, None] if failed.any() else sizes))
            tried += np.count_nonzero(sizes, 1)
            inside = np.where(kept, np.maximum(inside, errors[1].max(0)), inside)
            if failed.any():
                rejected, new = rejected + failed, failed & (state.step < 4 * self.limits.slack)
                stuck, broken = stuck | new, broken | (new & np.isnan(errors).any((0, 1)))
                end = np.where(stuck, state.clock, end)
            if (state.clock >= end).all() or passage.outgrown:
                break
        evaluations = len(states) * stepper.stages * tried
        for name, amount in ("rejected", rejected), ("evaluations", evaluations):
            self.stats.count(name, index, to_device(device, amount.astype(int)))
        ends, error = passage.ends(shared(state.clock)), state.spent
        if len(ends) > 1:
            error = np.fmax(error, passage.apart(ends))
        inside *= len(self.saves) > 2
        state, passed = state._replace(error=error), passage.reached - block.first
        return Outcome(state, ends, _joined(taken), passage, passed, inside, stuck, broken)


def summed_error(
    stepper: EmbeddedStepper,
    state: Factors,
    steps: Steps,
    tolerance: np.ndarray,
    slack: float,
    duration: float = 0,
) -> float:
    """The largest sum of any member's errors in a trial of `steps` from `state`."""
    each = np.broadcast_to(tolerance, len(state.phi))
    nothing = np.zeros((1, 0)), np.zeros(1, int), 0
    orders = Orders(*nothing, slack, each, np.full(1, np.inf), duration or steps.sizes.sum(1).max())
    return float(stepper.passage([state], orders).take(steps.starts, steps.sizes)[0].sum(0).max())


def _joined(taken: list[tuple[np.ndarray, np.ndarray]]) -> Steps:
    """Pairs of starts and sizes as one block, with each member's empty steps moved to its end."""
    rows = max(len(sizes) for _, sizes in taken)
    starts, sizes = (
        np.concatenate([np.broadcast_to(x, (rows, x.shape[1])) for x in each], 1)
        for each in zip(*taken, strict=True)
    )
    order = np.argsort(sizes == 0, 1, kind="stable")[:, : max(np.count_nonzero(sizes, 1).max(), 1)]
    return Steps.of(np.take_along_axis(starts, order, 1), np.take_along_axis(sizes, order, 1))
