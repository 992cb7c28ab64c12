"""Tabulated pulses inside the engine: cubic splines that are differentiable in their values."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.batch import Batched
from torchpt.fields.activity import Activity, Knots
from torchpt.fields.waveforms import Waveform

_SWEEPS = 54  # each at least halves the error of the slopes
_PIECES = 64  # with a time scale each; more would slow the planning of steps


@dataclass(frozen=True)
class Piecewise(Batched):
    """`amplitude` times polynomials in the time past each knot, held constant beyond the ends.

    `knots` is `(1, n)`, and `coefficients` is `(B or 1, n - 1, powers)`, constant term first.
    """

    knots: Tensor
    coefficients: Tensor
    amplitude: Tensor
    delay: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        knots = self.knots[0]
        s = (t - self.delay).clamp(knots[0], knots[-1])
        piece = torch.bucketize(s.detach().contiguous(), knots[1:-1].detach())
        members = torch.arange(len(self.coefficients), device=t.device)
        *lower, value = self.coefficients[members, piece].unbind(-1)
        past = s - knots[piece]
        for coefficient in reversed(lower):
            value = torch.addcmul(coefficient, value, past)
        return self.amplitude * value

    def primitive(self) -> "Piecewise":
        """The integral from the first knot, which stays constant beyond the last."""
        powers = torch.arange(1, self.coefficients.shape[-1] + 1, device=self.knots.device)
        higher = self.coefficients / powers
        areas = (higher * self.knots.diff()[..., None] ** powers).sum(-1, keepdim=True)
        coefficients = torch.cat([areas.cumsum(1) - areas, higher], -1)
        return Piecewise(self.knots, coefficients, self.amplitude, self.delay)


@dataclass(frozen=True)
class Spline(Piecewise, Waveform):
    """A cubic spline that is zero outside its knots."""

    @classmethod
    def through(cls, knots: Tensor, values: Tensor, amplitude: Tensor, delay: Tensor) -> "Spline":
        """The spline through `values` `(B or 1, n)` at the `knots` `(1, n)`."""
        widths = knots.diff()
        secants = values.diff() / widths
        slopes = _slopes(widths, secants)
        left, right = slopes[:, :-1], slopes[:, 1:]
        bend, twist = 3 * secants - 2 * left - right, left + right - 2 * secants
        powers = [values[:, :-1], left, bend / widths, twist / widths**2]
        return cls(knots, torch.stack(powers, -1), amplitude, delay)

    def __call__(self, t: Tensor) -> Tensor:
        first, last = self.span()
        return super().__call__(t) * ((t >= first) & (t <= last))

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        peak = (self.amplitude * self._peak()).abs()
        return [(end, Piecewise.__call__(self, end) / peak) for end in self.span()]

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        """The scale follows the first and fourth derivatives, so a fine table costs no steps.

        Where its values are so rounded or noisy that it matters, steps land on the knots. So
        they do for a gradient in the values, each of which acts only near its own knot.
        """
        peak, widths = self._peak()[:, None], self.knots.diff()
        third = 6 * self.coefficients[..., 3]
        fourth = third.diff(prepend=third[:, :1]).abs() / widths
        rates = (self.coefficients[..., 1].abs() / peak).maximum((fourth / peak) ** 0.25)
        count = widths.shape[1]
        group = math.ceil(count / _PIECES)
        fastest = torch.nn.functional.max_pool1d(rates.nan_to_num(0.0), group, ceil_mode=True)
        scale = (1 / fastest).minimum(widths.sum() / 4)
        first = torch.arange(0, count, group, device=slight.device)
        last, delay = (first + group).clamp(max=count), self.delay[:, None]
        # Long steps sample the wiggles at random, so their errors add up as a random walk.
        rough = self._wiggle(third, group) * (scale * (stop - start)).sqrt() > slight[:, None]
        rough |= self.coefficients.requires_grad
        pieces = self.knots[:, first] + delay, self.knots[:, last] + delay, scale
        return Activity(*pieces, self.knots[:, ::count] + delay, self._tables(rough, group))

    def _tables(self, rough: Tensor, group: int) -> tuple[Knots, ...]:
        """The knots of each `group` of intervals, for the members in which it is `rough`."""
        if not rough.any():
            return ()
        patterns, kinds = rough.unique(dim=1, return_inverse=True)
        kinds = kinds.repeat_interleave(group)[: self.knots.shape[1] - 1]
        return tuple(
            Knots(self.knots[:, :-1][:, kinds == kind], torch.where(members, self.delay, math.inf))
            for kind, members in enumerate(patterns.T)
            if members.any()
        )

    def _wiggle(self, third: Tensor, group: int) -> Tensor:
        """How far it is from any smooth curve, as the mean in each `group` of intervals.

        Noise of size e in the values makes the jumps of the `third` derivative alternate, by about
        60 e over the width cubed. Even jumps are a spline's own error, which is far less.
        """
        jumps = third.diff(prepend=third[:, :1])
        sizes = jumps.diff(prepend=jumps[:, :1]).abs() / 60 + jumps.abs() / 500
        sizes = sizes * self.knots.diff() ** 3
        means = torch.nn.functional.avg_pool1d(sizes, group, ceil_mode=True)
        return means * self.amplitude.abs()[:, None]

    def span(self) -> tuple[Tensor, Tensor]:
        return self.knots[:, 0] + self.delay, self.knots[:, -1] + self.delay

    def _peak(self) -> Tensor:
        """The largest tabulated value, `(B or 1,)`."""
        width = self.knots[0, -1] - self.knots[0, -2]
        powers = width ** torch.arange(4, device=width.device)
        last = self.coefficients[:, -1] @ powers
        return self.coefficients[..., 0].abs().amax(1).maximum(last.abs())


def _slopes(widths: Tensor, secants: Tensor) -> Tensor:
    """The slopes at the knots, with those at the ends from a parabola through three points.

    The tridiagonal system is solved by Jacobi sweeps, which are batched and take linear time.
    """
    if widths.shape[1] == 1:
        return secants.expand(-1, 2)
    before = widths[:, 1:] / (widths[:, 1:] + widths[:, :-1])
    after = 1 - before
    inner = parabolic = before * secants[:, :-1] + after * secants[:, 1:]
    first, last = 2 * secants[:, :1] - inner[:, :1], 2 * secants[:, -1:] - inner[:, -1:]
    for _ in range(_SWEEPS):
        slopes = torch.cat([first, inner, last], 1)
        inner = (3 * parabolic - before * slopes[:, :-2] - after * slopes[:, 2:]) / 2
    return torch.cat([first, inner, last], 1)
