"""The `[[terms]]` of a run file, with their pulses and kernels."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    TypeAdapter,
    ValidationInfo,
    create_model,
)
from torch import Tensor

from torchpt.basis import kernels
from torchpt.fields import pulses
from torchpt.hamiltonian.terms import custom, field, kick, matrix, potential
from torchpt.hamiltonian.terms.absorber import Absorber
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.hartree import Hartree
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.lda import LDA
from torchpt.runfile.arrays import Array, Curve, Matrix, Profile, array
from torchpt.runfile.nuclei import NucleiSpec
from torchpt.runfile.toml_table import PerAxis, Spec, build, pick, table_for, table_or
from torchpt.runfile.values import (
    Angle,
    Anything,
    Energy,
    FixedTime,
    Frequency,
    Length,
    Number,
    Scope,
    Time,
    Value,
    Wavenumber,
    value_of,
)

_Amplitude = Annotated[Value, value_of("amplitude")]
_OfDensity = Annotated[Value, value_of("any", variables=("n", "x", "y", "z", "r"))]
_Images = Literal["nearest", "none", "all"]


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


_POTENTIALS = {name: _as_vector_potential(pulse) for name, pulse in PULSES.items()}


class _PulseSum(Spec):
    sum: list[Any]

    def build(self, scope: Scope) -> Any:
        return sum(pulse.build(scope) for pulse in self.sum)


def _pulses(given: Any, kinds: dict[str, type[Spec]] = PULSES) -> Spec:
    def one(table: Any) -> Spec:
        from_file = isinstance(table, dict) and "file" in table
        return pick(table, kinds, "tabulated" if from_file else None)

    if isinstance(given, dict):
        return one(given)
    each = Annotated[list[Annotated[Any, PlainValidator(one)]], Field(min_length=1)]
    return _PulseSum(sum=TypeAdapter(each).validate_python(given))


KERNELS: dict[str, type[Spec]] = {
    "soft_coulomb": table_for(kernels.SoftCoulomb, strength=Number, softening=Length),
    "yukawa": table_for(kernels.Yukawa, strength=Number, kappa=Wavenumber),
    "coulomb": table_for(kernels.Coulomb, strength=Number),
}

_Envelope = Annotated[Value | Spec, table_or(_pulses, "any", "t")]
_Kernel = Annotated[
    Value | Spec,
    table_or(lambda given: pick(given, KERNELS), "any", "r"),
    BeforeValidator(lambda x: {"type": x} if isinstance(x, str) and x in KERNELS else x),
]


def _field_pulse(given: Any, info: ValidationInfo) -> Value | Spec:
    potential = info.data.get("given") == "A"
    if isinstance(given, dict | list):
        return _pulses(given, _POTENTIALS if potential else PULSES)
    return Value.parse(given, "vector potential" if potential else "any", variables=("t",))


class ElectricField(Spec):
    given: Literal["E", "A"] = "E"
    pulse: Annotated[Value | Spec, PlainValidator(_field_pulse)]
    polarization: PerAxis[Number] | None = None
    gauge: Literal["length", "velocity"] | None = None

    def gauge_in(self, scope: Scope) -> str:
        return self.gauge or ("velocity" if scope.is_solid or self.given == "A" else "length")

    def strength(self, scope: Scope, t: Tensor) -> Tensor:
        """E at the times `t` `(times, 1)`, as `(times, members or 1)`."""
        pulse, lag = build(self.pulse, scope), 1e-4
        return pulse(t) if self.given == "E" else (pulse(t - lag) - pulse(t + lag)) / (2 * lag)

    def build(self, scope: Scope) -> field.Field:
        if self.gauge == "length" and scope.is_solid:
            raise ValueError(
                'The length gauge is not periodic, so a crystal has none. Give gauge = "velocity".'
            )
        options: dict[str, Any] = self.arguments(scope) | {"gauge": self.gauge_in(scope)}
        if isinstance(self.pulse, Value) and (self.given, options["gauge"]) == ("E", "velocity"):
            options["start"] = scope.start  # from which the formula is integrated
        return field.Field(**options)


class Kick(Spec):
    target: ClassVar[Any] = kick.Kick
    strength: PerAxis[Wavenumber]
    time: FixedTime | None = None


class _MeanField(Spec):
    """V_ij = strength times the sum over k and l of interaction_ijkl rho_kl, in each block."""

    interaction: Annotated[Array, array("energy", 4, fixed=True)]
    strength: Anything = Value.parse(1)

    def build(self, scope: Scope) -> custom.MeanField:
        interaction = self.interaction.build(scope).to(torch.complex128)
        strength = scope.tensor(self.strength)
        if strength.ndim:
            strength = strength.reshape(-1, 1, 1, *[1] * len(scope.system.blocks))

        def mean_field(rho: Tensor) -> Tensor:
            return strength.to(rho) * torch.einsum("ijkl,...kl->...ij", interaction.to(rho), rho)

        return custom.MeanField(mean_field)


TERMS: dict[str, type[Spec]] = {
    "kinetic": table_for(Kinetic, mass=Number),
    "potential": table_for(potential.Potential, v=Profile),
    "drive": table_for(potential.Drive, profile=Profile, envelope=_Envelope),
    "field": ElectricField,
    "kick": Kick,
    "hartree": table_for(Hartree, kernel=_Kernel, images=_Images),
    "exchange": table_for(
        Exchange, kernel=_Kernel, images=_Images, fraction=Number, compress=StrictBool
    ),
    "lda": table_for(LDA, exchange=Number, correlation=Number),
    "absorber": table_for(Absorber, width=Length, strength=Energy),
    "local_field": table_for(custom.LocalField, potential=_OfDensity),
    "matrix": table_for(matrix.Matrix, matrix=Matrix, envelope=_Envelope),
    "mean_field": _MeanField,
    "nuclei": NucleiSpec,
}

Terms = Annotated[
    list[Annotated[Any, PlainValidator(lambda given: pick(given, TERMS))]], Field(max_length=100)
]
