"""The local density approximation: Slater exchange and Perdew-Wang correlation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term

# A, alpha_1 and beta_1 to beta_4 of Perdew and Wang, Phys. Rev. B 45, 13244 (1992), as in libxc's
# LDA_C_PW. The last set gives minus the spin stiffness.
_UNPOLARIZED = (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294)
_POLARIZED = (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517)
_STIFFNESS = (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671)
_CURVATURE = 1.709921  # of the spin interpolation f at zeta = 0

_FLOOR = 1e-30  # keeps the roots of the density, and their gradients, finite
_SLATER = (3 / math.pi) ** (1 / 3)
_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)


@dataclass(frozen=True, eq=False)
class LDA(Term):
    """Local exchange and correlation on a 3D grid, each scaled by its fraction.

    With spin="none" all electrons have the same spin, so the gas is fully polarized.
    """

    exchange: Values = 1.0
    correlation: Values = 1.0

    def _bind(self, binding: Binding) -> BoundTerm:
        grid = binding.space.grid("LDA")
        if grid.ndim != 3:
            raise ValueError(
                f"LDA is the functional of the 3D electron gas, and this grid is {grid.ndim}D. "
                "Use Exchange(kernel), or give your own functional as LocalField(potential)."
            )
        exchange = binding.scalar("exchange", self.exchange)[:, None, None]
        correlation = binding.scalar("correlation", self.correlation)[:, None, None]
        return _LDA(exchange, correlation, grid.volume_element)


@dataclass(frozen=True)
class _LDA(BoundTerm):
    exchange: Tensor
    correlation: Tensor
    volume: float
    name = "xc"
    nonlinear = True
    local = True

    def operator(self, context: Context) -> Operator:
        exchange, _, correlation = self._pieces(context.density)
        potential = self.exchange * exchange + self.correlation * correlation
        space, dtype = context.density.space, context.density.by_spin.dtype
        return space.potential(space.per_block(potential.to(dtype)))

    def energy(self, context: Context) -> Tensor:
        exchange, correlation, _ = self._pieces(context.density)
        each = 0.75 * self.exchange * exchange + self.correlation * correlation
        return (context.density.by_spin * each).sum((1, 2)).to(context.density.by_spin.dtype)

    def _pieces(self, density: Density) -> tuple[Tensor, Tensor, Tensor]:
        """The exchange potential, and the correlation's energy per electron and its potential."""
        n = (density.by_spin.double() / self.volume).clamp(min=_FLOOR)
        root, spin = torch.exp(n.log() / 3), density.space.spin
        exchange = root * (-_SLATER * (1 if spin == "restricted" else 2 ** (1 / 3)))
        if spin == "polarized":
            return exchange, *_spin_correlation(n, root)
        return exchange, *_fit(_RADIUS / root, _UNPOLARIZED if spin == "restricted" else _POLARIZED)


def _fit(radius: Tensor, parameters: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Perdew and Wang's G at the Wigner-Seitz `radius`, and d(n G)/dn."""
    a, alpha, b1, b2, b3, b4 = parameters
    x = radius.sqrt()
    series = 2 * a * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    slope = a * x * (b1 + x * (2 * b2 + x * (3 * b3 + x * (4 * b4))))  # radius d series/d radius
    logarithm, factor = torch.log1p(1 / series), -2 * a * (1 + alpha * radius)
    value = factor * logarithm
    change = -2 * a * alpha * radius * logarithm - factor * slope / (series * (series + 1))
    return value, value - change / 3


def _spin_correlation(n: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The energy per electron `(B, 1, Ng)` and the potentials, for `n` and its cube `root`."""
    total = n.sum(1, keepdim=True)
    total_root = torch.exp(total.log() / 3)
    shares, roots = 2 * n / total, 2 ** (1 / 3) * root / total_root  # 1 + zeta and 1 - zeta
    zeta = shares[:, :1] - 1
    f = ((shares * roots).sum(1, keepdim=True) - 2) / (2 ** (4 / 3) - 2)
    f_slope = (roots[:, :1] - roots[:, 1:]) * (4 / 3 / (2 ** (4 / 3) - 2))
    plain, full, stiffness = (
        torch.stack(_fit(_RADIUS / total_root, p)) for p in (_UNPOLARIZED, _POLARIZED, _STIFFNESS)
    )
    constant = -stiffness / _CURVATURE
    quartic = full - plain - constant
    bracket = constant + quartic * zeta**4
    energy, potential = plain + f * bracket
    slope = f_slope * bracket[0] + 4 * f * zeta**3 * quartic[0]
    return energy, potential + slope * torch.cat([1 - zeta, -1 - zeta], 1)
