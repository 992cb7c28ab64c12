"""The highest frequency of rho under a Lindblad equation, to which explicit steps must keep."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import collapse, per_member
from torchpt.methods.problem import InitialProblem

_POWERS = 6


@torch.no_grad()
def highest_frequency(problem: InitialProblem) -> Tensor:
    """It is `(B or 1,)`, and leaves out the drives and the rates that change.

    It is that of a coherence between the ends of the spectrum of H, or that of the fastest decay.
    """
    system, phi = problem.system, problem.state.phi
    operator = problem.sorted_terms.static + problem.background
    start = probes.chirp(phi.shape[3:], phi)[None, None, None]
    mean = (start.conj() * operator(start)).mean(-1, keepdim=True).real
    end = mean + _dominant(lambda x: operator(x) - mean * x, start)
    width = _dominant(lambda x: operator(x) - end * x, start).abs()
    width = system.space.max(width).double() / system.epsilon
    rated = [
        (per_member(x.rate, phi).to(phi), x) for x in system.jumps if isinstance(x.rate, Tensor)
    ]
    if rated:
        loss = _dominant(lambda v: sum(r * x.adjoint(x.operator(v)) for r, x in rated), start)
        loss = system.space.max(loss).double()
        width = width.hypot(loss / 2).maximum(loss)
    if relaxation := system.relaxation:
        width = width.hypot(relaxation.decay + relaxation.dephasing)
    duration = problem.span[1] - problem.span[0]
    return collapse(width.nan_to_num(0, 0).clamp(min=1 / (duration or 1)))


def _dominant(operator: Callable[[Tensor], Any], vector: Tensor) -> Tensor:
    """About the eigenvalue of largest modulus, by the power method from a `vector`."""
    for _ in range(_POWERS):
        unit = vector / squared_norm(vector, 1).sqrt().clamp(min=1e-30)[..., None]
        vector = operator(unit)
    side = (unit.conj() * vector).sum(-1, keepdim=True).real
    return squared_norm(vector, 1).sqrt()[..., None].copysign(side)
