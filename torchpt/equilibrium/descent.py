"""Mixing that only goes down in free energy, for where Anderson's fails.

Anderson mixing looks for a small V[rho] - V. Near a magnetic transition that leads it to a saddle
point, or to a shoulder of the free energy F where there is no solution at all. But V[rho] - V is
also the gradient of F in rho, so a short enough plain step always lowers F. Such steps are slow
where F is flat, and so they gather momentum as Nesterov's do, until they pass a minimum.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched, map_tensors, per_member
from torchpt.equilibrium.mixing import DAMPING, Iterate, Round, choose

_GAIN = 10  # Anderson mixing takes over once the residual is this far below its peak
_MAX_STEPS = 100
_LEAST_DAMPING = 1e-3  # shorter steps mean that F has a kink, as where cold levels cross


def momentum(steps: Tensor) -> Tensor:
    """The share of its last move that an iteration repeats, after so many `steps` downhill."""
    return steps / (steps + 3)


@dataclass(frozen=True)
class _Point(Batched):
    """An iterate with its V[rho] - V, both bare and screened."""

    iterate: Iterate
    mismatch: Operator
    step: Operator


def descend(settings: Round, start: Iterate, gain: float = _GAIN) -> tuple[Iterate, Tensor]:
    """Go downhill from the field of `start`, and tell which members came near a minimum, `(B,)`."""
    problem, field, known = settings.problem, start.field, start.solution
    solution, _, mismatch, step = settings.respond(field, known, known.residual)
    here, image, peak = _Point(Iterate(field, solution), mismatch, step), field, solution.residual
    damping, steps = torch.full_like(peak, DAMPING), torch.zeros_like(peak)
    for count in range(_MAX_STEPS + 1):
        field, known = here.iterate.field, here.iterate.solution
        peak = peak.maximum(known.residual)
        arrived = known.residual <= settings.target.maximum(peak / gain)
        going = ~arrived & (damping > _LEAST_DAMPING) & known.residual.isfinite()
        if count == _MAX_STEPS or not going.any():
            break
        last, image = image, _moved(field, damping, here.step)
        field = _moved(image, momentum(steps), map_tensors(torch.sub, image, last))
        solution, density, mismatch, step = settings.respond(field, known, known.residual)
        # The slopes of F at both ends of the move. Their mean is the change in F.
        former = problem.density(known)
        first, second = (density.mean(x) - former.mean(x) for x in (here.mismatch, mismatch))
        trial = _Point(Iterate(field, solution), mismatch, step)
        here = choose(going & (first + second <= 0), trial, here)
        downhill = (first + second <= 0) & (second <= 0)
        # A plain step that passes the minimum tells by how much it was too long.
        shorter = (first / (first - second)).nan_to_num(0.0).clamp(0.2, 0.9)
        factor = torch.where(downhill, 1.05, torch.where(steps == 0, shorter, 1))
        damping = torch.where(going, (factor * damping).clamp(max=DAMPING), damping)
        steps = torch.where(going & downhill, steps + 1, 0)
    return here.iterate, arrived


def _moved(field: Operator, share: Tensor, step: Operator) -> Operator:
    return map_tensors(lambda x, y: x + per_member(share, y) * y, field, step)
