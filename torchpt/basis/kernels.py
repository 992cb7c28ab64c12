"""Pair interactions for `Hartree` and `Exchange`. Every parameter may carry batch axes.

A plain function of distance serves as a kernel too. These add labelled parameters and, for the
singular ones, an accurate treatment of r = 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout

__all__ = ["Coulomb", "SoftCoulomb", "Yukawa"]


@dataclass(frozen=True)
class Screened:
    """strength exp(-kappa r) / r in two or three dimensions, with parameters `(B or 1, 1)`.

    It is the integral over t > 0 of the Gaussians 2 / sqrt(pi) exp(-(r t)^2 - (kappa / 2t)^2).
    Those with t < alpha make the smooth long range, and the rest the singular short range.
    """

    strength: Tensor
    kappa: Tensor
    ndim: int

    def spectrum(self, k: Tensor) -> Tensor:
        """The Fourier transform, with zero in place of the Coulomb kernel's infinity at k = 0."""
        finite, square = self._square(k)
        value = 4 * math.pi / square if self.ndim == 3 else 2 * math.pi / square.sqrt()
        return self.strength * value * finite

    def short_spectrum(self, k: Tensor, alpha: float) -> Tensor:
        """The Fourier transform of the short range."""
        finite, square = self._square(k)
        x = square / (4 * alpha**2)
        if self.ndim == 3:
            share, limit = -torch.expm1(-x), math.pi / alpha**2
        else:
            share, limit = torch.erf(x.sqrt()), 2 * math.sqrt(math.pi) / alpha
        return torch.where(finite, self.spectrum(k) * share, self.strength * limit)

    def long_range(self, r: Tensor, alpha: float) -> Tensor:
        b, x = self.kappa / (2 * alpha), alpha * r
        inward = torch.exp(-self.kappa * r) * torch.erfc(b - x)
        outward = torch.special.erfcx(b + x) * torch.exp(-b * b - x * x)
        centre = 2 * alpha / math.sqrt(math.pi) * torch.exp(-b * b) - self.kappa * torch.erfc(b)
        value = (inward - outward) / torch.where(r > 0, 2 * r, 1)
        return self.strength * torch.where(r > 0, value, centre)

    def _square(self, k: Tensor) -> tuple[Tensor, Tensor]:
        square = k * k + self.kappa**2
        return square > 0, torch.where(square > 0, square, 1)


Profile = Callable[[Tensor], Tensor] | Screened
"""A bound kernel. A function takes float64 distances `(n,)` to `(B or 1, n)`."""


class Kernel(ABC):
    @abstractmethod
    def _bind(self, layout: BatchLayout, ndim: int) -> Profile:
        """Check the parameters and lay them out for one batch and device."""


@dataclass(frozen=True, eq=False)
class SoftCoulomb(Kernel):
    """strength / sqrt(r^2 + softening^2)."""

    softening: Values = 1.0
    strength: Values = 1.0

    def _bind(self, layout: BatchLayout, ndim: int) -> Profile:
        softening = layout.scalar("softening", self.softening, positive=True)[:, None]
        strength = layout.scalar("strength", self.strength)[:, None]
        return lambda r: strength * torch.rsqrt(r * r + softening**2)


@dataclass(frozen=True, eq=False)
class Yukawa(Kernel):
    """strength exp(-kappa r) / r in 2D and 3D.

    In 1D, where that cannot be integrated, it is the interaction of sheets of such charges,
    strength (2 pi / kappa) exp(-kappa r).
    """

    kappa: Values
    strength: Values = 1.0

    def _bind(self, layout: BatchLayout, ndim: int) -> Profile:
        kappa = layout.scalar("kappa", self.kappa, positive=True)[:, None]
        strength = layout.scalar("strength", self.strength)[:, None]
        if ndim == 1:
            return lambda r: strength * 2 * math.pi / kappa * torch.exp(-kappa * r)
        return Screened(strength, kappa, ndim)


@dataclass(frozen=True, eq=False)
class Coulomb(Kernel):
    """strength / r, in 2D and 3D."""

    strength: Values = 1.0

    def _bind(self, layout: BatchLayout, ndim: int) -> Profile:
        if ndim == 1:
            raise ValueError(
                "1/r cannot be integrated in one dimension. Use kernels.SoftCoulomb()."
            )
        strength = layout.scalar("strength", self.strength)[:, None]
        return Screened(strength, strength.new_zeros(1, 1), ndim)
