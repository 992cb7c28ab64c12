"""The integral of a plain function of time, for the velocity gauge."""

import functools
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.errors import AccuracyWarning
from torchpt.fields.envelope import Envelope
from torchpt.fields.spline import Piecewise

_DEGREE = 8  # of the polynomial on each panel
_FIRST_PANELS = 512  # which makes 4096 samples, as many as adaptive steps look at
_MOST_PANELS = 1 << 16  # noise would be bisected without end
_ACCURACY = 1e-12  # of each panel's area, relative to the peak times the whole span


@dataclass(frozen=True)
class SwitchedOn(Envelope):
    """`function` from `start` on, and zero before."""

    function: Envelope
    start: float

    @property
    def scanned(self) -> Envelope:
        return self

    def __call__(self, t: Tensor) -> Tensor:
        return self.function(t.clamp(min=self.start)) * (t >= self.start)


def primitive(function: Envelope, start: float, stop: float, device: torch.device) -> Piecewise:
    """The integral of `function` from `start`, for times up to `stop`, and zero before `start`.

    It integrates the polynomials through Chebyshev points on panels, and is differentiable in what
    `function` closes over.
    """
    one = torch.ones(1, dtype=torch.float64, device=device)
    knots = _panels(function, start, max(stop, start + 1e-9 * max(abs(start), 1)), device)
    widths = knots.diff()[:, None] ** torch.arange(_DEGREE + 1, device=device)
    series = _samples(function, knots[:-1], knots[1:]) @ one.new_tensor(_to_chebyshev().T)
    coefficients = series @ one.new_tensor(_to_powers()) / widths
    return Piecewise(knots[None], coefficients, one, 0 * one).primitive()


@torch.no_grad()
def _panels(function: Envelope, start: float, stop: float, device: torch.device) -> Tensor:
    """Knots between which polynomials fit. Bisection confines a jump or kink to a tiny panel."""
    count = _FIRST_PANELS if stop - start > 1e-6 * max(abs(start), 1) else 1
    knots = torch.linspace(start, stop, count + 1, dtype=torch.float64, device=device)
    left, right, peak = knots[:-1], knots[1:], knots.new_zeros(1, 1)
    while len(left):
        values = _samples(function, left, right).nan_to_num(0.0, 0.0, 0.0)
        peak = peak.maximum(values.abs().amax((1, 2))[:, None])
        tails = (values @ knots.new_tensor(_to_chebyshev()[-2:].T)).abs().sum(-1)
        middle = (left + right) / 2
        rough = (tails * (right - left) > _ACCURACY * peak * (stop - start)).any(0)
        rough &= (left < middle) & (middle < right)
        left, middle, right = left[rough], middle[rough], right[rough]
        if len(knots) + len(middle) > _MOST_PANELS:
            worst = (tails[:, rough] / peak).nan_to_num(0.0).max().item()
            if worst > 1e-6:
                message = f"the field is so rough that its integral A(t) may be off by {worst:.0e}."
                warnings.warn(AccuracyWarning(f"{message} Use pulses.Tabulated."), stacklevel=2)
            break
        knots = torch.cat([knots, middle])
        left, right = torch.cat([left, middle]), torch.cat([middle, right])
    return knots.sort().values


def _samples(function: Envelope, left: Tensor, right: Tensor) -> Tensor:
    """The values `(B or 1, panels, points)` at the Chebyshev points of each panel."""
    times = torch.lerp(left[:, None], right[:, None], left.new_tensor(_points()))
    return function(times.reshape(-1, 1)).T.unflatten(1, times.shape)


def _points() -> np.ndarray:
    return (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2


@functools.cache
def _to_chebyshev() -> np.ndarray:
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _points() - 1, _DEGREE))


@functools.cache
def _to_powers() -> np.ndarray:
    """Row n holds the coefficients of T_n(2 u - 1) in powers of u."""
    series = (np.polynomial.Chebyshev.basis(n, [0, 1]) for n in range(_DEGREE + 1))
    rows = [x.convert(kind=np.polynomial.Polynomial).coef for x in series]
    return np.stack([np.pad(row, (0, _DEGREE + 1 - len(row))) for row in rows])
