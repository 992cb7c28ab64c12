"""The collocation polynomial of a Gauss-Legendre step, which gives the state at any time in it."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchpt.core.algebra import combine, identity, overlap
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.stepper import Outputs


@dataclass(frozen=True)
class StepPolynomial:
    """u(t + theta h) = start + sum_j k_j int_0^theta l_j, for the Lagrange polynomials l_j.

    With s stages its error is of order h^(s + 1) inside the step, and h^(2 s + 1) at its end.

    Attributes:
        carry: That of `Collocation` after the step. The k_j are its "increments", with Phi and
            sigma side by side as `(B, s, K, N, Ng + N)`, and its "nuclei" if those move.
        t, h: The step's start and size, on the host and `(B or 1,)`.
    """

    start: Factors
    carry: dict[str, Tensor]
    t: np.ndarray
    h: np.ndarray

    def at(self, lags: np.ndarray) -> Outputs:
        """The states at t + `lags` `(B or 1, Q)`, with orthonormal orbitals."""
        start, series = self.start, legendre.legint(self._series, lbnd=-1) / 2
        changes = {k: x.transpose(0, 1) for k, x in self._combined(series, lags).items()}
        phi, sigma = changes["increments"].tensor_split([start.phi.shape[-1]], -1)
        nuclei = None if start.nuclei is None else start.nuclei + changes["nuclei"]
        return Outputs(orthonormal(start.phi + phi), start.sigma + sigma, nuclei)

    def guess(self, t: np.ndarray, h: np.ndarray) -> dict[str, Tensor]:
        """Its slope, as the increments of the step of size `h` from `t`."""
        lags = (t - self.t)[:, None] + h[:, None] * gauss_nodes(len(self._series))
        return self._combined(self._series, lags, (h / self.h)[:, None, None])

    @property
    def _series(self) -> np.ndarray:
        return _lagrange(self.carry["increments"].shape[1])

    def _combined(
        self, series: np.ndarray, lags: np.ndarray, scale: np.ndarray | float = 1
    ) -> dict[str, Tensor]:
        """scale sum_j series_j k_j at `lags`, `(B, Q, ...)`, for Legendre series in columns."""
        weights = legendre.legvander(2 * lags / self.h[:, None] - 1, len(series) - 1) @ series
        found = {}
        for name in self.carry.keys() & {"increments", "nuclei"}:
            k = self.carry[name]
            rows = torch.view_as_real(k) if k.is_complex() else k
            mixed = to_device(k.device, scale * weights).to(rows.dtype) @ rows.flatten(2)
            mixed = mixed.unflatten(2, rows.shape[2:])
            found[name] = torch.view_as_complex(mixed) if k.is_complex() else mixed
        return found


@functools.cache
def gauss_nodes(stages: int) -> np.ndarray:
    """The collocation points, as shares of the step."""
    return (legendre.leggauss(stages)[0] + 1) / 2


@functools.cache
def _lagrange(stages: int) -> np.ndarray:
    """Column j is l_j as a Legendre series in 2 theta - 1."""
    return np.linalg.inv(legendre.legvander(2 * gauss_nodes(stages) - 1, stages - 1))


def orthonormal(phi: Tensor) -> Tensor:
    """Phi (Phi^H Phi)^(-1/2): the nearest orthonormal orbitals, which keeps the gauge (Loewdin).

    Each Newton-Schulz iteration squares the defect, and unlike an eigensolver it has a gradient.
    """
    metric = overlap(phi, phi)
    root = unit = identity(phi.shape[-2], phi)
    for _ in range(4):
        factor = 1.5 * unit - 0.5 * metric
        root, metric = root @ factor, factor @ metric @ factor
    return combine(phi, root)
