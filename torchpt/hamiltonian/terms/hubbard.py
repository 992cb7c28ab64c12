"""The on-site interaction of the Hubbard model, in the mean field."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

from torchpt.core.inputs import Values
from torchpt.fields.envelope import Envelope, TimeFunction, bind_envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.on_site import OnSite
from torchpt.hamiltonian.term import BoundTerm, Context, Term


@dataclass(frozen=True, eq=False)
class Hubbard(Term):
    """The energy U n_up n_down on each site, orbital or grid point, in the mean field.

    Each spin feels U times the electrons of the other spin on its site.

    Args:
        u: A number, or a pulse or any real function of time. An array is a sweep.
        profile: A factor on U for each site, given like a `Potential`.
    """

    u: Values | Callable[..., Any]
    _: KW_ONLY
    profile: Values | Callable[..., Any] | None = None

    def _bind(self, binding: Binding) -> BoundTerm:
        space = binding.space
        if not space.basis.pointwise:
            raise ValueError(
                f"Hubbard needs sites, and this Hamiltonian is {space.basis.description}. "
                "Build it with Hamiltonian.from_matrices, or on a Grid."
            )
        if space.spin == "none":
            raise ValueError(
                "Hubbard acts between the two spins, and this Hamiltonian has spin='none'. Build "
                "it with spin='polarized' or 'restricted'. For a potential U n, use LocalField."
            )
        driven = isinstance(self.u, TimeFunction) or callable(self.u)
        envelope = bind_envelope(binding, "Hubbard's u", self.u) if driven else None
        strength = binding.cast(binding.scalar("u", 1.0 if driven else self.u))[:, None, None]
        if self.profile is not None:
            strength = strength * binding.on_points("Hubbard's profile", self.profile)[:, None]
        return _Hubbard(strength if space.spins == 2 else strength / 2, envelope)


@dataclass(frozen=True)
class _Hubbard(OnSite):
    """`strength` `(B or 1, 1, points or 1)` is U, or U / 2 if one channel counts both spins."""

    strength: Tensor
    envelope: Envelope | None
    name = "hubbard"

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return () if self.envelope is None else (self.envelope,)

    def of_spins(self, electrons: Tensor) -> Tensor:
        return self.strength * electrons.flip(1)

    def energy(self, context: Context) -> Tensor:
        return (self.potential(context) * context.density.by_spin).sum((1, 2)) / 2
