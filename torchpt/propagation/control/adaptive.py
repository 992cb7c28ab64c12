"""Adaptive steps. Each member has its own clock, and keeps or repeats one block at a time."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import squared_norm
from torchpt.core.batch import take
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity
from torchpt.methods.block import search_rows, to_device
from torchpt.methods.stepper import Stepper, StepState
from torchpt.propagation.control import orthonormality
from torchpt.propagation.control.controller import ErrorBudget
from torchpt.propagation.control.estimates import Attempt, estimate_for
from torchpt.propagation.control.fixed import AcceptedSteps, Controller, KickInterval, Progress
from torchpt.propagation.control.guided import GuidedCompanion
from torchpt.propagation.control.schedule import Proposal, Schedule
from torchpt.propagation.recording.stats import MemberStats, Status

# The distance of two states is at most about 1, so a large one says nothing of its cause. A shadow
# is kept this close, whatever the tolerance.
_FARTHEST_SHADOW = 0.03
_EXACT = 5  # a factor on the step from which the steps count as exact
_SECTION = (
    *("tolerance", "clock", "error", "peak", "inherited"),
    *("window", "count", "good", "wait", "patience"),
)


class AdaptiveSteps(Controller):
    """Keeps the estimate of each member's relative error below its `tolerance`.

    Attributes, each on the host and `(B,)`:
        clock: The member's time.
        window, count: The size and the number of the windows that it will try next.
        good: The last window that it kept, or zero.
        wait, patience: The blocks until it may try longer windows, and the last such number.
        error, peak: Its estimate now, and the largest so far.
        inherited: The error that it had before this controller took it over.
    """

    def __init__(
        self,
        stepper: Stepper,
        state: Factors,
        stats: MemberStats,
        saves: np.ndarray,
        most_saves: int,
        tolerance: np.ndarray,
        max_step: float | None,
        activity: Activity,
    ) -> None:
        estimate = GuidedCompanion() if stepper.interpolates else estimate_for(stepper, state)
        self.estimate = estimate
        super().__init__(self.started(stepper, state), stats, saves, most_saves)
        members, self.duration = len(state.phi), max(saves[-1] - saves[0], 1e-300)
        longest = estimate.split * (max_step or self.duration)
        self.schedule = Schedule(
            saves, activity, stepper, estimate.split, estimate.reach, longest, most_saves
        )
        self.most_windows = max(stepper.most_steps(state) // estimate.split, 1)
        self.rounding = 4 * torch.finfo(state.phi.dtype).eps / estimate.gain(stepper) ** 0.5
        self.norm = np.maximum(
            squared_norm(state.sigma, 3).sqrt().double().numpy(force=True), 1e-300
        )
        tolerance = np.minimum(tolerance, _FARTHEST_SHADOW / estimate.gain(stepper))
        self.tolerance = np.broadcast_to(tolerance, members).copy()
        self.clock = np.full(members, saves[0])
        self.error, self.peak, self.inherited, self.good, self.wait = np.zeros((5, members))
        self.patience = np.ones(members)
        self.window, self.count = np.full(members, self.duration / 4), np.ones(members, int)
        step = stepper.first_step(
            (saves[0], saves[-1]), to_device(state.phi.device, self.tolerance)
        )
        if step is not None and len(saves) > 1:
            window = np.fmin(estimate.split * step.numpy(force=True), self.duration)
            self.window[:] = self.schedule.on_ladder(window)
            self.count[:] = 1 if stepper.gives_defect else self.most_windows

    def started(self, stepper: Stepper, state: Factors) -> dict[str, StepState]:
        """The trajectory and its shadow, if they start from `state`."""
        return {"point": stepper.enter(state), "shadow": stepper.enter(self.estimate.shadow(state))}

    @property
    def time(self) -> float:
        return float(self.clock.min(where=self.stats.healthy, initial=self.saves[-1]))

    def hold_at_most(self, size: int) -> None:
        super().hold_at_most(size)
        self.schedule.most_saves = self.most_saves

    def errors(self) -> Tensor:
        return to_device(self.stats.status.device, np.hypot(self.error, self.inherited))

    def section(self) -> dict[str, Any]:
        return {name: torch.from_numpy(getattr(self, name)) for name in _SECTION}

    def restore(self, section: Mapping[str, Any]) -> None:
        for name, value in section.items():
            setattr(self, name, value.numpy(force=True).copy())

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        """Members that are a block of save times ahead wait, so that few frames are pending."""
        reach = int(self.saves.searchsorted(self.time, "right")) + self.most_saves
        horizon = min(self.saves[min(reach, len(self.saves)) - 1], interval.stop)
        due = np.flatnonzero(self.stats.healthy & (self.clock < horizon))
        clock, window, count = self.clock[due], self.window[due], self.count[due]
        span = interval.start, interval.stop
        for plan in self.schedule.plans(due, clock, window, count, span, self.state_bytes):
            steps, outputs = self.estimate.split * plan.windows.sizes.shape[1], plan.passed.max()
            for part in self.pieces(interval.stepper, len(plan.members), steps, outputs):
                yield from self._attempt(interval, plan.take(part))

    def _attempt(self, interval: KickInterval, plan: Proposal) -> Iterator[Progress]:
        """Cross one block, judge it, and move on the members that keep it."""
        who, windows, stats, device = (
            plan.members,
            plan.windows,
            self.stats,
            self.stats.status.device,
        )
        _, index = self.index(who)
        stepper, point, shadow = take(
            (interval.stepper, self.points["point"], self.points["shadow"]), index
        )
        passed = np.minimum(plan.passed, interval.saves - plan.first)
        columns = np.minimum(np.arange(passed.max()), passed[:, None] - 1)
        saves = np.where(
            columns < 0, windows.starts[:, :1], self.saves[plan.first[:, None] + columns]
        )
        used, unit = windows.sizes.max(1), self.tolerance[who] * self.norm[who]
        # Iterations may leave this share of the tolerance over the whole run.
        accuracy = to_device(device, 0.3 * unit * used / self.duration)
        attempt = self.estimate.attempt(stepper, windows, saves, point, shadow, accuracy)
        errors = _errors(attempt) / self.norm[who]

        def own_error() -> np.ndarray:
            own = attempt.own
            if own is None:
                own, again = self.estimate.own_error(stepper, windows, point, attempt, accuracy)
                stats.advanced(index, stepper, windows, again)
            return own.numpy(force=True) / unit

        with np.errstate(all="ignore"):
            kept, factor = self._judge(plan, stepper, errors, attempt.own is not None, own_error)
        for block, result in attempt.work:
            stats.advanced(index, stepper, block, result)
        report = attempt.work[0][1].report
        if (
            report is not None
            and (wanted := stepper.iterations(unit * used / self.duration)) is not None
        ):
            pace = (
                wanted * windows.counts / np.maximum(report.iterations.numpy(force=True), 1)
            ) ** 0.6
            factor = np.where(
                pace < 0.87, np.minimum(factor, pace), np.minimum(factor, np.maximum(pace, 1))
            )
        # Only if Tr sigma^2 falls short of the number of orbitals can one of them be nearly empty.
        mixed = self.norm[who].min() ** 2 < point.state.phi.shape[1:3].numel() - 0.9
        if mixed and stepper.system.hermitian and not stepper.unitary:
            share = (plan.end - self.clock[who]) / self.duration
            states = point.state, attempt.end.state
            kept, factor = orthonormality.limited(kept, factor, *states, share, stepper.order)
        self._resize(plan, kept, factor)
        if not kept.all():
            stats.count("rejected", index, to_device(device, ~kept))
            self._give_up(plan, index, kept, errors)
        if not kept.any():
            return
        estimates = self._at_saves(who, attempt, errors)
        if stepper.truncation:
            estimates += (
                stepper.truncation
                * (saves.T - self.saves[0])
                / stepper.system.epsilon.numpy(force=True)
            )
        block, outputs, first, end = attempt.steps, attempt.outputs, plan.first, plan.end
        ends = attempt.end, attempt.shadow
        if not kept.all():
            keep = to_device(device, np.flatnonzero(kept))
            ends, report, accuracy = take((ends, report, accuracy), keep)
            block, outputs = block.take(kept), outputs.of_members(keep)
            first, passed, end = (x if len(x) == 1 else x[kept] for x in (first, passed, end))
            who, errors, estimates = who[kept], errors[:, kept], estimates[:, kept]
        members, index = self.index(who)
        self.store("point", index, ends[0])
        self.store("shadow", index, ends[1])
        self.clock[who], self.error[who] = end, errors[-1]
        self.peak[who] = np.maximum(self.peak[who], errors.max(0))
        stats.count("steps", index, to_device(device, block.counts))
        if report is not None:
            stats.residual(index, report.residual)
        yield (
            AcceptedSteps(members, block, first, passed, accuracy),
            outputs,
            to_device(device, estimates),
        )

    def _judge(
        self,
        plan: Proposal,
        stepper: Stepper,
        errors: np.ndarray,
        free: bool,
        own_error: Callable[[], np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which members keep the block, and the factor on each one's window."""
        who, tolerance = plan.members, self.tolerance[plan.members]
        before, squares = (self.error[who] / tolerance) ** 2, (errors / tolerance) ** 2
        budget = ErrorBudget(
            (self.peak[who] / tolerance) ** 2,
            (self.clock[who] - self.saves[0]) / self.duration,
            (plan.end - self.clock[who]) / self.duration,
            self.rounding * plan.windows.counts**0.5 / tolerance,
        )
        worst = squares.max(0)
        spent = np.maximum(worst - budget.peak, 0)
        moved = np.maximum(worst - before, before - squares[-1])
        factor = budget.following(spent, moved, stepper.order)
        # A mean field lets old errors grow by themselves, and no shorter step would stop that.
        shortened = (factor < 1) & (not stepper.interpolates)  # or asking would cost too much
        doubted = (
            stepper.system.nonlinear & np.isfinite(worst) & (shortened | (spent > budget.room))
        )
        if free or doubted.any():
            own = own_error()
            most = own * (own + 2 * np.minimum(before, 1) ** 0.5)
            known = (free | doubted) & np.isfinite(worst)
            spent, moved = (np.where(known, np.minimum(x, most), x) for x in (spent, moved))
            factor = budget.following(spent, np.where(free, most, moved), stepper.order)
        if stepper.interpolates:
            factor = np.minimum(factor, budget.steady(spent, stepper.order))
        kept = spent <= budget.room
        return kept, np.where(kept, factor, budget.shorter(spent, stepper.order))

    def _resize(self, plan: Proposal, kept: np.ndarray, factor: np.ndarray) -> None:
        """Choose each member's next windows. Blocks grow while they are kept.

        An error that has stopped growing hides how much a longer step would add. If one is tried
        and fails, the last good step returns, and the next try waits twice as long as this one did.
        """
        who, used = plan.members, plan.windows.sizes.max(1)
        window, good, wait = self.window[who], self.good[who], self.wait[who]
        too_bold = ~kept & (used > 1.05 * good) & (good > 0)
        self.patience[who] *= 1 + too_bold
        self.wait[who] = np.where(too_bold, self.patience[who], np.maximum(wait - kept, 0))
        self.good[who] = np.where(kept, used, good * too_bold)
        # Steps that add no error at all, as between pulses, need not wait.
        factor = np.where(
            factor > _EXACT, np.minimum(factor, 8), np.minimum(factor, np.where(wait > 0, 1, 2))
        )
        proposed = self.schedule.on_ladder(factor * used)
        proposed = np.where(too_bold, np.minimum(good, 0.85 * used), proposed)
        # A window that was cut short to land on a time says little against the longer one.
        self.window[who] = np.where(factor >= 1, np.maximum(proposed, window), proposed)
        lost = np.where(too_bold, self.count[who], plan.windows.counts // 2)
        count = np.where(kept, self.count[who] * np.where(factor < 1.2, 4, 2), lost)
        count = np.where((factor > 2) & (used > window / 2), plan.windows.counts // 2, count)
        self.count[who] = np.clip(count, 1, self.most_windows)

    def _give_up(
        self, plan: Proposal, index: Tensor | slice | None, kept: np.ndarray, errors: np.ndarray
    ) -> None:
        """Fail the members whose window has shrunk to the rounding of their clock."""
        stuck = ~kept & (self.window[plan.members] < 4 * self.schedule.slack)
        if stuck.any():
            device = self.stats.status.device
            time, broken = to_device(device, self.clock[plan.members]), np.isnan(errors).any(0)
            self.stats.fail(index, to_device(device, stuck & broken), Status.NOT_FINITE, time=time)
            self.stats.fail(index, to_device(device, stuck), Status.STEP_TOO_SMALL, time=time)
            self.stats.settle()

    def _at_saves(self, who: np.ndarray, attempt: Attempt, errors: np.ndarray) -> np.ndarray:
        """For each output, `(Q, B)`, its own check, or else the larger of the two around it."""
        steps, checks = attempt.steps, self.estimate.split * attempt.checks
        places = steps.nodes + 0.5 * (steps.lags > 0)
        after = np.minimum(search_rows(checks.astype(float), places - 0.25), checks.shape[1] - 1)
        before = after + (np.take_along_axis(checks, after, 1) == places)
        series = np.concatenate([self.error[None, who], errors])
        around = (np.take_along_axis(series, x.T, 0) for x in (before, after + 1))
        return np.hypot(np.maximum(*around), self.inherited[who])


def _errors(attempt: Attempt) -> np.ndarray:
    """The errors `(C, B)` on the host. A step whose solver has failed makes them infinite."""
    errors = attempt.errors
    for _, result in attempt.work:
        if (report := result.report) is not None:
            errors = errors.masked_fill(~report.converged & report.residual.isfinite(), torch.inf)
    return errors.numpy(force=True)
