"""A Hamiltonian bound to a flat batch: all that methods and observables see of it.

With it comes the contract of a classical variable, which both reads H and changes it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchpt.basis.bloch_matrices import BlochMatrices
from torchpt.basis.crystal_basis import Operation
from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.basis.whole_density import WholeDensity
from torchpt.core.batch import Batched, map_tensors, member_count, tensors, tile
from torchpt.core.ranks import has_shared_identity
from torchpt.core.state import Factors
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.gather import gathered
from torchpt.hamiltonian.jump import Jump
from torchpt.hamiltonian.relaxation import BoundRelaxation
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Ingredient
from torchpt.hamiltonian.vector_potential import BoundKick, VectorPotential, VectorPulse, comoving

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
        classical: The classical variables by name. They act on the terms only in `placed`.
        given: The terms and the pulses of A as they were given, if some have been `gathered`.
            A number stands for that one of the `terms`. Being lists, they keep all members.
        centres: The middle `(B or 1, 3)` of each member, for the position operator of a molecule
            in a box.
        jumps: Those of the Lindblad equation, which add to d rho/dt and are no part of H.
        relaxation: Another such addition, which is defined by the levels of H.
    """

    space: Space
    terms: tuple[BoundTerm, ...]
    kicks: tuple[BoundKick, ...]
    static: Operator
    epsilon: Tensor
    vector_potential: VectorPotential | None
    dtype: torch.dtype = torch.complex128
    classical: dict[str, "Classical"] = field(default_factory=dict)
    given: tuple[list[BoundTerm | int], list[VectorPulse]] | None = None
    centres: Tensor | None = None
    jumps: tuple[Jump, ...] = ()
    relaxation: BoundRelaxation | None = None

    @classmethod
    def of(
        cls, space: Space, ingredients: Sequence[Ingredient], epsilon: Tensor, dtype: torch.dtype
    ) -> "BoundHamiltonian":
        """Assemble H, and refuse the terms that its vector potential cannot reach."""
        terms = tuple(x for x in ingredients if isinstance(x, BoundTerm))
        kicks = tuple(x for x in ingredients if isinstance(x, BoundKick))
        pulses = [x for x in ingredients if isinstance(x, VectorPulse)]
        variables = [x for x in ingredients if isinstance(x, Classical)]
        jumps = tuple(x for x in ingredients if isinstance(x, Jump))
        relaxations = [x for x in ingredients if isinstance(x, BoundRelaxation)]
        if sum(map(len, (terms, kicks, pulses, variables, jumps, relaxations))) != len(ingredients):
            raise TypeError(
                "A term must bind to a BoundTerm, BoundKick, VectorPulse, Classical or Jump."
            )
        classical: dict[str, Classical] = {}
        for variable in variables:
            if classical.setdefault(variable.name, variable) is not variable:
                raise ValueError(f"There is more than one {variable.name.title()} term. Keep one.")
        if len(relaxations) > 1:
            raise ValueError("There is more than one Relaxation term. Give t1 and t2 to one.")
        if sum(term.kinetic for term in terms) > 1:
            raise ValueError("There is more than one Kinetic term. Keep one, and set its mass.")
        potential, given = None, None
        pulses = [replace(x, direction=x.direction / epsilon[:, None]) for x in pulses]
        few, trains = gathered(terms), gathered(pulses)
        if pulses or any(kick.boost is not None for kick in kicks):
            if not space.basis.comoving:  # in which an operator within the cell does not feel A
                _check_coupling(terms, jumps)
            potential = VectorPotential(trains, epsilon.new_zeros(1, space.axes("A field")))
        if len(few) + len(trains) < len(terms) + len(pulses):
            places = {id(term): index for index, term in enumerate(few)}
            given = [places.get(id(term), term) for term in terms], pulses
        system = cls(space, few, kicks, Operator(), epsilon, potential, dtype, classical, given)
        system = replace(system, jumps=jumps, relaxation=next(iter(relaxations), None))
        for name in classical if system.dissipation else ():
            raise ValueError(
                f"{system.dissipation} cannot be used with {name.title()}. Leave out one of them."
            )
        if potential and system.bloch:
            system = replace(system, kicks=comoving(kicks, potential, system.bloch))
        return system.with_terms(few)

    def as_given(self) -> "BoundHamiltonian":
        """The same H for the whole batch, with one term or pulse of A for each that was given."""
        if self.given is None:
            return self
        terms = tuple(self.terms[x] if isinstance(x, int) else x for x in self.given[0])
        if (potential := self.vector_potential) is not None:
            potential = replace(potential, pulses=tuple(self.given[1]))
        return replace(self, terms=terms, vector_potential=potential, given=None)

    def with_terms(self, terms: tuple[BoundTerm, ...]) -> "BoundHamiltonian":
        """This H with other terms."""
        static = sum_operators(filter(self.is_static, terms), self.static_context)
        return replace(self, terms=terms, static=static)

    @property
    def static_context(self) -> Context:
        """For terms that read neither the time nor rho."""
        return Context(self.epsilon, Density.empty(self.space, self.epsilon.device, self.dtype))

    def at(self, positions: Tensor) -> "BoundHamiltonian":
        """This H with the nuclei at `positions`, float64 `(B or 1, atoms, 3)`."""
        positions = positions.where(positions.abs() < _FARTHEST, torch.nan)
        return self.with_terms(tuple(term.moved(positions) for term in self.terms))

    def placed(self, state: Factors) -> "BoundHamiltonian":
        """This H as the classical variables of `state` make it. Do not place it twice."""
        system = self
        for name, variable in self.classical.items():
            if name in state.classical:
                system = variable.apply(system, state.classical[name])
        return system

    def started(self, time: float, state: Factors) -> Factors:
        """`state` with a value for each classical variable, as a run from `time` begins."""
        for name in state.classical.keys() - self.classical.keys():
            raise ValueError(
                f"The state has the classical variable {name!r}, and this Hamiltonian does not. "
                "Add its term to go on, or drop it with State(state.phi, state.sigma)."
            )
        given, t = state.classical, self.epsilon.new_full((1,), time)
        state = Factors(state.phi, state.sigma)
        for name, variable in self.classical.items():
            vector = given.get(name, variable.initial).expand(len(state.phi), -1).clone()
            if vector.shape[1] != variable.initial.shape[1]:
                raise ValueError(f"The state's {name!r} has another size. Build one for this H.")
            state = state.replace(**{name: vector})
        return state.replace(**{k: x.started(self, t, state) for k, x in self.classical.items()})

    def distance(self, one: Factors, other: Factors) -> Tensor:
        """||rho_1 - rho_2||_F `(B,)`. Classical variables add in squares, as relative errors."""
        distance = self.space.distance(one, other)
        for name in one.classical:
            apart = self.classical[name].size(one.classical[name] - other.classical[name])
            distance = distance.hypot(self.space.norm(one.sigma) * apart)
        return distance

    @property
    def nonlinear(self) -> bool:
        """Whether H depends on rho, be it through a classical variable."""
        return bool(self.classical) or any(term.nonlinear for term in self.terms)

    @property
    def hermitian(self) -> bool:
        return all(term.hermitian for term in self.terms)

    @property
    def dissipation(self) -> str | None:
        """What users call a term that changes the eigenvalues of rho, if there is one."""
        return "Lindblad" if self.jumps else "Relaxation" if self.relaxation else None

    @property
    def feels_jumps(self) -> bool:
        """Whether anything reads E = -dA/dt, in which a jump of A is an impulse."""
        return bool(self.classical or (self.bloch and self.bloch.position is not None))

    @property
    def may_be_whole(self) -> bool:
        """Whether a method may hold rho as one matrix, with Phi = I."""
        return bool(self.dissipation) or self.space.basis.comoving

    @property
    def bloch(self) -> BlochMatrices | None:
        return next((term.bloch for term in self.terms if term.bloch), None)

    @property
    def compressible(self) -> bool:
        return any(term.compressible for term in self.terms)

    @property
    def kinetic(self) -> BoundTerm | None:
        return next((term for term in self.terms if term.kinetic), None)

    @property
    def envelopes(self) -> list[Envelope]:
        """Every function of time: those of A, then those of the terms, and then the rates."""
        pulses = self.vector_potential.pulses if self.vector_potential else ()
        own = [x for each in (self.terms, self.jumps) for part in each for x in part.envelopes]
        return [x.envelope for x in pulses] + own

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
        if self.may_be_whole and has_shared_identity(state.phi):
            return WholeDensity(self.space, state.sigma)
        return Density(self.space, state.phi, state.sigma)

    def context(self, t: Tensor, density: Density) -> Context:
        """What the terms see at float64 `t` `(B or 1,)`."""
        if (potential := self.vector_potential) is None:
            return Context(t, density)
        if not (self.space.basis.comoving and potential.pulses):
            return Context(t, density, potential(t))
        return Context(t, density, potential(t), -self.epsilon[:, None] * potential.rate(t))

    def operator(self, t: Tensor, density: Density) -> Operator:
        """H(t, rho)."""
        return sum_operators(self.varying, self.context(t, density), self.static)

    def bands(self, t: Tensor, density: Density) -> Tensor:
        """H(t, rho) as matrices `(B or 1, K or 1, Ng, Ng)`, less any losses and any E.r."""
        potential = self.vector_potential(t) if self.vector_potential else None
        terms = (x for x in self.varying if x.hermitian and not x.of_field)
        return sum_operators(terms, Context(t, density, potential), self.static).dense(density.phi)

    def sample(self, terms: Iterable[BoundTerm], times: Tensor, dtype: torch.dtype) -> Operator:
        """Linear `terms`, summed at `times` `(M, B or 1)`, as tensors `(M or 1, B or 1, ...)`."""
        few = replace(self, terms=tuple(terms), kicks=(), static=Operator())
        times = times.expand(-1, max(member_count(few), times.shape[1]))
        few = tile(few, len(times))
        context = few.context(times.flatten(), Density.empty(self.space, times.device, dtype))
        total = sum_operators(few.terms, context)
        return map_tensors(lambda x: x[None] if len(x) == 1 else x.unflatten(0, times.shape), total)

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


class Classical(Ingredient, ABC):
    """A real vector y that moves with rho, by dy/dt = `slope`, and acts on H by `apply`.

    It is float64 `(B, n)`, and states hold it as `classical[name]`. A subclass writes the first
    three methods, and any other whose default does not suit it.
    """

    name: str
    initial: Tensor  # y `(B or 1, n)`, for a state that has none.

    @abstractmethod
    def apply(self, system: BoundHamiltonian, y: Tensor) -> BoundHamiltonian:
        """`system` under the effect of y."""

    @abstractmethod
    def slope(self, system: BoundHamiltonian, t: Tensor, state: Factors, rate: Factors) -> Tensor:
        """dy/dt, where `system` is placed at `state`, and `rate` has dPhi/dt and dsigma/dt."""

    @abstractmethod
    def norm(self, error: Tensor) -> Tensor:
        """The relative error of rho `(B,)` that an `error` in y counts as."""

    def kicked(
        self, before: BoundHamiltonian, after: BoundHamiltonian, t: Tensor, state: Factors
    ) -> Tensor:
        """y once the kicks at `t`, which the orbitals have had, have turned `before` to `after`."""
        return state.classical[self.name]

    def started(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
        """y as a run begins."""
        return state.classical[self.name]

    def energy(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
        """Its energy `(B,)`, beside what the terms of the placed `system` have."""
        return t.new_zeros(1)

    def keeps(self, operation: Operation, space: Space, state: Factors) -> bool:
        """Whether it keeps a symmetry of the crystal. If none, the k-points are not reduced."""
        return False

    def fingerprint(self) -> list[Tensor]:
        """The parameters by which a checkpoint of another problem is told."""
        return [x for x in tensors(self) if x.is_floating_point() or x.is_complex()]

    def size(self, errors: Tensor) -> Tensor:
        """`norm` for a batch that may be tiled."""
        return tile(self, len(errors) // member_count(self)).norm(errors)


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


def _check_coupling(terms: Sequence[BoundTerm], jumps: Sequence[Jump]) -> None:
    if not all(jump.operator.is_local for jump in jumps):
        raise ValueError(
            "A Lindblad operator that is not diagonal cannot follow the vector potential of a "
            "velocity-gauge field, or of a Kick along a periodic axis. Use the length gauge and "
            "tp.kick."
        )
    for term in terms:
        if term.coupling is Coupling.UNABLE:
            raise ValueError(
                f"The nonlocal {term.name} term cannot follow the vector potential of a "
                "velocity-gauge field, or of a Kick along a periodic axis. Use the length gauge "
                "and tp.kick, without k-points."
            )
    if not any(term.coupling is Coupling.FOLLOWS for term in terms):
        raise ValueError("The velocity gauge acts through the kinetic energy. Add Kinetic().")
