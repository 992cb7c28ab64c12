"""The highest frequency of a problem, from which first steps are guessed."""

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import collapse
from torchpt.methods.problem import InitialProblem

_POWERS = 6


@torch.no_grad()
def spectral_radius(problem: InitialProblem, static: Operator | None = None) -> Tensor:
    """The largest distance `(B or 1,)` from an orbital's energy to a level of H_0, over epsilon.

    A few steps of the power method come within about a tenth of it, from below. It is at least one
    over the duration. `static` takes the place of the static terms.
    """
    system, space, phi = problem.system, problem.system.space, collapse(problem.state.phi)
    operator = (static or collapse(system.static)) + problem.background
    energies = (phi.conj() * operator(phi)).sum(-1, keepdim=True).real
    centre = energies.mean(2, keepdim=True)
    vector = probes.chirp(phi.shape[3:], phi)[None, None, None]
    vector = vector if (mask := space.basis.mask(phi.device)) is None else vector * mask[:, None]
    for _ in range(_POWERS):
        vector = operator(vector) - centre * vector
        length = squared_norm(vector, 1).sqrt()[..., None]
        vector = vector * length.clamp(min=1e-30).reciprocal()
    radius = space.max(length + (energies - centre).abs()).double() / system.epsilon
    return radius.nan_to_num(0, 0).clamp(min=1 / ((problem.span[1] - problem.span[0]) or 1))
