"""Analytic pulses inside the engine, and their exact integrals for the velocity gauge."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.batch import Batched
from torchpt.fields.activity import Activity
from torchpt.fields.envelope import Envelope

# A Gaussian is below rounding beyond 8.5 standard deviations, and so is its spectrum. On that
# window it is therefore a Fourier series of 8.5^2 / pi harmonics.
_REACH = 8.5
_HARMONICS = 23


class Waveform(Envelope):
    """A pulse bound to a flat batch."""

    @abstractmethod
    def primitive(self) -> Callable[[Tensor], Tensor]:
        """Its integral from its start, as a `Batched` function of time."""

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        """The times `(B or 1,)` at which it may jump, each with the jump over its amplitude."""
        return []

    def has_moving_jump(self, start: float) -> bool:
        """Whether it jumps from `start` on, at a time that needs a gradient."""
        return torch.is_grad_enabled() and any(
            time.requires_grad and ((jump.abs() > 1e-6) & (time >= start)).any()
            for time, jump in self.jumps()
        )

    def parts(self) -> Iterator["Waveform"]:
        """The single pulses of which it is the sum. Each has an `amplitude` and a `span`."""
        yield self

    def span(self) -> tuple[Tensor, Tensor]:
        """The times `(B or 1,)` before and after which a single pulse is zero."""
        raise NotImplementedError


@dataclass(frozen=True)
class Integral(Envelope):
    """The integral of `slope` from its start."""

    slope: Envelope
    primitive: Callable[[Tensor], Tensor]

    def __call__(self, t: Tensor) -> Tensor:
        return self.primitive(t)

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        return self.slope.activity(start, stop, slight)


@dataclass(frozen=True)
class Carrier(Waveform):
    """A shape times amplitude sin(omega s + phase), where s = t - delay."""

    amplitude: Tensor
    omega: Tensor
    phase: Tensor
    delay: Tensor

    @property
    def analytic(self) -> bool:
        return True

    def _carrier(self, s: Tensor) -> Tensor:
        return self.amplitude * torch.addcmul(self.phase, self.omega, s).sin()

    def _series(self, weights: Tensor, beats: Tensor, first: Tensor, last: Tensor) -> "_Sines":
        """The primitive, if the shape is the sum of weights cos(beats s) from `first` to `last`.

        `beats` must come in pairs of opposite sign and equal weight.
        """
        frequencies = self.omega[:, None] + beats
        phases = self.phase[:, None] + frequencies * first[:, None]
        weights = self.amplitude[:, None] * weights
        return _Sines(weights, frequencies / 2, phases, self.delay + first, last - first)

    def _active(self, first: Tensor, last: Tensor, rate: Tensor, *edges: Tensor) -> Activity:
        """The activity of a pulse from s = `first` to `last`, whose shape changes at `rate`."""
        scale = 1 / (self.omega.abs() + rate)
        corners = torch.stack(torch.broadcast_tensors(first, *edges), 1)[:, 1:]
        delay = self.delay[:, None]
        return Activity(
            delay + first[:, None], delay + last[:, None], scale[:, None], delay + corners
        )


@dataclass(frozen=True)
class ContinuousWave(Carrier):
    def __call__(self, t: Tensor) -> Tensor:
        s = t - self.delay
        return self._carrier(s) * (s >= 0)

    def primitive(self) -> "_Sines":
        zero = self.omega.new_zeros(1)
        return self._series(zero + 1, zero, zero, zero + math.inf)

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        return [(self.delay, self.phase.sin())]

    def span(self) -> tuple[Tensor, Tensor]:
        return self.delay, self.delay.detach() + math.inf

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        zero = self.omega.new_zeros(1)
        return self._active(zero, zero + math.inf, zero, zero)


@dataclass(frozen=True)
class GaussianWave(Carrier):
    """amplitude exp(-s^2 / (2 deviation^2)) sin(omega s + phase), where s = t - delay."""

    deviation: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        s = t - self.delay
        return self._carrier(s) * torch.exp(-0.5 * (s / self.deviation).square())

    def primitive(self) -> "_Sines":
        k = torch.arange(-_HARMONICS, _HARMONICS + 1, dtype=torch.float64, device=self.omega.device)
        k = k * (math.pi / _REACH)
        weights = math.sqrt(math.pi / 2) / _REACH * torch.exp(-k * k / 2)
        reach = _REACH * self.deviation
        return self._series(weights, k / self.deviation[:, None], -reach, reach)

    def span(self) -> tuple[Tensor, Tensor]:
        return self.delay - _REACH * self.deviation, self.delay + _REACH * self.deviation

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        return self._active(-6 * self.deviation, 6 * self.deviation, 1 / self.deviation)


@dataclass(frozen=True)
class _Finite(Carrier):
    duration: Tensor

    def span(self) -> tuple[Tensor, Tensor]:
        return self.delay, self.delay + self.duration


@dataclass(frozen=True)
class Sin2Wave(_Finite):
    def __call__(self, t: Tensor) -> Tensor:
        s = t - self.delay
        share = (s / self.duration).clamp(0, 1)
        return self._carrier(s) * torch.sin(math.pi * share).square()

    def primitive(self) -> "_Sines":
        beats = self.omega.new_tensor([-2 * math.pi, 0, 2 * math.pi]) / self.duration[:, None]
        weights = beats.new_tensor([-0.25, 0.5, -0.25])
        return self._series(weights, beats, beats.new_zeros(1), self.duration)

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        zero, end = self.omega.new_zeros(1), self.duration
        return self._active(zero, end, 2 * math.pi / end, zero, end)


@dataclass(frozen=True)
class TrapezoidWave(_Finite):
    ramp: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        s = t - self.delay
        return self._carrier(s) * (s.minimum(self.duration - s) / self.ramp).clamp(0, 1)

    def primitive(self) -> "_Hinges":
        corners = torch.broadcast_tensors(0 * self.ramp, self.ramp, self.duration - self.ramp)
        knots = torch.stack(corners, 1)
        slopes = (self.amplitude / self.ramp)[:, None] * knots.new_tensor([1, -1, -1])
        phases = self.phase[:, None] + self.omega[:, None] * knots
        return _Hinges(slopes, self.omega[:, None] / 2, phases, self.delay, self.duration, knots)

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        zero, end = self.omega.new_zeros(1), self.duration
        return self._active(zero, end, 2 * math.pi / end, zero, self.ramp, end - self.ramp, end)


@dataclass(frozen=True)
class _Sines(Batched):
    """The integral of the sum of weights sin(2 halves s + phases), for s = t - start in `length`.

    `weights`, `halves` and `phases` are `(B or 1, terms)`. A frequency may be zero.
    """

    weights: Tensor
    halves: Tensor
    phases: Tensor
    start: Tensor
    length: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        s = (t - self.start).clamp(min=0).minimum(self.length)
        angle = self.halves * s[..., None]
        terms = self.weights * torch.sinc(angle / math.pi) * (angle + self.phases).sin()
        return s * terms.sum(-1)


@dataclass(frozen=True)
class _Hinges(_Sines):
    """The integral of the sum of weights u sin(2 halves u + phases), for u past each knot."""

    knots: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        u = ((t - self.start).minimum(self.length)[..., None] - self.knots).clamp(min=0)
        angle = self.halves * u
        middle, sinc = angle + self.phases, torch.sinc(angle / math.pi)
        small, square = angle.abs() < 0.03, angle * angle
        series = angle / 3 * (1 - square / 10 * (1 - square / 28))
        bessel = torch.where(small, series, (sinc - angle.cos()) / torch.where(small, 1, angle))
        return (self.weights * u * u * (sinc * middle.sin() + bessel * middle.cos())).sum(-1) / 2
