"""The weights of exponential collocation: integrals of exp(-i z (c - s)) against polynomials."""

import functools
import math

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.methods.block import to_device


class GaussNodes:
    """The `count` Gauss-Legendre `nodes` on [0, 1].

    `to_legendre` takes values on them to the coefficients of Legendre polynomials.
    """

    def __init__(self, count: int) -> None:
        roots, weights = legendre.leggauss(count)
        self.count, self.nodes = count, (roots + 1) / 2
        self.to_legendre = (
            (np.arange(count) + 0.5)[:, None] * legendre.legvander(roots, count - 1).T * weights
        )
        self.to_primitive = legendre.legint(self.to_legendre, lbnd=-1) / 2
        # Up to an argument of `count`, this many points give the Bessel functions to rounding.
        points, weights = legendre.leggauss(2 * count + 8)
        half = len(points) // 2
        signs = np.array([1, 1, -1, -1])[np.arange(count) % 4]
        self.points = points[half:]
        self.quadrature = signs * (weights[:, None] * legendre.legvander(points, count - 1))[half:]

    def integrals(self, shares: np.ndarray) -> np.ndarray:
        """The weights `(..., count)` that integrate from 0 to `shares` of the interval."""
        return legendre.legvander(2 * shares - 1, self.count) @ self.to_primitive

    def lagrange(self, shares: np.ndarray) -> np.ndarray:
        """The weights `(..., count)` that interpolate at `shares` of the interval."""
        return legendre.legvander(2 * shares - 1, self.count - 1) @ self.to_legendre


gauss_nodes = functools.cache(GaussNodes)


def weights(gauss: GaussNodes, ends: np.ndarray, z: Tensor) -> tuple[Tensor, Tensor]:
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


def _bessel(gauss: GaussNodes, x: Tensor) -> Tensor:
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


def _by_quadrature(gauss: GaussNodes, x: Tensor) -> Tensor:
    angles, table = (
        x[..., None] * to_device(x.device, gauss.points),
        to_device(x.device, gauss.quadrature),
    )
    return torch.stack([angles.cos() @ table[:, ::2], angles.sin() @ table[:, 1::2]], -1).flatten(
        -2
    )
