"""The GGA of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996)."""

import math

import torch
from torch import Tensor

from torchpt.hamiltonian.xc.functional import FLOOR, GGA, cube_root, slater_potential
from torchpt.hamiltonian.xc.pw92 import PW92_MODIFIED, correlation

_KAPPA = 0.804
_BETA = 0.06672455060314922
_GAMMA = (1 - math.log(2)) / math.pi**2
_MU = _BETA * math.pi**2 / 3
FERMI = (3 * math.pi**2) ** (1 / 3)  # k_F / n^(1/3)
_VACUUM = 1e-14  # below this density a gradient by FFT is mostly rounding
_LEAST_SHARE = 1e-12  # of 1 +- zeta, at whose zero the potential of the absent spin diverges


def pbe_energy(n: Tensor, gradient: Tensor) -> Tensor:
    """e `(B, points)` for `n` `(B, spins, points)` and `gradient` `(B, spins, 3, points)`."""
    return pbe_exchange(n, gradient) + pbe_correlation(n, gradient)


def exchange_variables(n: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each spin, the uniform gas's exchange energy per volume, k_F, and s^2."""
    squares, spins = gradient.square().sum(2) * (n > _VACUUM), n.shape[1]
    n = n.clamp(min=FLOOR)
    root = cube_root(n)
    fermi = FERMI * spins ** (1 / 3) * root
    return 0.75 * n * slater_potential(root, spins == 2), fermi, squares / (2 * fermi * n).square()


def pbe_exchange(n: Tensor, gradient: Tensor) -> Tensor:
    uniform, _, s2 = exchange_variables(n, gradient)
    return (uniform * (1 + _KAPPA - _KAPPA**2 / (_KAPPA + _MU * s2))).sum(1)


def pbe_correlation(n: Tensor, gradient: Tensor) -> Tensor:
    squares = gradient.sum(1, keepdim=True).square().sum(2) * (n.sum(1, keepdim=True) > _VACUUM)
    n = n.clamp(min=FLOOR)
    root, spins = cube_root(n), n.shape[1]
    uniform, _ = correlation(n, root, PW92_MODIFIED)
    phi: Tensor | float = 1.0
    if spins == 2:
        shares, n = 2 * n / n.sum(1, keepdim=True), n.sum(1, keepdim=True)
        phi = cube_root(shares.clamp(min=_LEAST_SHARE)).square().mean(1, keepdim=True)
        root = cube_root(n)
    y = (_BETA / _GAMMA * math.pi / (16 * FERMI)) * squares / ((phi * n).square() * root)
    scale = _GAMMA * phi**3
    at2 = y / torch.expm1(-uniform / scale)  # their A t^2, where y is beta t^2 / gamma
    correction = scale * torch.log1p(y / (1 + at2.square() / (1 + at2)))
    return (n * (uniform + correction))[:, 0]


FUNCTIONAL = GGA("pbe", pbe_energy)
