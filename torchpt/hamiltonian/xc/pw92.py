"""The correlation of the uniform electron gas: Perdew and Wang, Phys. Rev. B 45, 13244 (1992)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.hamiltonian.xc.functional import cube_root

_RADIUS = (3 / (4 * math.pi)) ** (1 / 3)
_SPIN_SCALE = 2 ** (4 / 3) - 2


class Parameters(NamedTuple):
    """A, alpha_1 and beta_1 to beta_4 of three fits, and f''(0) of the spin interpolation.

    The third fit gives minus the spin stiffness.
    """

    unpolarized: tuple[float, ...]
    polarized: tuple[float, ...]
    stiffness: tuple[float, ...]
    curvature: float


PW92 = Parameters(
    (0.031091, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294),
    (0.015545, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517),
    (0.016887, 0.11125, 10.357, 3.6231, 0.88026, 0.49671),
    1.709921,
)  # As published, and as in libxc's LDA_C_PW.

PW92_MODIFIED = Parameters(
    (0.0310907, *PW92.unpolarized[1:]),
    (0.01554535, *PW92.polarized[1:]),
    (0.0168869, *PW92.stiffness[1:]),
    8 / 9 / _SPIN_SCALE,
)  # With the further digits that PBE uses, as in libxc's LDA_C_PW_MOD.


def fit(root: Tensor, parameters: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Their function G, an energy per electron, and d(n G)/dn, given n^(1/3)."""
    a, alpha, b1, b2, b3, b4 = parameters
    radius = _RADIUS / root
    x = radius.sqrt()
    series = 2 * a * x * (b1 + x * (b2 + x * (b3 + x * b4)))
    slope = a * x * (b1 + x * (2 * b2 + x * (3 * b3 + x * (4 * b4))))  # radius d series/d radius
    logarithm, factor = torch.log1p(1 / series), -2 * a * (1 + alpha * radius)
    value = factor * logarithm
    change = -2 * a * alpha * radius * logarithm - factor * slope / (series * (series + 1))
    return value, value - change / 3


def correlation(n: Tensor, root: Tensor, parameters: Parameters = PW92) -> tuple[Tensor, Tensor]:
    """The energy per electron `(B, 1, points)` and the potentials, for `n` and its cube `root`.

    `n` is `(B, spins, points)`, and one channel is an unpolarized gas.
    """
    if n.shape[1] == 1:
        return fit(root, parameters.unpolarized)
    total = n.sum(1, keepdim=True)
    total_root = cube_root(total)
    shares, roots = 2 * n / total, 2 ** (1 / 3) * root / total_root  # 1 + zeta and 1 - zeta
    zeta = shares[:, :1] - 1
    f = ((shares * roots).sum(1, keepdim=True) - 2) / _SPIN_SCALE
    f_slope = (roots[:, :1] - roots[:, 1:]) * (4 / 3 / _SPIN_SCALE)
    plain, full, stiffness = (torch.stack(fit(total_root, p)) for p in parameters[:3])
    constant = -stiffness / parameters.curvature
    quartic = full - plain - constant
    bracket = constant + quartic * zeta**4
    energy, potential = plain + f * bracket
    slope = f_slope * bracket[0] + 4 * f * zeta**3 * quartic[0]
    return energy, potential + slope * torch.cat([1 - zeta, -1 - zeta], 1)
