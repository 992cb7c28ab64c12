"""Laser pulses E(t), for `Field`, `Drive` and the drives of `Hamiltonian.from_matrices`.

Every parameter may carry batch axes and need a gradient. Pulses add with `+`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.errors import GradientError
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout
from torchpt.fields import waveforms
from torchpt.fields.envelope import TimeFunction
from torchpt.fields.piecewise import Staircase
from torchpt.fields.spline import Spline
from torchpt.fields.trains import Train
from torchpt.fields.waveforms import Waveform

__all__ = ["Continuous", "Gaussian", "PiecewiseConstant", "Pulse", "Sin2", "Tabulated", "Trapezoid"]


class Pulse(TimeFunction):
    """What all pulses share: `pulse(t)` gives the field, and `pulse + pulse` a sum."""

    def __post_init__(self) -> None:
        self._batch_shape()

    def __call__(self, t: Values) -> Tensor:
        """The field at times `t`, which broadcast against the parameters."""
        # The values of a tensor are not looked at, so that `torch.vmap` can pass through.
        real = isinstance(t, Tensor) and t.is_floating_point() and t.numel()
        times, own = (inputs.as_tensor if real else inputs.as_real)("t", t), self._batch_shape()
        shape = inputs.broadcast({"t": times.shape, "the pulse": own})
        batch = shape[len(shape) - len(own) :]
        waveform = self._waveform(BatchLayout(batch, device=times.device))
        return waveform(times.expand(shape).reshape(-1, math.prod(batch))).reshape(shape)

    def __add__(self, other: "Pulse") -> "Pulse":
        if not isinstance(other, Pulse):
            return NotImplemented
        shapes = {"the pulses so far": self._batch_shape(), "the next pulse": other._batch_shape()}
        return _Sum(self._summands() + other._summands(), inputs.broadcast(shapes))

    def __radd__(self, zero: int) -> "Pulse":
        """For the built-in `sum`."""
        return self if isinstance(zero, int) and zero == 0 else NotImplemented

    def _summands(self) -> tuple["Pulse", ...]:
        return (self,)

    def _batch_shape(self) -> tuple[int, ...]:
        survey = BatchLayout()
        with torch.no_grad():
            self._waveform(survey)
        return inputs.broadcast(survey.shapes)

    def _bind(self, layout: BatchLayout) -> Waveform:
        """The envelope of a term that is proportional to the field."""
        waveform = self._waveform(layout)
        if waveform.has_moving_jump(layout.times[0]):
            raise GradientError(
                "The pulse jumps where it starts or ends, and time steps cannot give the gradient "
                "in the time of a jump. Let the pulse start and end at zero, use gauge='velocity', "
                "or detach its delay and times."
            )
        return waveform

    @abstractmethod
    def _waveform(self, layout: BatchLayout) -> Waveform:
        """Check the parameters and lay them out for one batch and device."""


@dataclass(frozen=True, eq=False)
class Continuous(Pulse):
    """amplitude sin(omega (t - delay) + phase) from t = delay on, and zero before."""

    amplitude: Values
    omega: Values
    phase: Values = 0.0
    delay: Values = 0.0

    def _waveform(self, layout: BatchLayout) -> Waveform:
        return waveforms.ContinuousWave(**_carrier(self, layout))


@dataclass(frozen=True, eq=False)
class _Bell(Pulse):
    amplitude: Values
    omega: Values
    duration: Values
    phase: Values = 0.0
    delay: Values = 0.0


class Gaussian(_Bell):
    """amplitude exp(-2 ln 2 (s / duration)^2) sin(omega s + phase), where s = t - delay.

    It peaks at t = delay, and `duration` is the full width at half maximum of its intensity.
    Start the run at least three durations before the peak.
    """

    def _waveform(self, layout: BatchLayout) -> Waveform:
        carrier = _carrier(self, layout)
        duration = layout.scalar("duration", self.duration, positive=True)
        return waveforms.GaussianWave(**carrier, deviation=duration / math.sqrt(4 * math.log(2)))


class Sin2(_Bell):
    """amplitude sin^2(pi s / duration) sin(omega s + phase), for s = t - delay in `duration`."""

    def _waveform(self, layout: BatchLayout) -> Waveform:
        carrier = _carrier(self, layout)
        duration = layout.scalar("duration", self.duration, positive=True)
        return waveforms.Sin2Wave(**carrier, duration=duration)


@dataclass(frozen=True, eq=False)
class Trapezoid(Pulse):
    """amplitude sin(omega s + phase) for s = t - delay in `duration`, with linear ramps.

    `duration` includes the two ramps, each of length `ramp`.
    """

    amplitude: Values
    omega: Values
    duration: Values
    ramp: Values
    phase: Values = 0.0
    delay: Values = 0.0

    def _waveform(self, layout: BatchLayout) -> Waveform:
        carrier = _carrier(self, layout)
        duration = inputs.as_real("duration", self.duration, positive=True)
        ramp = inputs.as_real("ramp", self.ramp, positive=True)
        inputs.broadcast({"duration": duration.shape, "ramp": ramp.shape})
        if (2 * ramp.to(duration.device) > duration * (1 + 1e-12)).any():
            raise ValueError(
                "The two ramps are longer than the pulse. Give a ramp of at most half the duration."
            )
        duration, ramp = layout.flat("duration", duration, 0), layout.flat("ramp", ramp, 0)
        return waveforms.TrapezoidWave(**carrier, duration=duration, ramp=ramp)


@dataclass(frozen=True, eq=False)
class Tabulated(Pulse):
    """`amplitude` times the cubic spline through `values` at `times + delay`, and zero outside.

    `times` is `(n,)` and increasing, and `values` is `(*batch, n)`.
    """

    times: Values
    values: Values
    amplitude: Values = 1.0
    delay: Values = 0.0

    def _waveform(self, layout: BatchLayout) -> Waveform:
        return Spline.through(*_table(self, 0, layout))


@dataclass(frozen=True, eq=False)
class PiecewiseConstant(Pulse):
    """`amplitude` times `values[i]` from `times[i]` to `times[i + 1]`, plus `delay`, and else zero.

    `times` is `(n + 1,)` and increasing, and `values` is `(*batch, n)`.
    """

    times: Values
    values: Values
    amplitude: Values = 1.0
    delay: Values = 0.0

    def _waveform(self, layout: BatchLayout) -> Waveform:
        return Staircase(*_table(self, 1, layout))


@dataclass(frozen=True, eq=False)
class _Sum(Pulse):
    pulses: tuple[Pulse, ...]
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.pulses))

    def _summands(self) -> tuple[Pulse, ...]:
        return self.pulses

    def _batch_shape(self) -> tuple[int, ...]:
        return self.shape

    def _waveform(self, layout: BatchLayout) -> Waveform:
        return Train.of(pulse._waveform(layout) for pulse in self.pulses)


def _carrier(pulse: Pulse, layout: BatchLayout) -> dict[str, Tensor]:
    names = "amplitude", "omega", "phase", "delay"
    return {name: layout.scalar(name, getattr(pulse, name)) for name in names}


def _table(pulse: Tabulated | PiecewiseConstant, extra: int, layout: BatchLayout) -> list[Tensor]:
    """The times, of which there are `extra` more than values, the values, amplitude and delay."""
    times = inputs.as_real("The pulse's times", pulse.times)
    values = inputs.as_real("The pulse's values", pulse.values)
    if times.ndim != 1 or len(times) < 2 or values.shape[-1:] != (len(times) - extra,):
        wanted = "(n + 1,), the edges of the segments," if extra else "(n,)"
        raise ValueError(
            f"The pulse's times have shape {tuple(times.shape)} and its values "
            f"{tuple(values.shape)}. Give times {wanted} and values (..., n), with n at least "
            f"{2 - extra}."
        )
    if (times.diff() <= 0).any():
        raise ValueError("The pulse's times must increase. Sort them and remove repeats.")
    table = [times[None].to(layout.device), layout.flat("The pulse's values", values, 1)]
    return table + [layout.scalar(name, getattr(pulse, name)) for name in ("amplitude", "delay")]
