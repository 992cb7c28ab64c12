"""The collocation polynomial of a Gauss-Legendre step, which gives the state at any time in it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import combine, identity, overlap
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.implicit.equations import unpacked
from torchpt.methods.stepper import Outputs
from torchpt.solvers.quadrature import GaussLegendre, gauss_legendre


@dataclass(frozen=True)
class StepPolynomial:
    """u(t + theta h) = start + sum_j k_j int_0^theta l_j, for the Lagrange polynomials l_j.

    With s stages its error is of order h^(s + 1) inside the step, and h^(2 s + 1) at its end.

    Attributes:
        carry: That of `Collocation` after the step. The k_j are its "increments", and the entry of
            any classical variable that has its own.
        t, h: The step's start and size, on the host and `(B or 1,)`.
    """

    start: Factors
    carry: dict[str, Tensor]
    t: np.ndarray
    h: np.ndarray

    def at(self, lags: np.ndarray) -> Outputs:
        """The states at t + `lags` `(B or 1, Q)`, with orthonormal orbitals."""
        start, weights = self.start, self._rule.integrals(lags / self.h[:, None])
        changes = {k: x.transpose(0, 1) for k, x in self._combined(weights).items()}
        changes |= unpacked(start.without(*changes), changes["increments"])
        states = Outputs(**{name: x + changes[name] for name, x in start.named().items()})
        return states.replace(phi=orthonormal(states.phi))

    def guess(self, t: np.ndarray, h: np.ndarray) -> dict[str, Tensor]:
        """Its slope, as the increments of the step of size `h` from `t`."""
        lags = (t - self.t)[:, None] + h[:, None] * self._rule.nodes
        weights = self._rule.lagrange(lags / self.h[:, None])
        return self._combined((h / self.h)[:, None, None] * weights)

    @property
    def _rule(self) -> GaussLegendre:
        return gauss_legendre(self.carry["increments"].shape[1])

    def _combined(self, weights: np.ndarray) -> dict[str, Tensor]:
        """The sums `(B, Q, ...)` of the k_j with `weights` `(B or 1, Q, s)`."""
        found = {}
        for name in self.carry.keys() & {"increments", *self.start.classical}:
            k = self.carry[name]
            rows = torch.view_as_real(k) if k.is_complex() else k
            mixed = to_device(k.device, weights).to(rows.dtype) @ rows.flatten(2)
            mixed = mixed.unflatten(2, rows.shape[2:])
            found[name] = torch.view_as_complex(mixed) if k.is_complex() else mixed
        return found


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
