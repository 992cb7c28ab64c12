"""The weights of an exponential multistep scheme for i dc/dt = omega c + R.

R is known at a few past times. Most of it is slow, and a polynomial through those values serves.
But the part of R that turns at omega itself drives c in resonance, and shifts its frequency for
the whole run. So the weights are corrected, by a multiple of the highest divided difference of R,
until they integrate that wave exactly too. The correction fades where the samples cannot tell the
wave from a slow one, which is where Lawson's scheme would resonate.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.methods.block import to_device
from torchpt.methods.exponential.weights import weights
from torchpt.solvers.quadrature import gauss_legendre

_FADING = 1e-2  # The squared difference of a unit wave at which the correction is halved.
_GAUSS = gauss_legendre(6)


def multistep_weights(z: Tensor, nodes: np.ndarray, share: np.ndarray) -> Tensor:
    """The w for which sum_m w_m R(nodes_m) integrates exp(-i z (share - s)) R(s) from 0 to `share`.

    Times are in units of the step, and `z` `(B or 1, M)` is omega times the step. `nodes` are
    `(B or 1, m)` with m up to 6, and NaN for none. `share` is `(B or 1,)`, and w `(B or 1, M, m)`.
    """
    known, moved = np.isfinite(nodes), partial(to_device, z.device)
    pairs = known[:, :, None] & known[:, None] & ~np.eye(nodes.shape[1], dtype=bool)
    divided = known / np.where(pairs, nodes[:, :, None] - nodes[:, None], 1).prod(2)
    factors = np.where(pairs[:, None], _GAUSS.nodes[:, None, None] - nodes[:, None, None], 1)
    lagrange = factors.prod(3) * divided[:, None]
    plain = weights(_GAUSS, share[:, None], z)[1][:, :, 0] @ moved(lagrange + 0j)
    # On fewer than three nodes the correction would cost the exactness for a line.
    divided *= (known.sum(1) > 2)[:, None] / np.linalg.norm(divided, axis=1, keepdims=True)
    difference, end = moved(divided[:, None] + 0j), moved(share[:, None])
    wave = phase(z[..., None] * moved(-np.nan_to_num(nodes)[:, None]))
    seen, missed = (wave @ difference.mT)[..., 0], phase(-z * end, end) - (plain * wave).sum(2)
    correction = missed * seen.conj() / (seen.real.square() + seen.imag.square() + _FADING)
    return torch.addcmul(plain, correction[..., None], difference)
