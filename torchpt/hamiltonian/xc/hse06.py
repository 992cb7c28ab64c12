"""The semilocal part of the screened hybrid of Heyd, Scuseria and Ernzerhof.

It is e_x^LDA (F(s, 0) - fraction F(s, omega / k_F)) plus PBE's correlation, where F is the
short-range enhancement of the omega-PBEh hole: J. Chem. Phys. 120, 7274 (2004) and 125, 224106
(2006). F is tabulated once from libxc. The splines are several times faster than its formula, run
on any device and are differentiable.
"""

import functools
import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchpt.atoms.extra import require
from torchpt.hamiltonian.xc.functional import Hybrid
from torchpt.hamiltonian.xc.pbe import FERMI, exchange_variables, pbe_correlation

_OMEGA = 0.11  # Per bohr. Exchange is exact for the interaction erfc(omega r) / r.
_LARGEST_S = 8.572844  # to which libxc bends the reduced gradient, for the Lieb-Oxford bound
_LOG_RANGE = math.log(0.003), math.log(13.9)  # of omega / k_F: densities from 2e-8 to 1600
_S_PIECES, _LOG_PIECES = 256, 160
# What libxc's HSE06 takes away from the whole range, over its fraction of 1/4. Asking for
# GGA_X_WPBEH at an omega would be plainer, but PySCF before 2.9 ignores that omega.
_SHORT_RANGE = "4*GGA_X_WPBEH - 4*HYB_GGA_XC_HSE06 + 4*GGA_C_PBE"


def hse06_energy(n: Tensor, gradient: Tensor, fraction: Tensor) -> Tensor:
    """e `(B, points)`, where `fraction` `(B, 1)` of the short-range exchange is exact."""
    uniform, fermi, s2 = exchange_variables(n, gradient)
    s = (s2 + 1e-20).sqrt()
    bent = s - torch.log1p(torch.exp(s.clamp(max=15) - _LARGEST_S))
    s = torch.where(s < 1, s, torch.where(s > 15, _LARGEST_S, bent))
    ratio, (low, high) = _OMEGA / fermi, _LOG_RANGE
    row, x = _locate(s / _LARGEST_S, _S_PIECES)
    column, y = _locate((ratio.log().clamp(low, high) - low) / (high - low), _LOG_PIECES)
    line, plane = _tables(n.device)
    cubics = plane[row * _LOG_PIECES + column].movedim((-2, -1), (0, 1)).contiguous()
    short = _horner(_horner(cubics, y), x) / (1 + ratio * ratio)
    enhancement = _horner(line[:, row], x) - fraction[..., None] * short
    return (uniform * enhancement).sum(1) + pbe_correlation(n, gradient)


def _locate(share: Tensor, pieces: int) -> tuple[Tensor, Tensor]:
    """The piece of [0, 1] that holds `share`, and how far into it that lies."""
    piece = (pieces * share.detach()).nan_to_num(0).clamp(0, pieces - 1).long()
    return piece, pieces * share - piece


def _horner(coefficients: Tensor, x: Tensor) -> Tensor:
    a, b, c, d = coefficients.unbind()
    return torch.addcmul(d, torch.addcmul(c, torch.addcmul(b, a, x), x), x)


@functools.cache
def _tables(device: torch.device) -> tuple[Tensor, Tensor]:
    """The cubics of F(s, 0), `(4, pieces)`, and of (1 + v^2) F(s, v), `(pieces, 4, 4)`."""
    bent = np.linspace(0, _LARGEST_S, _S_PIECES + 1)[:-1]
    s = np.append(np.where(bent < 1, bent, bent - np.log1p(-np.exp(bent - _LARGEST_S))), 30)
    ratio = np.exp(np.linspace(*_LOG_RANGE, _LOG_PIECES + 1))

    def enhancement(fermi: np.ndarray, code: str) -> np.ndarray:
        n, slope = np.broadcast_arrays((fermi / FERMI) ** 3, 2 * s[:, None] * fermi**4 / FERMI**3)
        variables = np.stack([n, slope, 0 * n, 0 * n]).reshape(4, -1)
        each = require("pyscf.dft.libxc").eval_xc(code, variables, deriv=1)[0].reshape(n.shape)
        return each / (-0.75 * fermi / math.pi)

    def along_s(values: np.ndarray) -> np.ndarray:
        even = ("clamped", "not-a-knot")
        return CubicSpline(np.arange(len(s)), values, bc_type=even).c

    line = along_s(enhancement(np.ones(1), "GGA_X_WPBEH")[:, 0])
    plane = along_s(enhancement(_OMEGA / ratio, _SHORT_RANGE) * (1 + ratio**2))
    plane = CubicSpline(np.arange(len(ratio)), plane, axis=2).c.transpose(3, 1, 0, 2)
    with torch.inference_mode(False):
        return torch.tensor(line, device=device), torch.tensor(plane, device=device).flatten(0, 1)


FUNCTIONAL = Hybrid("pbe", hse06_energy, 0.25, _OMEGA)
