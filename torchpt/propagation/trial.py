"""A few steps of a method from the real state, where the drives are strongest.

They tell the factor on that step at which a whole run would just meet the tolerance.
"""

import math

import numpy as np
import torch

from torchpt.core.algebra import squared_norm
from torchpt.core.batch import take
from torchpt.core.probes import irregular_times
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper
from torchpt.propagation.control.embedded import summed_error
from torchpt.propagation.control.estimates import GROWTH, ITERATION_SHARE, Task, estimate_for

_MEMBERS, _ORBITALS, _WINDOWS = 3, 4, 6  # the most that a trial takes
_SHARE = 1 / 32  # of the run, beyond which it takes a single window
_TIMES = 64  # at which the drives are compared


class Trial:
    """It takes a few `members`, and of their `state` a few orbitals if H does not read them.

    `peak` is the time of the strongest drives, between the edges that are next to it.
    """

    @torch.no_grad()
    def __init__(self, problem: InitialProblem, tolerance: float) -> None:
        self.tolerance, self.duration = tolerance, problem.span[1] - problem.span[0]
        count, device = len(problem.state.phi), problem.state.phi.device
        spread = np.linspace(0, count - 1, _MEMBERS).astype(int)
        self.members = to_device(device, spread) if count > _MEMBERS else None
        system, state, activity = take(
            (problem.system, problem.state, problem.activity), self.members
        )
        phi, sigma = state.phi, state.sigma
        if not system.nonlinear and phi.shape[2] > _ORBITALS:
            squares = system.space.per_cell(squared_norm(sigma, 1))
            weights = squares.sum(0).cumsum(0).numpy(force=True)
            shares = weights[-1] * (np.arange(_ORBITALS) + 0.9) / _ORBITALS
            some = to_device(device, np.unique(weights.searchsorted(shares)))
            phi, sigma = phi[:, :, some], sigma[:, :, some][..., some]
        for kick in system.kicks:
            phi = kick(phi)
        self.driven = bool(activity.scale.isfinite().any())
        self.state, (start, stop) = Factors(phi, sigma), problem.span
        middles = (activity.start[0].clamp(start, stop) + activity.stop[0].clamp(start, stop)) / 2
        times = torch.cat([irregular_times(start, stop, _TIMES, device), middles[:_TIMES, None]])
        strength = torch.zeros_like(times[:, 0])
        for envelope in system.envelopes:
            values = envelope(times).abs().nan_to_num(0, 0).sum(1)
            strength += values / values.max().clamp(min=1e-300)
        time, edges = times[strength.argmax()].item(), activity.edges.numpy(force=True)
        before = edges.max(where=edges <= time, initial=start)
        self.peak = before, time, edges.min(where=edges > time, initial=stop)

    def _steps(self, size: float, count: int) -> Steps:
        """Up to `count` steps around the peak, which cross no edge."""
        before, time, after = self.peak
        size = min(size, max(after - before, 1e-9 * self.duration))
        count = int(np.clip(min(after - before, _SHARE * self.duration) / size, 1, count))
        start = min(max(time - count * size / 2, before), after - count * size)
        return Steps.of(start + size * np.arange(count)[None], np.full((1, count), size))

    @torch.no_grad()
    def factor(self, stepper: Stepper, step: float) -> float:
        """That on `step`, by the method's own estimate. It is NaN if the steps fail."""
        if isinstance(stepper, EmbeddedStepper):
            stable = stepper.stable_step.min().item()
            return min(
                self._by_sum(stepper, min(step, stable)) * min(stable / step, 1), stable / step
            )
        longest = stepper.driven_step if self.driven else None
        most = math.inf if longest is None else longest.min().item() / step
        return most if most < 1 else min(self._by_reference(stepper, step), most)

    def _by_sum(self, stepper: EmbeddedStepper, step: float) -> float:
        own, steps = take(stepper, self.members), self._steps(step, 2)
        tolerance, slack = np.array([self.tolerance]), 1e-12 * self.duration
        error = summed_error(own, self.state, steps, tolerance, slack)
        ratio = self.tolerance * steps.sizes.sum() / self.duration / max(error, 1e-300)
        factor = np.nan_to_num(ratio, nan=1) ** (1 / stepper.order) * steps.sizes[0, 0] / step
        return float(np.clip(factor, 0.01, 4))

    def _by_reference(self, stepper: Stepper, step: float) -> float:
        state, stepper = self.state, take(stepper, self.members)
        estimate, norm = estimate_for(stepper, state), stepper.system.space.norm(state.sigma)
        windows = self._steps(estimate.split * step, 1 if stepper.gives_defect else _WINDOWS)
        share, norm = windows.sizes.sum() / self.duration, norm.double().clamp(min=1e-300)
        points = stepper.enter(state), stepper.enter(estimate.reference(state))
        accuracy = ITERATION_SHARE * self.tolerance * share * norm
        attempt = estimate.attempt(Task(stepper, windows, windows.starts[:, :0], *points, accuracy))
        if (report := attempt.work[0][1].report) and not report.converged.all():
            return math.nan
        error = (attempt.errors / norm).max().item() + 1e-300
        return (self.tolerance * share**GROWTH / error) ** (1 / stepper.order)
