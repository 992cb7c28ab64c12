"""Halves the steps of a replay until its gradient settles, where they may be too long for it.

Adaptive steps are chosen for rho. A gradient is the response to a change, which may excite what
the run does not. Under a drive of zero a stationary state is exact at any step, and its gradient
in that drive is not.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import tensors
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import least_tolerance
from torchpt.fields.waveforms import Integral
from torchpt.hamiltonian.sensitivity import NEAR_ZERO, has_zeros
from torchpt.methods.block import to_device
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper
from torchpt.propagation.gradient.replay import Replay
from torchpt.propagation.result import Result
from torchpt.propagation.setup import RunSetup
from torchpt.propagation.weak_response import drive_sizes
from torchpt.solvers.adjoint import AdjointError

_WEAK = 1e-2
"""A change of rho that is right to the tolerance is right to that over `_WEAK`, relatively. So a
larger one guides the steps, and the gradient of a smaller one is refined as far."""
_TIGHTEST = 1e-8  # the tolerance of adjoint solves, beyond which no gradient is refined
_LOOSEST = 3e-3  # relative change at which a gradient has settled, whatever the tolerance
_EXACT = 1e-4  # of the tolerance. Steps whose error is less were not chosen for their error.
_MOST_HALVINGS, _MOST_STEPS = 16, 1 << 18


@dataclass(frozen=True)
class Refinement:
    """For a run with the `tolerance`, in which rho has `moved` by so much, relatively, `(B,)`."""

    tolerance: float
    moved: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, problem: InitialProblem, stepper: Stepper, result: Result, moved: Tensor
    ) -> "Refinement | None":
        """That for a run that gave `result`, unless its own errors vouch for its gradient."""
        system, tolerance, moved = problem.system, result.method.tolerance, moved.nan_to_num(1.0)
        if tolerance is None or result.error_estimate is None or len(result.times) == 1:
            return None
        if stepper.suits_any_gradient or not problem.has_graph:
            return None
        rounding = max(_EXACT * tolerance, 100 * torch.finfo(system.dtype).eps)
        weak = _WEAK * min(tolerance / _TIGHTEST, 1)
        varied = [x.reshape(len(x), -1) for x in tensors(system) if x.requires_grad and x.numel()]
        exact = result.error_estimate.nan_to_num(0).amax(-1).flatten() < rounding
        faint = (
            to_device(moved.device, np.fmin.reduce(drive_sizes(problem), initial=math.inf)) < weak
        )
        quiet = (moved < weak) | exact | faint
        unguided = (
            (quiet & result.ok.flatten()).any()
            or any(x.abs().amax(1).min() < NEAR_ZERO for x in varied)
            or any(map(has_zeros, system.envelopes))
        )
        return cls(max(tolerance, _TIGHTEST), moved) if unguided else None

    def gradients(self, setup: RunSetup, replay: Replay, leaves: list[Tensor]) -> list[Tensor]:
        """Those in the `leaves` of `replay`, which stand for the graph's tensors in `setup`."""
        loss, before, best, stalls = replay.loss_scales(), None, math.inf, 0
        rounding = least_tolerance(setup.stepper.system.dtype)
        floor = loss * (self.tolerance * self.moved / 10 + rounding)
        for halvings in range(_MOST_HALVINGS + 1):
            replay = replay.halved() if halvings else replay
            last = halvings == _MOST_HALVINGS or (halvings > 1 and replay.tape.steps > _MOST_STEPS)
            try:
                found = replay.gradients(leaves)
            except AdjointError:
                if last:
                    raise
                continue
            now = _in_parameters(setup, found)
            if before is not None:
                if (excess := self._excess(before, now, floor)) <= 1:
                    return found
                # What is left may be the noise of the solvers, as in a gradient that is zero.
                stalls, best = (stalls + 1) * (excess > best / 2), min(best, excess)
                if stalls > 1 and self._excess(before, now, _WEAK * self.tolerance * loss) <= 1:
                    return found
            if last:
                break
            before = now
        cause = (
            f"The gradient had not settled when its steps were {2**halvings:,} times shorter than "
            "those of the run, so it may be inaccurate. Compare it with differences over a batch."
        )
        warnings.warn(AccuracyWarning(cause), stacklevel=2)
        return found

    def _excess(self, before: Sequence[Tensor], now: Sequence[Tensor], floor: Tensor) -> float:
        """The largest change of any member's gradient, over what is allowed. `floor` is `(B,)`."""
        share, worst = min(self.tolerance / _WEAK, _LOOSEST), 0.0
        for old, new in zip(before, now, strict=True):
            change, size = (x.reshape(len(x), -1).norm(dim=1) for x in (new - old, new))
            least = floor if len(new) == len(floor) else floor.norm()
            ratios = change / (share * size + least.to(size))
            worst = max(worst, ratios.nan_to_num(0).max().item())
        return worst


def _in_parameters(setup: RunSetup, gradients: Sequence[Tensor]) -> list[Tensor]:
    """The `gradients` in all tensors of `setup`, as the whole ones in those of H and the observer.

    What is derived from those need not settle alone. A stepper's tables may cancel each other, and
    the terms of the series for a field's integral are far rougher than any change in the field.
    Matrices can change only by Hermitian ones.
    """
    system = setup.stepper.system
    given = {id(x): x for x in tensors((system, setup.observer)) if x.requires_grad and x.numel()}
    for integral in (x for x in system.envelopes if isinstance(x, Integral)):
        series, own = (set(map(id, tensors(x))) for x in (integral.primitive, integral.slope))
        for key in series - own:
            given.pop(key, None)
    every = [x for x in tensors(setup) if x.requires_grad]
    found = torch.autograd.grad(
        every, [*given.values()], gradients, retain_graph=True, allow_unused=True
    )
    used = (x for x in found if x is not None)
    return [(x + x.mH) / 2 if x.ndim == 4 and x.shape[2] == x.shape[3] else x for x in used]
