"""Local external potentials, static and driven."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchpt.core.inputs import Values
from torchpt.core.signature import takes_time
from torchpt.fields.envelope import bind_envelope
from torchpt.hamiltonian import changing, spins
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.spins import BySpin
from torchpt.hamiltonian.summands import Summands
from torchpt.hamiltonian.term import BoundTerm, Constant, Driven, Ingredient, Term


@dataclass(frozen=True, eq=False)
class Potential(Term):
    """A potential: values `(*batch, Ng)`, or a function of the coordinates.

    A function that needs one argument more than there are coordinates takes the time last, as in
    `lambda x, t: ...`. Arguments with a default do not count. With spin="polarized", `v` may be a
    dict with the keys "up" and "down".
    """

    v: BySpin[Values | Callable[..., Any]]

    def _bind(self, binding: Binding) -> Ingredient:
        name, space = "The potential", binding.space
        parts = spins.parts(name, self.v, space)
        timed = [_takes_time(binding, label, v) for label, v, _ in parts]
        if not any(timed):
            return Constant(binding.potential(name, self.v), "potential")
        terms: list[BoundTerm] = []
        for (label, v, spin), changes in zip(parts, timed, strict=True):
            if changes:
                terms += changing.bind_potential(binding, label, v, spin)
            else:
                static = spins.only(space, spin, binding.potential(label, v))
                terms.append(Constant(static, "potential"))
        return Summands(tuple(terms))


def _takes_time(binding: Binding, name: str, v: Any) -> bool:
    if not callable(v):
        return False
    axes = len(binding.space.basis.coordinates)
    return takes_time(name, v, axes, axes, f"({', '.join('xyz'[:axes])}, t)")


@dataclass(frozen=True, eq=False)
class Drive(Term):
    """The potential profile(x) envelope(t).

    `profile` is given like a static `Potential`. `envelope` is a pulse or a real function of time.
    """

    profile: BySpin[Values | Callable[..., Any]]
    envelope: Callable[..., Any]

    def _bind(self, binding: Binding) -> BoundTerm:
        profile = binding.potential("The drive's profile", self.profile)
        envelope = bind_envelope(binding, "The drive's envelope", self.envelope)
        return Driven(profile, envelope)
