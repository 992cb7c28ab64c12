"""Adaptive steps, steered by an estimate of the global error.

Each member moves in windows. Its trajectory crosses a window in two steps, and a companion
trajectory crosses it in one. Neither is ever reset to the other, so their distance measures the
error gathered since the start, with all its cancellation and growth. Local estimates cannot see
that, and are blind to fast modes that both step sizes skip.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.core.algebra import combine, overlap, squared_norm
from torchpt.core.batch import Batched, collapse, map_tensors, per_member, put, take
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity
from torchpt.methods.method import Stepper, StepState, advance
from torchpt.propagation.budget import Budget
from torchpt.propagation.control import Controller, Stride
from torchpt.propagation.stats import MemberStats, Status

_STRETCH = 0.15  # how much longer than proposed a window may be, to save one at the end of a leg


def separation(one: Factors, other: Factors) -> Tensor:
    """||rho_1 - rho_2||_F, `(B,)`, for nearby factors, and an upper bound if they have decayed.

    The difference is X Phi^H + Phi X^H about the mean Phi, with X small, so no digits cancel.
    """
    phi = torch.lerp(one.phi, other.phi, 0.5)
    x = combine(one.phi - other.phi, one.sigma)
    if not torch.equal(one.sigma, other.sigma):
        x = x + combine(phi, (one.sigma - other.sigma) / 2)
    inside = overlap(phi, x)
    square = squared_norm(x, 3) + (inside * inside.mT).sum((1, 2, 3)).real
    return (2 * square).abs().sqrt().double()


@dataclass(frozen=True)
class _Trial(Batched):
    """A window crossed by the trajectory and by its companion."""

    point: StepState
    companion: StepState
    error: Tensor
    residual: Tensor


class AdaptiveSteps(Controller):
    """Keeps each member's error estimate below `tolerance` until `end`.

    `clock` is each member's time, `window` its next window, and `peak` its largest `error` so far.
    """

    def __init__(
        self,
        point: StepState,
        ledger: MemberStats,
        tolerance: float,
        max_step: float | None,
        span: tuple[float, float],
        activity: Activity,
    ) -> None:
        super().__init__(point, ledger)
        sigma = point.state.sigma
        self.rounding = 4 * torch.finfo(sigma.dtype).eps
        least = 1e-12 if sigma.dtype == torch.complex128 else 1e-5
        if not least <= tolerance < 1:
            raise ValueError(
                f"tolerance is {tolerance:g}, and {sigma.dtype} allows {least:g} up to 1. "
                "Choose one in that range."
            )
        self.tolerance, self.activity, (first, self.end) = tolerance, activity, span
        self.duration = self.end - first
        self.longest = 2 * (max_step or self.duration)
        self.norm = squared_norm(sigma, 3).sqrt().double().clamp(min=1e-300)
        self.companion = point
        self.clock = torch.full_like(self.norm, first)
        self.window = torch.full_like(self.norm, self.duration / 4)
        self.error: Tensor = torch.zeros_like(self.norm)
        self.peak = torch.zeros_like(self.norm)

    def points(self) -> dict[str, StepState]:
        return {"point": self.point, "companion": self.companion}

    def memory(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("clock", "window", "error", "peak")}

    def advance(self) -> tuple[Stride, bool]:
        ledger = self.ledger
        running = ((self.clock < self.stop) & (ledger.status == Status.OK)).nonzero()[:, 0]
        members = None if len(running) == len(self.clock) else running
        stepper, point, companion = take((self.stepper, self.point, self.companion), members)
        t, proposed, error, peak, norm = take(
            (self.clock, self.window, self.error, self.peak, self.norm), members
        )
        window, arrival = self._window(members, t, proposed)
        accuracy = 0.5 * self.tolerance * norm * window / self.duration
        start, size = collapse((t, window))
        trial = self._cross(stepper, members, start, size, point, companion, accuracy, norm)

        budget = Budget(
            self.tolerance,
            peak,
            (self.end - t) / self.duration,
            window / self.duration,
            self.rounding,
        )
        growth = budget.growth(trial.error)
        suspect = budget.overdrawn(trial.error)
        if stepper.system.nonlinear and suspect.any():
            # Old errors can grow by themselves, and no smaller step would stop that.
            again, report = advance(stepper.sized(size), start, point, accuracy)
            ledger.work(members, stepper.stages, report)
            own = budget.most(separation(trial.point.state, again.state) / (norm * stepper.gain))
            growth = torch.where(suspect & (own < growth), own, growth)
        kept = growth <= budget.allowed
        factor = budget.factor(error, trial.error, growth, stepper.order)

        if not kept.all():
            trial = map_tensors(
                lambda new, old: torch.where(per_member(kept, new), new, old),
                trial,
                _Trial(point, companion, error, torch.zeros_like(error)),
            )
        # A window that was cut short to land on a time says little against the longer one.
        following = torch.where(
            kept & (factor >= 1), proposed.maximum(factor * window), factor * window
        )
        new = trial.point, trial.companion, torch.where(kept, arrival, t), following, trial.error
        old = self.point, self.companion, self.clock, self.window, self.error
        self.point, self.companion, self.clock, self.window, self.error = put(old, members, new)
        self.peak = self.peak.maximum(self.error)
        ledger.count("steps", members, 2 * kept)
        ledger.count("rejected", members, ~kept)
        ledger.residual(members, trial.residual)
        stuck = ~kept & (window < 1e-13 * (self.duration + t.abs()))
        ledger.fail(members, stuck & growth.isnan(), Status.NOT_FINITE, time=t)
        ledger.fail(members, stuck, Status.STEP_TOO_SMALL, time=t)
        ledger.settle()
        self.time = torch.where(ledger.status == Status.OK, self.clock, self.stop).min().item()
        moved = None if kept.all() else kept.nonzero()[:, 0]
        steps = take((start, size / 2, accuracy), moved)
        who = members if moved is None else running[moved]
        return Stride(who, steps[0], steps[1], 0, 2, steps[2]), self.time >= self.stop

    def _window(self, members: Tensor | None, t: Tensor, proposed: Tensor) -> tuple[Tensor, Tensor]:
        """The window from `t` and its end: it skips no pulse, and lands on edges and the stop."""
        activity, now = take(self.activity, members), t[:, None]
        slack = 1e-12 * self.duration
        reach = (activity.start - now).maximum(2 * self.stepper.samples * activity.scale)
        reach = torch.where(activity.stop > now + slack, reach, torch.inf)
        edges = torch.where(
            (activity.edges > now + slack) & (activity.edges < self.stop - slack),
            activity.edges,
            self.stop,
        )
        target = torch.cat([edges, torch.full_like(now, self.stop)], 1).amin(1)
        limit = torch.cat([reach, torch.full_like(now, self.longest)], 1).amin(1)
        left = target - t
        count = (left / proposed - _STRETCH).maximum(left / limit - 1e-6).ceil().clamp(min=1)
        return left / count, torch.where(count == 1, target, t + left / count)

    def _cross(
        self,
        stepper: Stepper,
        members: Tensor | None,
        t: Tensor,
        window: Tensor,
        point: StepState,
        companion: StepState,
        accuracy: Tensor,
        norm: Tensor,
    ) -> _Trial:
        """Cross a window. A step whose solver fails makes the error infinite."""
        half = stepper.sized(window / 2)
        point, first = advance(half, t, point, accuracy)
        point, second = advance(half, t + half.h, point, accuracy)
        companion, whole = advance(stepper.sized(window), t, companion, accuracy)
        error = separation(point.state, companion.state) / (norm * stepper.gain)
        trial = _Trial(point, companion, error, torch.zeros_like(error))
        for report in (first, second, whole):
            self.ledger.work(members, stepper.stages, report)
            if report is not None:
                unsolved = ~report.converged & report.residual.isfinite()
                error = torch.where(unsolved, torch.inf, trial.error)
                trial = replace(
                    trial, error=error, residual=trial.residual.maximum(report.residual)
                )
        return trial
