"""Auto's choice of a method, by a few steps of each from the real state.

The general method is the one to beat. A rival's work for a step is counted, which gives the step at
which it would be enough cheaper. It then takes a few steps of that size, where the drives are
strongest, and wins only if their errors would meet the tolerance. So a loser costs one short trial.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import squared_norm
from torchpt.core.batch import take, tensors
from torchpt.core.probes import irregular_times
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.costs import BLOCK, Sizes, Work
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.stepper import EmbeddedStepper
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper
from torchpt.propagation.control.estimates import Task, estimate_for

_MARGIN = 1.25  # by which a rival must be cheaper, since the counts are no better than that
_AFFORDABLE = 0.15  # the share of the best work so far that a rival's set-up and trial may take
_MEMBERS, _ORBITALS, _WINDOWS = 3, 4, 6  # the most that a trial takes
# An error grows as this power of the time: between 1/2 if the steps' errors are unrelated, and 1
# if they all add up.
_GROWTH = 0.75
_GRAPH_CALLS = (
    6  # A gradient repeats the general steps without buffers, in so many times the calls.
)


def choose(general: Method, rivals: Sequence[Method], problem: InitialProblem) -> Method:
    """The method that is expected to take the least work. All have the same tolerance."""
    if not rivals or problem.span[1] == problem.span[0]:
        return general
    return _Trials(general, problem).best(rivals)


@dataclass(frozen=True)
class _Sample:
    """A few `members`, and their `state` with a few of its orbitals if H does not read them."""

    members: Tensor | None
    state: Factors

    @classmethod
    def of(cls, problem: InitialProblem) -> "_Sample":
        count, device = len(problem.state.phi), problem.state.phi.device
        spread = np.linspace(0, count - 1, _MEMBERS).astype(int)
        members = to_device(device, spread) if count > _MEMBERS else None
        state = take(problem.state, members)
        phi, sigma = state.phi, state.sigma
        if not problem.system.nonlinear and phi.shape[2] > _ORBITALS:
            weights = squared_norm(sigma, 1).sum((0, 1)).cumsum(0).numpy(force=True)
            shares = weights[-1] * (np.arange(_ORBITALS) + 0.9) / _ORBITALS
            some = to_device(device, np.unique(weights.searchsorted(shares)))
            phi, sigma = phi[:, :, some], sigma[:, :, some][..., some]
        for kick in take(problem.system.kicks, members):
            phi = kick(phi)
        return cls(members, Factors(phi, sigma))


class _Trials:
    """`work` is that of the best method so far, for the whole run."""

    def __init__(self, general: Method, problem: InitialProblem) -> None:
        assert general.tolerance is not None
        self.general, self.problem, self.tolerance = general, problem, general.tolerance
        self.sizes, self.duration = Sizes(problem), problem.span[1] - problem.span[0]
        start, stop, scale, edges = (x.numpy(force=True) for x in vars(problem.activity).values())
        lengths = np.clip(stop, *problem.span) - np.clip(start, *problem.span)
        pieces = np.broadcast_arrays(np.clip(start, *problem.span), lengths * np.isfinite(scale))
        self.driven = _covered(*(x[np.argmax(pieces[1].sum(1))] for x in pieces))
        self.scale = scale.min(where=pieces[1] > 0, initial=math.inf) if scale.size else math.inf
        self.edges = int(((edges > problem.span[0]) & (edges < problem.span[1])).sum(1).max())
        self.longest = min(general.max_step or math.inf, self.duration)

    def best(self, rivals: Sequence[Method]) -> Method:
        floor = self.general._prepared(self.problem)
        assert isinstance(floor, EmbeddedStepper)
        own, best = floor.work(self.sizes), self.general
        if self.problem.differentiable and any(
            x.requires_grad for x in tensors((self.problem.system, self.problem.state))
        ):
            own = replace(own, calls=_GRAPH_CALLS * own.calls)
        tolerance = floor.radius.new_tensor(self.tolerance)
        stable = min(floor.stable_step.min().item(), floor.samples * self.scale, self.longest)
        step = min(floor.first_step(self.problem.span, tolerance).min().item(), stable)
        self.work = self._total(own, step)
        hopeful = [(x, work) for x in rivals if self._is_hopeful(work := x._work(self.sizes), 4)]
        if not hopeful:
            return best
        with torch.no_grad():
            self.sample = _Sample.of(self.problem)
            self.peak = self._peak()
            if step < stable or self.problem.system.envelopes:
                step = min(step * self._general_factor(floor, step), stable)
        self.work = self._total(own, step)
        for index, (method, work) in enumerate(hopeful):
            if self._is_hopeful(work, 1) and self._wins(method, work, hopeful[index + 1 :]):
                best = method
        return best

    def _total(self, work: Work, step: float) -> float:
        """Of the whole run, in steps of that size."""
        steps = (self.driven if work.exact else self.duration) / step + self.edges + 1
        inside = max(self.problem.saves - steps, 0) * work.save
        return (
            work.setup
            + steps * (work.calls + work.arithmetic)
            + inside
            + self.duration * work.per_time
        )

    def _needed(self, work: Work, aim: float) -> float:
        """The step at which the whole run takes the work `aim`, to a few percent."""
        steps = self.longest * 2.0 ** -np.arange(0, 30, 1 / 16)
        low, high = 0, len(steps)
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (middle + 1, high) if self._total(work, steps[middle]) <= aim else (low, middle)
            )
        return steps[low - 1] if low else math.inf

    def _is_hopeful(self, work: Work, doubt: float) -> bool:
        """Whether a step that the drives allow could win, if the best work is `doubt` times more."""
        trial = work.setup + BLOCK + 3 * _WINDOWS * work.calls
        needed = self._needed(work, doubt * self.work / _MARGIN)
        return trial < _AFFORDABLE * doubt * self.work and needed <= min(
            work.samples * self.scale, self.longest
        )

    def _wins(self, method: Method, work: Work, others: list[tuple[Method, Work]]) -> bool:
        """Try a rival. If it wins, find how cheap it is, as far as the `others` need to know."""
        stepper = take(method._prepared(self.problem), self.sample.members)
        step, won = self._needed(work, self.work / _MARGIN), False
        longest = min(work.samples * self.scale, self.longest)
        for _ in range(4):
            factor = self._factor(stepper, step)
            if not factor >= 1:
                break
            won, self.work = True, self._total(work, min(step * min(factor, 1.5), longest))
            if (
                factor < 1.5
                or step >= longest
                or not any(self._is_hopeful(x, 1) for _, x in others)
            ):
                break
            step = min(step * min(factor, 4), longest)
        return won

    def _peak(self) -> tuple[float, float, float]:
        """A time at which the drives are strong, between the edges that are next to it."""
        (start, stop), device = self.problem.span, self.problem.time.device
        system, activity = take((self.problem.system, self.problem.activity), self.sample.members)
        times = irregular_times(start, stop, 64, device)
        middles = (activity.start[0].clamp(start, stop) + activity.stop[0].clamp(start, stop)) / 2
        times = torch.cat([times, middles[:64, None]])
        strength = torch.zeros_like(times[:, 0])
        for envelope in system.envelopes:
            values = envelope(times).abs().nan_to_num(0, 0).sum(1)
            strength += values / values.max().clamp(min=1e-300)
        time, edges = times[strength.argmax()].item(), activity.edges.numpy(force=True)
        return (
            edges.max(where=edges <= time, initial=start),
            time,
            edges.min(where=edges > time, initial=stop),
        )

    def _steps(self, size: float, count: int) -> Steps:
        """Up to `count` steps around the peak, which cross no edge."""
        before, time, after = self.peak
        size = min(size, max(after - before, 1e-9 * self.duration))
        count = int(np.clip(min((after - before) / size, self.duration / size / 16), 1, count))
        start = min(max(time - count * size / 2, before), after - count * size)
        return Steps.of(start + size * np.arange(count)[None], np.full((1, count), size))

    def _general_factor(self, floor: EmbeddedStepper, step: float) -> float:
        """The factor on `step` at which the errors of the general method add up to the tolerance."""
        state, steps = self.sample.state, self._steps(step, 2)
        weights, length = floor.weights(state.sigma, np.array([self.tolerance])), steps.sizes.sum()
        march = take(floor, self.sample.members).march([state], steps.starts[:, 0])
        nothing = DenseOutput(np.zeros((1, 0)), np.zeros(1, int), 0, state.phi, 0)
        error = march.take(steps.starts, steps.sizes, weights, nothing)[0].sum(0).max()
        ratio = self.tolerance * length / self.duration / max(error, 1e-300)
        return float(np.clip(np.nan_to_num(ratio, nan=1) ** (1 / floor.order), 0.01, 3))

    @torch.no_grad()
    def _factor(self, stepper: Stepper, step: float) -> float:
        """The factor on `step` at which a rival would just meet the tolerance. It may be NaN."""
        state = self.sample.state
        estimate, norm = (
            estimate_for(stepper, state),
            stepper.system.space.norm(state.sigma).double(),
        )
        windows = self._steps(estimate.split * step, 1 if stepper.gives_defect else _WINDOWS)
        share = windows.sizes.sum() / self.duration
        points = stepper.enter(state), stepper.enter(estimate.reference(state))
        accuracy = 0.3 * self.tolerance * share * norm
        attempt = estimate.attempt(Task(stepper, windows, windows.starts[:, :0], *points, accuracy))
        if (report := attempt.work[0][1].report) and not report.converged.all():
            return math.nan
        error = (attempt.errors / norm.clamp(min=1e-300)).max().item() + 1e-300
        return (self.tolerance * share**_GROWTH / error) ** (1 / stepper.order)


def _covered(starts: np.ndarray, lengths: np.ndarray) -> float:
    """The length of the union of intervals."""
    order = starts.argsort()
    starts, ends = starts[order], np.maximum.accumulate((starts + lengths)[order])
    return float((ends - np.maximum(starts, np.append(starts[:1], ends[:-1]))).sum())
