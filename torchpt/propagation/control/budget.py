"""The step control of a scheme that finds its own errors: the tolerance is spent evenly in time.

A linear H lets no error grow, so the sum of the errors of all steps bounds that of the run. Each
few steps aim at their share of what is left, so those that take more are paid for by the rest.

Like `StepController`, it is a pure function of host arrays, which are `(B,)`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpt.propagation.control.rounds import Round


class BudgetState(NamedTuple):
    """What each member remembers. Its errors are relative ones of rho.

    Attributes:
        spent: The sum of the errors of its steps.
        error: The estimate now, which is more than `spent` if a mean field has amplified that.
        inherited: The error that it had before this controller took it over.
        margin: The factor by which a mean field may amplify an error of the first steps.
        step, count: The size and the number of the steps that it will try next.
        ceiling: The longest step that it may try, which a rejection lowers for a while.
        level: The logarithm of the last steps' error per unit of time, scaled to one size of step.
    """

    tolerance: np.ndarray
    clock: np.ndarray
    spent: np.ndarray
    error: np.ndarray
    inherited: np.ndarray
    margin: np.ndarray
    step: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    ceiling: np.ndarray
    level: np.ndarray


@dataclass(frozen=True)
class BudgetController:
    """A call gives who keeps the steps, and the next state."""

    order: int
    span: tuple[float, float]  # The start of the run, and its duration.
    rounding: float  # What rounding adds to the estimate of one step.
    counts: tuple[int, int]
    """The fewest steps that are worth judging alone, and the most that are judged at once."""
    inside: float
    """The share of the tolerance for a save inside a step, which adds to the others in squares."""

    budget: float = 0.95  # The share of the tolerance for the sum.
    reserve: float = 0.15
    """The share of the budget that is released only as time passes, so that some is always left."""
    aim: float = 0.8  # Of the steps' share. They are kept up to `excess` times that share.
    excess: float = 5.0
    windfall: float = 0.2
    """The share of what is left that any steps may take, since to repeat them would cost more."""
    factors: tuple[float, float] = (0.6, 2.5)
    """The range of the factor on the step. Over many steps a slight instability gives any error,
    so only one or two steps tell of a smaller factor, down to `least`."""
    least: float = 0.2
    relaxation: float = 1.08  # The factor on the ceiling after steps that are kept.
    stretches: int = 10  # Into at least so many the run is cut, since the right step changes.

    def __call__(
        self, state: BudgetState, steps: Round, errors: np.ndarray, usual: np.ndarray
    ) -> tuple[np.ndarray, BudgetState]:
        """For `steps` with `errors` `(2, S, B)`, at their ends and inside them.

        `usual` `(B or 1,)` is the step that H_0 would allow any state.
        """
        duration, errors = self.span[1], errors / state.tolerance
        sizes, used, end = steps.sizes, steps.used, steps.marks[:, -1]
        length, (ahead, spare, budget) = sizes.sum(1) / duration, self._left(state)
        count = np.count_nonzero(sizes, 1)
        noise, own = self.rounding * count / state.tolerance, errors[0].sum(0)
        share = budget * (spare / ahead + self.reserve) * length + noise
        room = budget * (spare + self.reserve * length) + noise
        room = np.minimum(room, self.excess * share + self.windfall * budget * spare)
        inside = errors[1].max(0) / (self.inside + noise)
        kept = (own <= room) & (inside <= 1) & (count > 0)
        # Errors that have grown since the last steps, at equal size, will go on growing.
        level = np.log(own / length) - self.order * np.log(used / duration)
        growth = np.where(
            kept, np.fmin(np.exp(np.fmax(level - state.level, 0) * 0.7), self.excess), 1
        )
        # The first steps have only their own trend, and the next are more than twice as many.
        rising = (errors[0].max(0) * count / own) ** 2
        growth = np.where(kept & np.isposinf(state.level), np.fmax(rising, 1), growth)
        factor = (np.minimum(self.aim * share, room / 2) / (own * growth)) ** (1 / self.order)
        factor = np.minimum(factor, (0.35 / inside) ** (1 / (self.order - 1)))
        least = np.where(count > 2, self.factors[0], self.least)
        if not kept.all():  # the first step that is too much is not yet the work of an instability
            first = errors[0, (errors[0].cumsum(0) > room).argmax(0), np.arange(len(own))]
            least = np.fmax(least * np.fmin(room / first, 1) ** (1 / self.order), self.least)
        longest = np.where(count > 4, self.factors[1] ** 0.5, self.factors[1])
        factor = np.minimum(np.fmax(factor, least), np.where(kept, longest, 0.9))
        ceiling = np.where(kept, self.relaxation * state.ceiling, factor * used)
        # A step that was cut short to land on a time says little against the longer one.
        step = np.where(factor >= 1, np.maximum(factor * used, state.step), factor * used)
        step = np.minimum(step, ceiling)
        most = np.clip(duration / self.stretches / np.minimum(step, longest * used), *self.counts)
        following = np.where(kept, 3 * state.count, state.count // 2)
        if (short := kept & (2 * step < usual) & (count > 2)).any():
            # What made the steps short may be over. Then to grow them by degrees would take long.
            free = np.minimum(self._by_the_last(sizes, errors[0], share), usual)
            short &= free > 2 * step
            step, ceiling = np.where(short, free, step), np.where(short, np.inf, ceiling)
            following = np.where(short, self.counts[0], following)
        new = state._replace(
            clock=np.where(kept, end, state.clock),
            spent=state.spent + np.where(kept, own, 0) * state.tolerance,
            step=step,
            count=np.floor(np.clip(following, 1, most)),
            ceiling=ceiling,
            level=np.where(kept, level, state.level),
        )
        moved = sizes[:, 0] > 0
        return kept, new if moved.all() else BudgetState(
            *np.where(moved, np.array(new), np.array(state))
        )

    def _left(self, state: BudgetState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The share of the run that is ahead, that of the budget which is spare, and the budget."""
        ahead = 1 - (state.clock - self.span[0]) / self.span[1]
        spare = 1 - self.reserve * ahead - state.spent / state.tolerance / self.budget
        # Early errors have longer to grow.
        return ahead, np.maximum(spare, 0), self.budget / (1 + (state.margin - 1) * ahead)

    def allowance(self, state: BudgetState) -> np.ndarray:
        """The error per unit of time that the next steps may make, up to the even share."""
        ahead, spare, budget = self._left(state)
        share = np.minimum(spare / np.maximum(ahead, 1e-300) + self.reserve, 1)
        return budget * share * state.tolerance / self.span[1]

    def _by_the_last(self, sizes: np.ndarray, errors: np.ndarray, share: np.ndarray) -> np.ndarray:
        """A step that is well within the `share`, if `errors` `(S, B)` stay as the last two are."""
        members = np.arange(len(share))
        last = np.maximum(np.count_nonzero(sizes, 1) - 1, 0)
        error = np.maximum(errors[last, members], errors[last - (last > 0), members])
        size = sizes[members % len(sizes), last]
        return size * (self.aim * share * size / sizes.sum(1) / error) ** (1 / self.order) / 1.5

    def margin_needed(self, before: BudgetState, after: BudgetState) -> np.ndarray:
        """The `margin` with which a block should have been taken, if a mean field overran it.

        Only the block's own errors can be taken back, so only the first of a run is judged. It may
        use half of the tolerance, and the rest as it nears the end. Rounding sets the limit.
        """
        done = (after.clock - self.span[0]) / self.span[1]
        excess = after.error / after.tolerance / (0.5 + done / 2)
        needed = np.minimum(3 * excess * before.margin, before.tolerance / (1e3 * self.rounding))
        overrun = (excess > 1) & (before.spent == 0) & (after.error > after.spent)
        return np.where(overrun, np.maximum(needed, before.margin), before.margin)
