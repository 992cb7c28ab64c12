"""The companion's estimate for a stepper that interpolates. See `estimates`."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.algebra import squared_norm
from torchpt.core.state import Factors, separation
from torchpt.methods.block import Steps
from torchpt.methods.implicit.long_steps import LongSteps, Path
from torchpt.methods.stepper import Stepper, StepState
from torchpt.propagation.control.estimates import Attempt, StepDoubling
from torchpt.solvers.quadrature import gauss_legendre

# The iteration's error in the shadow counts against the budget, though it is not in the result. The
# trajectory's own is seen through the gain of 3 like any other, so that iteration may stop sooner.
_GUIDED = 2.5


class GuidedCompanion(StepDoubling):
    """The shadow crosses one window first, and its polynomial starts all other iterations there.

    The two polynomials are also compared inside the window, where the shadow's is worst. With s
    stages, half the step cuts that error by 2^(s + 1), and half of that factor is trusted.
    """

    def attempt(
        self,
        stepper: Stepper,
        windows: Steps,
        saves: np.ndarray,
        point: StepState,
        shadow: StepState,
        accuracy: Tensor,
    ) -> Attempt:
        assert isinstance(stepper, LongSteps)
        steps, checks = windows.halved().with_times(saves), windows.counts[:, None]
        coarse = stepper.advance(windows, shadow, accuracy)
        assert coarse.report is not None
        if not coarse.report.converged.any():
            errors, work = torch.full_like(accuracy, torch.nan)[None], [(windows, coarse)]
            return Attempt(steps, point, coarse.outputs, shadow, checks, errors, [*work])
        fine = stepper.advance(steps, point, _GUIDED * accuracy, coarse.polynomials[0])
        errors, work = _error(stepper, fine, coarse)[None], [(steps, fine), (windows, coarse)]
        return Attempt(steps, fine.end, fine.outputs, coarse.end, checks, errors, [*work])

    def own_error(
        self, stepper: Stepper, windows: Steps, point: StepState, attempt: Attempt, accuracy: Tensor
    ) -> tuple[Tensor, Path]:
        (_, fine), (_, coarse) = attempt.work
        assert isinstance(stepper, LongSteps)
        assert isinstance(fine, Path)
        assert isinstance(coarse, Path)
        again = stepper.advance(windows, point, accuracy, coarse.polynomials[0])
        return _error(stepper, fine, again), again


def _error(stepper: Stepper, fine: Path, coarse: Path) -> Tensor:
    """The larger of the errors of `fine` at its end and inside, `(B,)`."""
    space, stages = stepper.system.space, stepper.stages
    lag = coarse.polynomials[0].h[:, None] * gauss_legendre(stages).nodes[(stages - 1) // 2]
    inside = _distance(space, *(x.polynomials[0].at(lag).flat() for x in (fine, coarse)))
    at_end = _distance(space, fine.end.state, coarse.end.state)
    return (at_end / stepper.gain).maximum(inside / max(2**stages, stepper.gain))


def _distance(space: Space, one: Factors, other: Factors) -> Tensor:
    """`separation`, whose ratio to the norm of the stored blocks is that on the whole mesh."""
    if space.reduction is None:
        return separation(one, other)
    squares = squared_norm(one.sigma, 2)
    scale = (squares.sum(1) / space.starred(squares).sum(1)).nan_to_num(1)
    weights = space.starred(scale[:, None].expand_as(squares)).sqrt()[..., None, None]
    return separation(*(replace(x, sigma=weights * x.sigma) for x in (one, other)))
