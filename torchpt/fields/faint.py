"""Finds the features of a function of time that are faint beside its largest, but faster.

High differences bring out the fastest part of a signal. For a wave a sin(omega t) sampled d apart,
the fourth has the size a s^4 and the sixth a s^6, where s = 2 sin(omega d / 2). So the two give
omega and a, and those tell whether the feature matters to rho.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.probes import irregular_times

_RESOLVED = 1.3  # s^2 of a wave with five samples in a period. Noise and edges give about 3.6.
_LONE = 8  # a peak over the mean of its piece, which noise does not reach
ROUNDING = 1e-12  # of the function's size, in a sixth difference
_NOISE = 16  # times the rounding that a few stencils show, which is less than the worst of all
_PLACES, _POINTS = 3, 9  # stencils at each spacing, and their samples
_SPACINGS = 3.0 ** -torch.arange(4, 14, dtype=torch.float64, device="cpu")  # in shares of the run


class Faint(NamedTuple):
    """The `amplitude` and angular frequency `rate` of features, `(B, kinds, pieces)`."""

    amplitude: Tensor
    rate: Tensor

    def scale(self, slight: Tensor, duration: float) -> Tensor:
        """The time scale `(B, pieces)` of those whose integral may be more than `slight` `(B,)`.

        If steps miss a wave, their errors add up as a random walk.
        """
        matters = self.amplitude * (duration / self.rate).sqrt() > slight[:, None, None]
        return 1 / self.rate.where(matters, 0).amax(1)


def in_samples(values: Tensor, spacing: float, pieces: int, noise: Tensor, hidden: Tensor) -> Faint:
    """In each of `pieces` of even samples `(B, n + 6)`, of which the outer six are only context.

    Those `(B, n)` that are `hidden` by edges are left out. Among the rest, a lone peak counts even
    if they hardly resolve it. `noise` `(B, 1)` is what rounding leaves in a sixth difference.
    """
    fourth = values.diff(4)
    sixth, fourth = fourth.diff(2).abs(), fourth[:, 1:-1].abs()
    if hidden.any():
        sixth, fourth = sixth.masked_fill(hidden, 0), fourth.masked_fill(hidden, 0)
    sixth, fourth = sixth.unflatten(1, (pieces, -1)), fourth.unflatten(1, (pieces, -1))
    peak = sixth.amax(2)
    lone = peak > _LONE * sixth.mean(2)
    return _features(fourth.amax(2)[:, None], peak[:, None], spacing, noise, lone[:, None])


def in_thinned(values: Tensor, spacing: float, pieces: int, noise: Tensor) -> Faint:
    """The slower ones, from every so many of a run's samples, `(B, n + 1)`."""
    fourth = values.diff(4)
    sixth, fourth = (pad(x.abs(), (3, 2)) for x in (fourth.diff(2), fourth[:, 1:-1]))
    peaks = (x.unflatten(1, (pieces, -1)).amax(2)[:, None] for x in (fourth, sixth))
    return _features(next(peaks), next(peaks), spacing, noise, False)


def throughout(
    function: Callable[[Tensor], Tensor], start: float, stop: float, size: Tensor
) -> tuple[Faint, Tensor]:
    """Waves that last, however fast, from a few stencils of many spacings, as one piece.

    The finest stencils give the noise, which grows with the time as sin(omega t) is rounded.
    """
    spacings = (stop - start) * _SPACINGS.to(size.device)
    places = irregular_times(start, stop - _POINTS * spacings[0].item(), _PLACES, size.device)
    ticks = torch.arange(_POINTS, device=size.device)[:, None, None]
    fourth = function((places + ticks * spacings)[..., None]).diff(4, 0)
    sixth, fourth = (x.abs().amax((0, 1)).T[..., None] for x in (fourth.diff(2, 0), fourth[1:-1]))
    noise = (_NOISE * sixth[:, -2:].amax(1)).maximum(ROUNDING * size)
    return _features(fourth, sixth, spacings[:, None], noise, False), noise


def _features(
    fourth: Tensor, sixth: Tensor, spacing: Tensor | float, noise: Tensor, lone: Tensor | bool
) -> Faint:
    square = (sixth / fourth).nan_to_num(4, 4).clamp(1e-12, 4)
    real = ((square < _RESOLVED) | lone) & (sixth > noise[..., None])
    return Faint(real * fourth / square.square(), 2 * (square.sqrt() / 2).asin() / spacing)
