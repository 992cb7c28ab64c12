"""Local external potentials, static and driven."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchpt.core.inputs import Values
from torchpt.fields.envelope import bind_envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Driven, Term


@dataclass(frozen=True, eq=False)
class Potential(Term):
    """A static potential: values `(*batch, Ng)`, or a function of the coordinates."""

    v: Values | Callable[..., Any]

    def _bind(self, binding: Binding) -> BoundTerm:
        values = binding.on_points("The potential", self.v)
        return Constant(binding.space.potential(values[:, None]), "potential")


@dataclass(frozen=True, eq=False)
class Drive(Term):
    """The potential profile(x) envelope(t).

    `profile` is given like a `Potential`. `envelope` is a pulse or any real function of time.
    """

    profile: Values | Callable[..., Any]
    envelope: Callable[..., Any]

    def _bind(self, binding: Binding) -> BoundTerm:
        profile = binding.on_points("The drive's profile", self.profile)
        envelope = bind_envelope(binding, "The drive's envelope", self.envelope)
        return Driven(binding.space.potential(profile[:, None]), envelope)
