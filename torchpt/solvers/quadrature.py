"""Gauss-Legendre quadrature, and the polynomial through values on its nodes."""

import functools

import numpy as np
from numpy.polynomial import legendre


class GaussLegendre:
    """The `count` Gauss-Legendre `nodes` and `weights` on [0, 1].

    `to_legendre` takes values on the nodes to the coefficients of the Legendre polynomials in
    2 x - 1. Unlike powers of x, those stay well conditioned for many nodes.
    """

    def __init__(self, count: int) -> None:
        roots, weights = legendre.leggauss(count)
        self.count, self.nodes, self.weights = count, (roots + 1) / 2, weights / 2
        values = legendre.legvander(roots, count - 1)
        self.to_legendre = (np.arange(count) + 0.5)[:, None] * values.T * weights
        self._to_primitive = legendre.legint(self.to_legendre, lbnd=-1) / 2

    def pairs(self) -> list[tuple[float, float]]:
        """Each node with its weight."""
        return list(zip(self.nodes.tolist(), self.weights.tolist(), strict=True))

    def lagrange(self, x: np.ndarray) -> np.ndarray:
        """The weights `(..., count)` that interpolate at `x`."""
        return legendre.legvander(2 * x - 1, self.count - 1) @ self.to_legendre

    def integrals(self, x: np.ndarray) -> np.ndarray:
        """The weights `(..., count)` that integrate from 0 to `x`."""
        return legendre.legvander(2 * x - 1, self.count) @ self._to_primitive


gauss_legendre = functools.cache(GaussLegendre)
