"""A Hamiltonian bound to a flat batch: all that methods and observables see of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.batch import Batched
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity, Envelope
from torchpt.hamiltonian.term import BoundTerm
from torchpt.hamiltonian.terms.kick import BoundKick
from torchpt.hamiltonian.terms.kinetic import BoundKinetic


@dataclass(frozen=True)
class BoundHamiltonian(Batched):
    """The equation i epsilon d rho/dt = [H(t, rho), rho]. `epsilon` is float64 `(B or 1,)`.

    `static` is the sum of the static Hermitian terms, and `terms` holds every term.
    """

    space: Space
    terms: tuple[BoundTerm, ...]
    kicks: tuple[BoundKick, ...]
    static: Operator
    epsilon: Tensor

    @property
    def nonlinear(self) -> bool:
        return any(term.nonlinear for term in self.terms)

    @property
    def hermitian(self) -> bool:
        return all(term.hermitian for term in self.terms)

    @property
    def compressible(self) -> bool:
        return any(term.compressible for term in self.terms)

    @property
    def varying(self) -> list[BoundTerm]:
        """The terms that `static` leaves out."""
        return [term for term in self.terms if not (term.static and term.hermitian)]

    @property
    def kinetic(self) -> BoundKinetic | None:
        return next((term for term in self.terms if isinstance(term, BoundKinetic)), None)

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
        for term in self.terms:
            if term.hermitian:
                energies[term.name] = term.energy(t, density) + energies.get(term.name, 0)
        return energies

    def compress(self, t: Tensor, density: Density) -> "BoundHamiltonian":
        """This system with its costly terms frozen, yet exact on `density.phi`."""
        frozen = (
            _Frozen(term.compress(t, density)) if term.compressible else term for term in self.terms
        )
        return replace(self, terms=tuple(frozen))

    def since(self, time: float) -> "BoundHamiltonian":
        """This system once the kicks up to and including `time` have acted.

        Along a periodic axis a kick is a step in the vector potential. Holding it here, not as
        a function of t, keeps a step that ends at the kick from seeing it.
        """
        kinetic = self.kinetic
        if kinetic is None or not self.kicks:
            return self
        boosted = kinetic.boosted([kick for kick in self.kicks if kick.time <= time])
        return replace(self, terms=tuple(boosted if p is kinetic else p for p in self.terms))

    def with_kicks_done(self, time: float) -> "BoundHamiltonian":
        """This system with its kicks at `time` moved to just before it."""
        earlier = math.nextafter(time, -math.inf)
        kicks = (replace(kick, time=earlier) if kick.time == time else kick for kick in self.kicks)
        return replace(self, kicks=tuple(kicks))

    def activity(self, start: float, stop: float) -> Activity:
        """Where the time-dependent terms change between two times."""
        nothing = self.epsilon.new_zeros(1, 0)
        found = Activity(nothing, nothing, nothing, nothing)
        with torch.no_grad():
            for term in self.terms:
                for value in vars(term).values():
                    for item in value if isinstance(value, tuple) else (value,):
                        if isinstance(item, Envelope):
                            found += item.activity(start, stop, nothing.device)
        return found


@dataclass(frozen=True)
class _Frozen(BoundTerm):
    """A compressed term. It stays outside the static sum, which was summed without it."""

    term: BoundTerm

    def operator(self, t: Tensor, density: Density) -> Operator:
        return self.term.operator(t, density)


def total(
    terms: Iterable[BoundTerm], t: Tensor, density: Density, start: Operator | None = None
) -> Operator:
    """The sum of `start` and the operators of `terms`."""
    operator = start or Operator()
    for term in terms:
        operator = term.added_to(operator, t, density)
    return operator
