"""The highest frequency of a problem, from which first steps are guessed."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.hamiltonian.bound import BoundHamiltonian

_POWERS = 6


class Frequencies(NamedTuple):
    """Energies over epsilon, each `(B or 1,)`.

    Attributes:
        radius: The largest distance from an orbital's energy to a level.
        norm: A bound on the levels themselves, to which their rounding is relative.
    """

    radius: Tensor
    norm: Tensor


@torch.no_grad()
def frequencies(
    system: BoundHamiltonian, operator: Operator, phi: Tensor, duration: float
) -> Frequencies:
    """Those of the orbitals `phi` under `operator`.

    A few steps of the power method come within about a tenth of the radius, from below. It is at
    least one over the `duration`.
    """
    space, phi = system.space, system.space.collapse(phi)
    energies = (phi.conj() * operator(phi)).sum(-1, keepdim=True).real
    centre = energies.mean(2, keepdim=True)
    vector = probes.chirp(phi.shape[3:], phi)[None, None, None]
    vector = vector if (mask := space.basis.mask(phi.device)) is None else vector * mask[:, None]
    for _ in range(_POWERS):
        vector = operator(vector) - centre * vector
        length = squared_norm(vector, 1).sqrt()[..., None]
        vector = vector * length.clamp(min=1e-30).reciprocal()
    radius = space.max(length + (energies - centre).abs()).double() / system.epsilon
    radius = radius.nan_to_num(0, 0).clamp(min=1 / (duration or 1))
    offset = space.max(centre.abs()).double() / system.epsilon
    return Frequencies(radius, radius + offset.nan_to_num(0, 0))
