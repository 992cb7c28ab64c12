"""The `[[terms]]` of a run file, with their kernels."""

from typing import Annotated, Any, ClassVar, Literal, Self

import torch
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
    model_validator,
)
from torch import Tensor

from torchpt.basis import kernels
from torchpt.core.state import State
from torchpt.hamiltonian.terms import custom, field, kick, matrix, potential
from torchpt.hamiltonian.terms.absorber import Absorber
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.hartree import Hartree
from torchpt.hamiltonian.terms.hubbard import Hubbard
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.lda import LDA
from torchpt.hamiltonian.terms.lindblad import Lindblad
from torchpt.hamiltonian.terms.relaxation import Relaxation
from torchpt.runfile.arrays import Array, array, by_spin, profile
from torchpt.runfile.envelopes import (
    POTENTIALS,
    PULSES,
    ComplexEnvelope,
    Envelope,
    Rate,
    Strength,
    read_pulses,
)
from torchpt.runfile.nuclei import NucleiSpec
from torchpt.runfile.toml_table import PerAxis, Spec, build, pick, table_for, table_or
from torchpt.runfile.values import (
    Energy,
    FixedTime,
    Length,
    Number,
    Scope,
    Time,
    Value,
    Wavenumber,
    value_of,
)

_OfDensity = Annotated[Value, value_of("any", variables=("n", "x", "y", "z", "r"), may_change=True)]
_Matrix = Annotated[Spec, by_spin(array("any", 2, sparse=True))]
_Profile = Annotated[Value | Spec, by_spin(profile())]
_Potential = Annotated[Value | Spec, by_spin(profile(may_change=True))]
_Images = Literal["nearest", "none", "all"]


KERNELS: dict[str, type[Spec]] = {
    "soft_coulomb": table_for(kernels.SoftCoulomb, strength=Number, softening=Length),
    "yukawa": table_for(kernels.Yukawa, strength=Number, kappa=Wavenumber),
    "coulomb": table_for(kernels.Coulomb, strength=Number),
}

_Kernel = Annotated[
    Value | Spec,
    table_or(lambda given: pick(given, KERNELS), "any", "r"),
    BeforeValidator(lambda x: {"type": x} if isinstance(x, str) and x in KERNELS else x),
]


def _field_pulse(given: Any, info: ValidationInfo) -> Value | Spec:
    potential = info.data.get("given") == "A"
    if isinstance(given, dict | list):
        return read_pulses(given, POTENTIALS if potential else PULSES)
    return Value.parse(given, "vector potential" if potential else "any", variables=("t",))


class ElectricField(Spec):
    given: Literal["E", "A"] = "E"
    pulse: Annotated[Value | Spec, PlainValidator(_field_pulse)]
    polarization: PerAxis[Number] | None = None
    gauge: Literal["length", "velocity"] | None = None

    def gauge_in(self, scope: Scope) -> str:
        if scope.is_model:  # in which the two are the same
            return "velocity"
        return self.gauge or ("velocity" if scope.is_solid or self.given == "A" else "length")

    def strength(self, scope: Scope, t: Tensor) -> Tensor:
        """E at the times `t` `(times, 1)`, as `(times, members or 1)`."""
        pulse, lag = build(self.pulse, scope), 1e-4
        return pulse(t) if self.given == "E" else (pulse(t - lag) - pulse(t + lag)) / (2 * lag)

    def build(self, scope: Scope) -> field.Field:
        if self.gauge_in(scope) == "length" and scope.is_solid:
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


class RelaxationSpec(Spec):
    t1: Time | None = None
    t2: Time | None = None
    width: Energy | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.t1 is None and self.t2 is None:
            raise ValueError('Nothing relaxes. Give t1 or t2, such as t2 = "5 fs".')
        return self

    def build(self, scope: Scope, state: State | None = None) -> Relaxation:
        return Relaxation(**self.arguments(scope), state=state)


class _MeanField(Spec):
    """V_ij = strength times the sum over k and l of interaction_ijkl rho_kl, in each block."""

    interaction: Annotated[Array, array("energy", 4, fixed=True)]
    strength: Annotated[Value, value_of("any", may_change=True)] = Value.parse(1)

    def build(self, scope: Scope) -> custom.MeanField:
        interaction = self.interaction.build(scope).to(torch.complex128)
        strength = scope.of_time(self.strength, 2 + len(scope.system.blocks))

        def at_time(t: Tensor, rho: Tensor) -> Tensor:
            field = torch.einsum("ijkl,...kl->...ij", interaction.to(rho), rho)
            return strength(t).to(rho) * field

        if self.strength.variables:
            return custom.MeanField(at_time)
        return custom.MeanField(lambda rho: at_time(rho.real.new_zeros(()), rho))


TERMS: dict[str, type[Spec]] = {
    "kinetic": table_for(Kinetic, mass=Number),
    "potential": table_for(potential.Potential, v=_Potential),
    "drive": table_for(potential.Drive, profile=_Profile, envelope=Envelope),
    "field": ElectricField,
    "kick": Kick,
    "hartree": table_for(Hartree, kernel=_Kernel, images=_Images),
    "exchange": table_for(
        Exchange, kernel=_Kernel, images=_Images, fraction=Number, compress=StrictBool
    ),
    "lda": table_for(LDA, exchange=Number, correlation=Number),
    "absorber": table_for(Absorber, width=Length, strength=Energy),
    "local_field": table_for(custom.LocalField, potential=_OfDensity),
    "matrix": table_for(
        matrix.Matrix, matrix=_Matrix, envelope=ComplexEnvelope, add_adjoint=StrictBool
    ),
    "hubbard": table_for(Hubbard, u=Strength, profile=Annotated[Value | Spec, profile()]),
    "lindblad": table_for(Lindblad, operator=_Matrix, rate=Rate),
    "relaxation": RelaxationSpec,
    "mean_field": _MeanField,
    "nuclei": NucleiSpec,
}

Terms = Annotated[
    list[Annotated[Any, PlainValidator(lambda given: pick(given, TERMS))]], Field(max_length=100)
]
