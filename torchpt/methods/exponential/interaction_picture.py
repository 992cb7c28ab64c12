"""Collocation in the interaction picture, for a small system that is far from rest.

It is exponential collocation with the polynomial fitted to exp(i H_0 t) R in place of R. That
gives up the long steps of a stationary state, but its weights are one small matrix for all
coefficients, so they cost nothing to make and little to apply.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.methods.block import to_device
from torchpt.methods.costs import Costs
from torchpt.methods.exponential.etd import ETD, Map, _ExponentialCollocation, _series
from torchpt.solvers.quadrature import gauss_legendre


class _InteractionPictureStepper(_ExponentialCollocation):
    def _integrator(self, sizes: np.ndarray, shares: np.ndarray, start: Tensor) -> Map:
        onward, table = self._tables(sizes, shares, start.dtype)
        back, shape = self._back(sizes, start.dtype), (-1, *start.shape)

        def integrate(rates: Tensor) -> Tensor:
            turned = back * rates
            if len(table) == 1:
                return onward * (table[0] @ turned.flatten(1)).view(shape).add(start)
            return onward * torch.einsum("bcp,pb...->cb...", table, turned).add(start)

        return integrate

    def _judged(
        self, sizes: np.ndarray, rates: Tensor, inside: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        none = torch.zeros((), dtype=torch.bool, device=rates.device)
        turned = self._back(sizes, rates.dtype) * rates
        trend, defect = _series(self.system.space, turned, none, inside)
        return torch.zeros_like(trend), defect, none

    def _back(self, sizes: np.ndarray, dtype: torch.dtype) -> Tensor:
        return self._tables(sizes, gauss_legendre(self.stages).nodes[None], dtype, -1)[0]

    def _tables(
        self, sizes: np.ndarray, shares: np.ndarray, dtype: torch.dtype, sign: int = 1
    ) -> tuple[Tensor, Tensor]:
        """The free motion to `shares` of the step, and -i tau times the weights of quadrature."""
        frame, epsilon = self.frame, self.system.epsilon

        def make() -> tuple[Tensor, Tensor]:
            tau = to_device(epsilon.device, sizes) / epsilon
            lags = to_device(tau.device, shares).T * tau
            turns = phase(-sign * lags[..., None] * frame.frequencies)
            table = to_device(tau.device, gauss_legendre(self.stages).integrals(shares))
            turns = turns.unflatten(2, (-1, frame.turn.shape[-1], self.system.space.size))
            return turns.to(dtype), (-1j * tau[:, None, None] * table).to(dtype)

        key = sizes.tobytes(), shares.tobytes(), shares.shape, sign
        return self.memo.get(key, (frame.basis.values, frame.energies, frame.shifts, epsilon), make)


@dataclass(frozen=True, repr=False)
class InteractionPicture(ETD):
    """Picard's iteration on the Gauss `nodes` of a step, in the interaction picture of H_0."""

    _kind = _InteractionPictureStepper

    def _cost(self, costs: Costs) -> float:
        """Far from rest, it takes the steps of ETD for less."""
        return 0.75 * super()._cost(costs) if costs.residual_rate > costs.width / 25 else math.inf
