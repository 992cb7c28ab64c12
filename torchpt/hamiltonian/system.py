"""A Hamiltonian bound to a flat batch: all that methods and observables see of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.batch import Batched
from torchpt.hamiltonian.density import Density
from torchpt.hamiltonian.envelope import Activity, Envelope
from torchpt.hamiltonian.operator import Operator
from torchpt.hamiltonian.space import Space
from torchpt.hamiltonian.term import Part
from torchpt.hamiltonian.terms.kick import BoundKick
from torchpt.hamiltonian.terms.kinetic import BoundKinetic
from torchpt.state import Factors


@dataclass(frozen=True)
class System(Batched):
    """The equation i epsilon d rho/dt = [H(t, rho), rho]. `epsilon` is float64 `(B or 1,)`.

    `static` is the sum of the static Hermitian parts, and `parts` holds every part.
    """

    space: Space
    parts: tuple[Part, ...]
    kicks: tuple[BoundKick, ...]
    static: Operator
    epsilon: Tensor

    @property
    def nonlinear(self) -> bool:
        return any(part.nonlinear for part in self.parts)

    @property
    def hermitian(self) -> bool:
        return all(part.hermitian for part in self.parts)

    @property
    def compressible(self) -> bool:
        return any(part.compressible for part in self.parts)

    @property
    def varying(self) -> list[Part]:
        """The parts that `static` leaves out."""
        return [part for part in self.parts if not (part.static and part.hermitian)]

    @property
    def kinetic(self) -> BoundKinetic | None:
        return next((part for part in self.parts if isinstance(part, BoundKinetic)), None)

    def density(self, state: Factors) -> Density:
        return Density(self.space, state.phi, state.sigma)

    def operator(self, t: Tensor, density: Density) -> Operator:
        """H(t, rho) for float64 `t` `(B or 1,)`."""
        return total(self.varying, t, density, self.static)

    def background(self, t: Tensor, density: Density) -> Operator:
        """What, added to `static`, best stands for H over a run: no drive and no absorber."""
        kept = (p for p in self.varying if p.nonlinear or isinstance(p, BoundKinetic))
        return total(kept, t, density)

    def energies(self, t: Tensor, density: Density) -> dict[str, Tensor]:
        """The energy `(B,)` of each kind of Hermitian term."""
        energies: dict[str, Tensor] = {}
        for part in self.parts:
            if part.hermitian:
                energies[part.name] = part.energy(t, density) + energies.get(part.name, 0)
        return energies

    def compress(self, t: Tensor, density: Density) -> "System":
        """This system with its costly parts frozen, yet exact on `density.phi`."""
        frozen = (
            _Frozen(part.compress(t, density)) if part.compressible else part for part in self.parts
        )
        return replace(self, parts=tuple(frozen))

    def since(self, time: float) -> "System":
        """This system once the kicks up to and including `time` have acted.

        Along a periodic axis a kick is a step in the vector potential. Holding it here, not as
        a function of t, keeps a step that ends at the kick from seeing it.
        """
        kinetic = self.kinetic
        if kinetic is None or not self.kicks:
            return self
        boosted = kinetic.boosted([kick for kick in self.kicks if kick.time <= time])
        return replace(self, parts=tuple(boosted if p is kinetic else p for p in self.parts))

    def with_kicks_done(self, time: float) -> "System":
        """This system with its kicks at `time` moved to just before it."""
        earlier = math.nextafter(time, -math.inf)
        kicks = (replace(kick, time=earlier) if kick.time == time else kick for kick in self.kicks)
        return replace(self, kicks=tuple(kicks))

    def activity(self, start: float, stop: float) -> Activity:
        """Where the time-dependent parts change between two times."""
        nothing = self.epsilon.new_zeros(1, 0)
        found = Activity(nothing, nothing, nothing, nothing)
        with torch.no_grad():
            for part in self.parts:
                for value in vars(part).values():
                    for item in value if isinstance(value, tuple) else (value,):
                        if isinstance(item, Envelope):
                            found += item.activity(start, stop, nothing.device)
        return found


@dataclass(frozen=True)
class _Frozen(Part):
    """A compressed part. It stays outside `System.static`, which was summed without it."""

    part: Part

    def operator(self, t: Tensor, density: Density) -> Operator:
        return self.part.operator(t, density)


def total(
    parts: Iterable[Part], t: Tensor, density: Density, start: Operator | None = None
) -> Operator:
    """The sum of `start` and the operators of `parts`."""
    operator = start or Operator()
    for part in parts:
        operator = part.added_to(operator, t, density)
    return operator
