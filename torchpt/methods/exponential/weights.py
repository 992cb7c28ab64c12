"""The weights of exponential collocation: integrals of exp(-i z (c - s)) against polynomials."""

import functools
import math

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.methods.block import to_device
from torchpt.solvers.quadrature import GaussLegendre, gauss_legendre


def weights(gauss: GaussLegendre, ends: np.ndarray, z: Tensor) -> tuple[Tensor, Tensor]:
    """exp(-i z c), and the integral over s from 0 to c of exp(-i z (c - s)) l_k(s).

    l_k is the Lagrange polynomial of node k. For `ends` c `(B or 1, C)` and float64 `z`
    `(B or 1, M)`, the shapes are `(B, M, C)` and `(B, M, C, nodes)`. With Legendre polynomials
    P_m on [0, c], it is a sum of the integrals 2 i^m j_m(x) of exp(i x y) P_m(y) over [-1, 1].
    """
    expansion = gauss.to_legendre @ gauss.lagrange(ends[..., None] * gauss.nodes)
    expansion = expansion * ends[..., None, None] * 1j ** (np.arange(gauss.count)[:, None] % 4)
    x = to_device(z.device, ends)[..., None] / 2 * z[:, None]
    pairs = torch.view_as_real(to_device(z.device, expansion)).flatten(-2)
    integrals = torch.view_as_complex((_bessel(gauss, x) @ pairs).unflatten(-1, (-1, 2)))
    turn = phase(-x)
    return turn.square().mT, (turn[..., None] * integrals).transpose(1, 2)


def _bessel(gauss: GaussLegendre, x: Tensor) -> Tensor:
    """The spherical Bessel functions j_m(x) for m below `gauss.count`, on a last axis.

    The upward recurrence is stable for |x| above m. Smaller x take Gauss quadrature.
    """
    far = x.abs() > gauss.count
    if not far.any():
        return _by_quadrature(gauss, x)
    inverse = 1 / x.where(far, math.inf)
    orders = [x.sin() * inverse]
    orders.append((orders[0] - x.cos()) * inverse)
    for m in range(1, gauss.count - 1):
        orders.append(torch.addcmul(-orders[-2], inverse, orders[-1], value=2 * m + 1))
    return torch.stack(orders, -1).index_put((~far,), _by_quadrature(gauss, x[~far]))


def _by_quadrature(gauss: GaussLegendre, x: Tensor) -> Tensor:
    points, table = (to_device(x.device, values) for values in _bessel_rule(gauss.count))
    angles = x[..., None] * points
    pairs = [angles.cos() @ table[:, ::2], angles.sin() @ table[:, 1::2]]
    return torch.stack(pairs, -1).flatten(-2)


@functools.cache
def _bessel_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive half of a rule on [-1, 1] that gives j_m(x) to rounding for x up to `count`."""
    rule, signs = gauss_legendre(2 * count + 8), np.array([1, 1, -1, -1])[np.arange(count) % 4]
    points, weights = 2 * rule.nodes[count + 4 :] - 1, 2 * rule.weights[count + 4 :]
    return points, signs * weights[:, None] * legendre.legvander(points, count - 1)
