"""Functions of time in a run file: formulas, pulses and tables."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, PlainValidator, TypeAdapter, create_model

from torchpt.fields import pulses
from torchpt.fields.envelope import Quadratures
from torchpt.runfile.arrays import Curve
from torchpt.runfile.toml_table import Spec, pick, table_or
from torchpt.runfile.values import Angle, Frequency, Scope, Time, Value, value_of

_Amplitude = Annotated[Value, value_of("amplitude")]


class Continuous(Spec):
    target: ClassVar[Any] = pulses.Continuous
    amplitude: _Amplitude
    omega: Frequency
    phase: Angle | None = None
    delay: Time | None = None


class _Gaussian(Continuous):
    target: ClassVar[Any] = pulses.Gaussian
    duration: Time


class _Sin2(_Gaussian):
    target: ClassVar[Any] = pulses.Sin2


class _Trapezoid(_Gaussian):
    target: ClassVar[Any] = pulses.Trapezoid
    ramp: Time


class Tabulated(Curve):
    kind: ClassVar[str] = "amplitude"
    amplitude: _Amplitude | None = None
    delay: Time | None = None

    def curve(self, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
        return self.table(scope).curve(self.columns, self.units, ("time", self.kind))

    def build(self, scope: Scope) -> pulses.Pulse:
        return pulses.Tabulated(*self.curve(scope), **self.arguments(scope, *Curve.model_fields))


class _PiecewiseConstant(Tabulated):
    """Each row holds until the time of the next, so the last row gives only the end."""

    def build(self, scope: Scope) -> pulses.Pulse:
        times, values = self.curve(scope)
        if values[-1] not in (0, values[-2]):
            raise ValueError(
                "The last row of a piecewise constant pulse gives only its end, so its value "
                "would be lost. Add a row with the time at which it ends, and 0."
            )
        options = self.arguments(scope, *Curve.model_fields)
        return pulses.PiecewiseConstant(times, values[:-1], **options)


PULSES: dict[str, type[Spec]] = {
    "sin2": _Sin2,
    "gaussian": _Gaussian,
    "trapezoid": _Trapezoid,
    "continuous": Continuous,
    "tabulated": Tabulated,
    "piecewise_constant": _PiecewiseConstant,
}


def _as_vector_potential(pulse: type[Spec]) -> type[Spec]:
    """The same pulse, with an amplitude and a table in the units of A."""
    amplitude = Annotated[Value, value_of("vector potential")]
    default = ... if pulse.model_fields["amplitude"].is_required() else None
    made = create_model(pulse.__name__, __base__=pulse, amplitude=(amplitude, default))
    if issubclass(made, Tabulated):
        made.kind = "vector potential"
    return made


POTENTIALS = {name: _as_vector_potential(pulse) for name, pulse in PULSES.items()}


class _PulseSum(Spec):
    sum: list[Any]

    def build(self, scope: Scope) -> Any:
        return sum(pulse.build(scope) for pulse in self.sum)


def read_pulses(given: Any, kinds: dict[str, type[Spec]] = PULSES) -> Spec:
    def one(table: Any) -> Spec:
        from_file = isinstance(table, dict) and "file" in table
        return pick(table, kinds, "tabulated" if from_file else None)

    if isinstance(given, dict):
        return one(given)
    each = Annotated[list[Annotated[Any, PlainValidator(one)]], Field(min_length=1)]
    return _PulseSum(sum=TypeAdapter(each).validate_python(given))


Envelope = Annotated[Value | Spec, table_or(read_pulses, "any", "t")]


class _Quadratures(Spec):
    target: ClassVar[Any] = Quadratures
    real: Envelope
    imag: Envelope


def _pulses_or_parts(given: Any) -> Spec:
    in_parts = isinstance(given, dict) and {"real", "imag"} & set(given)
    return _Quadratures.model_validate(given) if in_parts else read_pulses(given)


ComplexEnvelope = Annotated[Value | Spec, table_or(_pulses_or_parts, "any", "t")]
Rate = Annotated[Value | Spec, table_or(read_pulses, "rate", may_change=True)]
Strength = Annotated[Value | Spec, table_or(read_pulses, "energy", may_change=True)]
