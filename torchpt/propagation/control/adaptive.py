"""Adaptive steps. Each member has its own clock, and keeps or repeats one block at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.invariants import orthogonality
from torchpt.core.batch import take
from torchpt.core.state import Factors
from torchpt.fields.activity import Activity
from torchpt.methods.block import Steps, search_rows, to_device
from torchpt.methods.stepper import Stepper, StepState
from torchpt.propagation.control.controller import ControlState, StepController, Trial
from torchpt.propagation.control.driver import (
    REFERENCE,
    AcceptedSteps,
    KickInterval,
    OwnClocks,
    Progress,
)
from torchpt.propagation.control.estimates import (
    GROWTH,
    ITERATION_SHARE,
    Attempt,
    Task,
    estimate_for,
)
from torchpt.propagation.control.schedule import Proposal, Schedule
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import Members, MemberStats

# The distance of two states is at most about 1, so a large one says nothing of its cause. The
# reference run is kept this close, whatever the tolerance.
_FARTHEST_REFERENCE = 0.03
_SAMPLED, _RESAMPLED = 6, 3  # windows that sample a run, and the most times that they do
_FACTORS = 0.1, 4.0  # the range of what they may make of a window
_PLANNED = 1 << 21  # windows that are laid out at once, if each member has edges of its own
_AFTER_KICK = 24  # windows, which are few to lose if they are too long
_BEYOND_FIRST = 2**1.25  # times the first window: five rungs of the ladder
_FIRST_AIM = 0.15  # of the tolerance. It is low, as the first block may be the whole run.


class AdaptiveSteps(OwnClocks[ControlState]):
    """Keeps the estimate of each member's relative error below its `tolerance`.

    The `schedule` lays out a block, the `estimate` takes it, and the `controller` judges it.
    """

    def __init__(
        self,
        stepper: Stepper,
        state: Factors,
        stats: MemberStats,
        saves: np.ndarray,
        tolerance: np.ndarray,
        max_step: float | None,
        activity: Activity,
    ) -> None:
        estimate = self.estimate = estimate_for(stepper, state)
        super().__init__(stepper, state, stats, saves, ControlState)
        gain = estimate.gain(stepper)
        doubted = stepper.system.nonlinear and not stepper.interpolates
        self.origin = self.points["point"].state if doubted else None
        longest = min(max_step or self.duration, stepper.step_limit)
        self.schedule = Schedule(saves, activity, stepper, estimate, longest)
        self.limits = self.schedule
        most_steps = stepper.most_steps(self.space.outline(state))
        self.controller = StepController(
            order=stepper.order,
            span=(saves[0], self.duration),
            rounding=4 * torch.finfo(state.phi.dtype).eps / gain**0.5,
            nonlinear=stepper.system.nonlinear,
            costly=stepper.interpolates,
            most_windows=max(most_steps // estimate.split, 1),
            on_ladder=self.schedule.on_ladder,
            few_windows=4 if stepper.step_bytes else most_steps,
        )
        own = self.state
        own.tolerance[:] = np.minimum(tolerance, _FARTHEST_REFERENCE / gain)
        own.window[:], own.count[:], own.patience[:] = self.duration / 4, 1, 1
        step = stepper.first_step((saves[0], saves[-1]), to_device(state.phi.device, own.tolerance))
        if step is not None and len(saves) > 1:
            window = np.fmin(estimate.split * step.numpy(force=True), self.duration)
            own.window[:] = self.schedule.on_ladder(window)
            if stepper.anywhere:
                self._sample_the_run(stepper)
            own.count[:] = 1 if stepper.gives_defect else self.controller.most_windows
        self.first = own.window.copy()

    def _sample_the_run(self, stepper: Stepper) -> None:
        """Scale each member's window by the error of a few, at times all over the run."""
        own, who = self.state, np.arange(len(self.norm))
        for _ in range(_RESAMPLED):
            factors = np.ones(len(who))
            for part in self.pieces(stepper, len(who), 3 * _SAMPLED, _SAMPLED):
                some, index = who[part], self.index(who[part])[1]
                windows = self.schedule.scattered(some, own.window[some], _SAMPLED)
                points = take((self.points["point"], self.points[REFERENCE]), index)
                unit, saves = own.tolerance[some] * self.norm[some], windows.starts[:, :0]
                accuracy = to_device(self.stats.status.device, unit)
                task = Task(take(stepper, index), windows, saves, *points, accuracy)
                error = self.estimate.attempt(task).errors.amax(0).numpy(force=True) + 1e-300
                share = np.minimum(windows.sizes.sum(1) / self.duration, 1) ** GROWTH
                factor = np.nan_to_num(_FIRST_AIM * unit * share / error, nan=1)
                factors[part] = factor = np.clip(factor ** (1 / stepper.order), *_FACTORS)
                window = factor * np.where(factor < 1, windows.sizes.max(1), own.window[some])
                own.window[some] = self.schedule.on_ladder(np.minimum(window, self.duration))
            # So far off, the order does not tell the error.
            if not len(who := who[factors < 2 * _FACTORS[0]]):
                break

    def started(self, stepper: Stepper, state: Factors) -> dict[str, StepState]:
        reference = self.estimate.reference(state)
        return {"point": stepper.enter(state), REFERENCE: stepper.enter(reference)}

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        if multistep := interval.stepper.multistep:
            self._restrain(interval)
        for whole in self._plans(interval):
            plan = whole.graded(multistep & (self.state.good[whole.members] == 0))
            steps, outputs = self.estimate.split * plan.windows.sizes.shape[1], plan.passed.max()
            for part in self.pieces(interval.stepper, len(plan.members), steps, outputs):
                yield from self._block(interval, plan.take(part))

    def _restrain(self, interval: KickInterval) -> None:
        """Keep a multistep scheme near its first window, and go back to a few of those at a kick.

        Otherwise a state at rest would let its windows grow until they are unstable.
        """
        own, kicked = self.state, self.state.clock == interval.start
        np.minimum(own.window, self.first * np.where(kicked, 1, _BEYOND_FIRST), out=own.window)
        own.count[kicked], own.good[kicked] = np.minimum(own.count[kicked], _AFTER_KICK), 0

    def _plans(self, interval: KickInterval) -> Iterator[Proposal]:
        due = self.due(interval)
        wishes = np.stack([self.state.clock, self.state.window, self.state.count], 1)[due]
        span, self.schedule.most_saves = (interval.start, interval.stop), self.most_saves
        size = len(self.norm) if self.limits.edges.shared else _PLANNED // int(wishes[:, 2].max())
        for some in (slice(first, first + size) for first in range(0, len(due), size)):
            yield from self.schedule.plans(due[some], wishes[some], span, self.state_bytes)

    def step_error(self, stepper: Stepper, member: int, step: Steps, aim: float) -> float:
        points, norm = self.started(stepper, self.state_of(stepper, member)), self.norm[member]
        window = Steps.of(step.starts, self.estimate.split * step.sizes)
        accuracy = to_device(self.stats.status.device, np.array([aim * norm]))
        starts = points["point"], points[REFERENCE]
        task = Task(stepper, window, step.starts[:, :0], *starts, accuracy)
        attempt = self.estimate.attempt(task)
        if any(result.report and not result.report.converged.all() for _, result in attempt.work):
            return np.inf
        return attempt.errors.max().item() / norm

    def _block(self, interval: KickInterval, plan: Proposal) -> Iterator[Progress]:
        """Take one block, have it judged, and move on the members that keep it."""
        who, stats, device = plan.members, self.stats, self.stats.status.device
        passed = np.minimum(plan.passed, interval.saves - plan.first)
        columns = np.minimum(np.arange(passed.max()), passed[:, None] - 1)
        saves = self.saves[plan.first[:, None] + columns]
        saves = np.where(columns < 0, plan.windows.starts[:, :1], saves)
        before, index = ControlState(*self.table[:, who]), self.index(who)[1]
        stepper = take(interval.stepper, index)
        attempt, trial, accuracy = self._try(stepper, plan, saves, before, index)
        kept, after = self.controller(before, trial)
        after = self.update(who, after)
        if not kept.all():
            stats.count("rejected", index, to_device(device, ~kept))
            stuck = ~kept & (after.window < 4 * self.schedule.slack)
            self.give_up(index, stuck, np.isnan(trial.errors).any(0), after.clock)
        if not kept.any():
            return
        estimates = self._at_saves(before, attempt, trial.errors)
        if stepper.truncation:
            elapsed = (saves.T - self.saves[0]) / stepper.system.epsilon.numpy(force=True)
            estimates += stepper.truncation * elapsed
        block, outputs, first = attempt.steps, attempt.outputs, plan.first
        ends, report = (attempt.end, attempt.reference), attempt.work[0][1].report
        if not kept.all():
            keep = to_device(device, np.flatnonzero(kept))
            ends, report, accuracy = take((ends, report, accuracy), keep)
            block, outputs = block.take(kept), outputs.of_members(keep)
            first, passed = (x if len(x) == 1 else x[kept] for x in (first, passed))
            who, estimates = who[kept], estimates[:, kept]
        members, index = self.index(who)
        self.store("point", index, ends[0])
        self.store(REFERENCE, index, ends[1])
        stats.count("steps", index, to_device(device, block.counts))
        if report is not None:
            stats.residual(index, report.residual)
        accepted = AcceptedSteps(block, Passed(members, first, passed), accuracy)
        yield accepted, outputs, to_device(device, estimates)
        self.watch(interval.stepper, who, before.clock[kept], block.counts)

    def _try(
        self, stepper: Stepper, plan: Proposal, saves: np.ndarray, state: ControlState, at: Members
    ) -> tuple[Attempt, Trial, Tensor]:
        """The steps of `plan`, what the controller needs of them, and their accuracy."""
        point, reference = take((self.points["point"], self.points[REFERENCE]), at)
        windows, norm, space = plan.windows, self.norm[plan.members], stepper.system.space
        used, counts, unit = windows.sizes.max(1), windows.counts, state.tolerance * norm
        allowed = unit * used / self.duration
        accuracy = to_device(self.stats.status.device, ITERATION_SHARE * allowed)
        task = Task(stepper, windows, saves, point, reference, accuracy, take(self.origin, at))
        attempt = self.estimate.attempt(task)
        errors, pace, defects = attempt.errors, None, None
        for block, result in attempt.work:
            self.stats.advanced(at, stepper, block, result)
            if (report := result.report) is not None:  # a failed iteration is an infinite error
                errors = errors.masked_fill(~report.converged & report.residual.isfinite(), np.inf)
        report = attempt.work[0][1].report
        if report is not None and (wanted := stepper.iterations(allowed)) is not None:
            pace = wanted * counts / np.maximum(report.iterations.numpy(force=True), 1)
        # Only if Tr sigma^2 falls short of the number of orbitals can one of them be nearly empty.
        mixed = norm.min() ** 2 < space.orbitals(point.state.phi.shape[2]) - 0.9
        if mixed and stepper.system.hermitian and not stepper.unitary:
            after = orthogonality(space, attempt.end.state.phi).numpy(force=True)
            if (after > self.controller.negligible_defect).any():
                defects = orthogonality(space, point.state.phi).numpy(force=True), after

        def own_error() -> np.ndarray:
            own = attempt.own
            if own is None:
                own, work = self.estimate.own_error(task, attempt)
                for block, result in work:
                    self.stats.advanced(at, stepper, block, result)
            return own.numpy(force=True) / unit

        found = errors.numpy(force=True) / norm, own_error, attempt.own is not None, pace, defects
        return attempt, Trial(plan.end, used, counts, *found), accuracy

    def _at_saves(self, state: ControlState, attempt: Attempt, errors: np.ndarray) -> np.ndarray:
        """The error `(Q, B)` of each output: that of a check there, or the larger one around it."""
        steps, checks = attempt.steps, self.estimate.split * attempt.checks
        places = steps.nodes + 0.5 * (steps.lags > 0)
        after = np.minimum(search_rows(checks.astype(float), places - 0.25), checks.shape[1] - 1)
        before = after + (np.take_along_axis(checks, after, 1) == places)
        series = np.concatenate([state.error[None], errors])
        around = (np.take_along_axis(series, x.T, 0) for x in (before, after + 1))
        return np.hypot(np.maximum(*around), state.inherited)
