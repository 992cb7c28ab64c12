"""The states of a dissipative run as users get them: positive, and with orthonormal orbitals."""

from typing import TypeVar

import torch
from torch import Tensor

from torchpt.core import probes, ranks
from torchpt.core.state import Parts
from torchpt.solvers.dense import eigh, qr

P = TypeVar("P", bound=Parts)

SMALL = 64
"""Up to this size only the last state is made positive. Any other may cost more than its steps."""


def positive(states: P, which: Tensor) -> P:
    """With the nearest positive sigma of the same trace, for those `which` `(Q, B)` are whole.

    The true rho is such a matrix, so this can only lessen the error.
    """
    if not ranks.is_whole(states) or not which.any():
        return states
    sigma = states.sigma.clone()
    own = sigma[which]
    weights, vectors = eigh(own.nan_to_num(0, 0, 0))
    falling = weights.flip(-1)
    tails = falling.cumsum(-1) - falling.sum(-1, keepdim=True)
    counts = torch.arange(1, weights.shape[-1] + 1, device=weights.device)
    shift = (tails / counts).amax(-1, keepdim=True)
    change = (vectors * ((weights - shift).clamp(min=0) - weights)[..., None, :]) @ vectors.mH
    sigma[which] = own + (change + change.mH) / 2
    return states.replace(sigma=sigma)


def completed(states: P) -> P:
    """With empty orbitals, orthonormal to the others, in the place of any padding."""
    if (used := ranks.occupied(states.phi)[..., None]).all():
        return states
    phi = states.phi.nan_to_num(0, 0, 0)
    others = probes.phases(phi.shape[-2:], phi) * ~used
    for _ in range(2):
        others = others - (others @ phi.mH) @ phi
    basis, _ = qr((phi + others).mT)
    return states.replace(phi=states.phi.where(used, basis.mT))
