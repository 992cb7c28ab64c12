"""A Hamiltonian bound to a flat batch: all that methods and observables see of it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.batch import Batched, map_tensors, member_count, take, tile
from torchpt.core.nuclear import NuclearState
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity, Envelope
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Ingredient
from torchpt.hamiltonian.terms.nuclei import BoundNuclei
from torchpt.hamiltonian.vector_potential import BoundKick, VectorPotential, VectorPulse

_FARTHEST = 1e12  # bohr; a nucleus beyond it has blown up, and has no place within its cell


@dataclass(frozen=True)
class BoundHamiltonian(Batched):
    """H in the equation i epsilon d rho/dt = [H(t, rho), rho].

    Attributes:
        terms: Every summand of H.
        static: The sum of those terms that are Hermitian and never change.
        epsilon: float64 `(B or 1,)`.
        vector_potential: A(t), if there is a velocity-gauge field or a kick along a periodic axis.
        dtype: The precision of the orbitals.
        nuclei: Their masses, if they move. The terms then hold only where they start: see `at`.
    """

    space: Space
    terms: tuple[BoundTerm, ...]
    kicks: tuple[BoundKick, ...]
    static: Operator
    epsilon: Tensor
    vector_potential: VectorPotential | None
    dtype: torch.dtype = torch.complex128
    nuclei: BoundNuclei | None = None

    @classmethod
    def of(
        cls, space: Space, ingredients: Sequence[Ingredient], epsilon: Tensor, dtype: torch.dtype
    ) -> "BoundHamiltonian":
        """Assemble H, and refuse the terms that its vector potential cannot reach."""
        terms = tuple(x for x in ingredients if isinstance(x, BoundTerm))
        kicks = tuple(x for x in ingredients if isinstance(x, BoundKick))
        pulses = [x for x in ingredients if isinstance(x, VectorPulse)]
        nuclei = [x for x in ingredients if isinstance(x, BoundNuclei)]
        if len(terms) + len(kicks) + len(pulses) + len(nuclei) != len(ingredients):
            raise TypeError(
                "A term must bind to a BoundTerm, BoundKick, VectorPulse or BoundNuclei."
            )
        if len(nuclei) > 1:
            raise ValueError("There is more than one Nuclei term. Keep one, for all the atoms.")
        if sum(term.kinetic for term in terms) > 1:
            raise ValueError("There is more than one Kinetic term. Keep one, and set its mass.")
        potential = None
        if pulses or any(kick.boost is not None for kick in kicks):
            _check_coupling(terms)
            scaled = (replace(x, direction=x.direction / epsilon[:, None]) for x in pulses)
            potential = VectorPotential(tuple(scaled), epsilon.new_zeros(1, space.axes("A field")))
        system = cls(space, terms, kicks, Operator(), epsilon, potential, dtype, *nuclei)
        return system._with_terms(terms)

    def _with_terms(self, terms: tuple[BoundTerm, ...]) -> "BoundHamiltonian":
        context = Context(self.epsilon, Density.empty(self.space, self.epsilon.device, self.dtype))
        return replace(
            self, terms=terms, static=sum_operators(filter(self.is_static, terms), context)
        )

    def at(self, positions: Tensor) -> "BoundHamiltonian":
        """This H with the nuclei at `positions`, float64 `(B or 1, atoms, 3)`."""
        positions = positions.where(positions.abs() < _FARTHEST, torch.nan)
        return self._with_terms(tuple(term.moved(positions) for term in self.terms))

    def at_each(self, positions: Tensor) -> tuple["BoundHamiltonian", list["BoundHamiltonian"]]:
        """`at` for each of `positions` `(M, B, atoms, 3)`: as one tiled batch, and one by one."""
        copies, members = positions.shape[:2]
        tiled = tile(replace(self, static=Operator()), copies)
        whole, each = tiled.at(positions.flatten(0, 1)), []
        for start in range(0, copies * members, members):
            rows, kinds = (
                slice(start, start + members),
                zip(self.terms, tiled.terms, whole.terms, strict=True),
            )
            each.append(
                self._with_terms(
                    tuple(own if new is old else take(new, rows) for own, old, new in kinds)
                )
            )
        return whole, each

    def placed(self, state: Factors) -> "BoundHamiltonian":
        """This H with the nuclei where `state` has them, if it has any."""
        return self if state.nuclei is None else self.at(NuclearState.of(state.nuclei).positions)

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
    def kinetic(self) -> BoundTerm | None:
        return next((term for term in self.terms if term.kinetic), None)

    @property
    def envelopes(self) -> list[Envelope]:
        """Every function of time in H: those of A, and then those of the terms."""
        pulses = self.vector_potential.pulses if self.vector_potential else ()
        return [x.envelope for x in pulses] + [x for term in self.terms for x in term.envelopes]

    def is_static(self, term: BoundTerm) -> bool:
        """Whether `term` is part of `static`."""
        moved = self.vector_potential is not None and term.coupling is Coupling.FOLLOWS
        return term.static and term.hermitian and not moved

    @property
    def varying(self) -> list[BoundTerm]:
        """The terms that `static` leaves out."""
        return [term for term in self.terms if not self.is_static(term)]

    def partition(self, method: str, *roles: Callable[[BoundTerm], bool]) -> list[list[BoundTerm]]:
        """The terms that fit each of a method's `roles`. Each term must fit exactly one."""
        for term in self.terms:
            if sum(bool(role(term)) for role in roles) != 1:
                raise ValueError(
                    f"{method} cannot serve this Hamiltonian, because it has no place for its "
                    f"{term.name} term. Use tp.Auto(), tp.Exponential(step) or tp.PTGauss(step)."
                )
        return [list(filter(role, self.terms)) for role in roles]

    def density(self, state: Factors) -> Density:
        return Density(self.space, state.phi, state.sigma)

    def context(self, t: Tensor, density: Density) -> Context:
        """What the terms see at float64 `t` `(B or 1,)`."""
        return Context(t, density, self.vector_potential(t) if self.vector_potential else None)

    def operator(self, t: Tensor, density: Density) -> Operator:
        """H(t, rho)."""
        return sum_operators(self.varying, self.context(t, density), self.static)

    def sample(self, terms: Iterable[BoundTerm], times: Tensor, dtype: torch.dtype) -> Operator:
        """Linear `terms`, summed at `times` `(M, B or 1)`, as tensors `(M or 1, B or 1, ...)`."""
        few = replace(self, terms=tuple(terms), kicks=(), static=Operator())
        times = times.expand(-1, max(member_count(few), times.shape[1]))
        few = tile(few, len(times))
        context = few.context(times.flatten(), Density.empty(self.space, times.device, dtype))
        return map_tensors(
            lambda x: x[None] if len(x) == 1 else x.unflatten(0, times.shape),
            sum_operators(few.terms, context),
        )

    def background(self, t: Tensor, density: Density) -> Operator:
        """The mean field and what A moves, at `t`: with `static`, H but for drives and losses."""
        kept = (x for x in self.varying if x.nonlinear or (x.static and x.hermitian))
        return sum_operators(kept, self.context(t, density))

    def energies(self, t: Tensor, density: Density) -> dict[str, Tensor]:
        """The energy `(B,)` of each kind of Hermitian term."""
        energies: dict[str, Tensor] = {}
        context = self.context(t, density)
        for term in self.terms:
            if term.hermitian:
                energies[term.name] = term.energy(context) + energies.get(term.name, 0)
        return energies

    def compress(self, t: Tensor, density: Density) -> "BoundHamiltonian":
        """This H with its costly terms frozen, yet exact on `density.phi`."""
        context = self.context(t, density)
        frozen = (_Frozen(x.compress(context)) if x.compressible else x for x in self.terms)
        return replace(self, terms=tuple(frozen))

    def since(self, time: float) -> "BoundHamiltonian":
        """This H once the kicks up to and including `time` have stepped A.

        Holding the step here, not as a function of t, keeps a time step that ends at the kick
        from seeing it.
        """
        if self.vector_potential is None or not self.kicks:
            return self
        boosts = (x.boost for x in self.kicks if x.time <= time and x.boost is not None)
        offset = sum(boosts, torch.zeros_like(self.vector_potential.offset[:1]))
        return replace(self, vector_potential=replace(self.vector_potential, offset=offset))

    def with_kicks_done(self, time: float) -> "BoundHamiltonian":
        """This H with its kicks at `time` moved to just before it."""
        earlier = math.nextafter(time, -math.inf)
        kicks = (replace(kick, time=earlier) if kick.time == time else kick for kick in self.kicks)
        return replace(self, kicks=tuple(kicks))

    @torch.no_grad()
    def activity(self, start: float, stop: float) -> Activity:
        """Where the functions of time change between two times."""
        nothing = self.epsilon.new_zeros(1, 0)
        each = (envelope.activity(start, stop, nothing.device) for envelope in self.envelopes)
        return sum(each, Activity(nothing, nothing, nothing, nothing))


@dataclass(frozen=True)
class _Frozen(BoundTerm):
    """A compressed term. It does not claim to be static, as `static` was summed without it."""

    term: BoundTerm

    def operator(self, context: Context) -> Operator:
        return self.term.operator(context)


def sum_operators(
    terms: Iterable[BoundTerm], context: Context, start: Operator | None = None
) -> Operator:
    """The sum of `start` and the operators of `terms`."""
    operator = start or Operator()
    for term in terms:
        operator = term.added_to(operator, context)
    return operator


def _check_coupling(terms: Sequence[BoundTerm]) -> None:
    for term in terms:
        if term.coupling is Coupling.UNABLE:
            raise ValueError(
                f"The nonlocal {term.name} term cannot follow the vector potential of a "
                "velocity-gauge field, or of a Kick along a periodic axis. Use the length gauge "
                "and tp.kick, without k-points."
            )
    if not any(term.coupling is Coupling.FOLLOWS for term in terms):
        raise ValueError("The velocity gauge acts through the kinetic energy. Add Kinetic().")
