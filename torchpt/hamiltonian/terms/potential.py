"""Local external potentials, static and driven."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.batch import map_tensors, per_member
from torchpt.core.inputs import Values
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Term


@dataclass(frozen=True, eq=False)
class Potential(Term):
    """A static potential: values `(*batch, Ng)`, or a function of the coordinates."""

    v: Values | Callable[..., Any]

    def _bind(self, binding: Binding) -> BoundTerm:
        values = binding.on_points("The potential", self.v)
        return Constant(Operator(local=values[:, None]), "potential", local=True)


@dataclass(frozen=True, eq=False)
class Drive(Term):
    """The potential profile(x) envelope(t).

    `profile` is given like a `Potential`. `envelope` is a pulse or any real function of time.
    """

    profile: Values | Callable[..., Any]
    envelope: Callable[..., Any]

    def _bind(self, binding: Binding) -> BoundTerm:
        profile = binding.on_points("The drive's profile", self.profile)
        envelope = binding.envelope("The drive's envelope", self.envelope)
        return Driven(Operator(local=profile[:, None]), envelope)


@dataclass(frozen=True)
class Driven(BoundTerm):
    """A diagonal or a matrix, times an envelope."""

    shape: Operator
    envelope: Envelope
    name: str = "drive"

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.shape.matrix is None

    def operator(self, t: Tensor, density: Density) -> Operator:
        value = self.envelope(t)
        return map_tensors(lambda x: x * per_member(value.to(x.dtype.to_real()), x), self.shape)
