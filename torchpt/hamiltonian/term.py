"""The contract of a term of H. See "Adding a term" in docs/architecture.md.

A `Term` holds what the user wrote. Each run binds it to a `BoundTerm`, whose tensors lead with the
member axis, and which declares the structure that methods may use.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.bloch_matrices import BlochMatrices
from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.reduced.polynomials import Polynomials
from torchpt.core.batch import Batched, map_tensors, per_member, tensors
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.binding import Binding


class Ingredient(Batched):
    """What a `Term` binds to: a `BoundTerm`, kick, pulse of A, loss or classical variable."""


class Term(ABC):
    """A description of one summand of H. It holds the user's arguments untouched."""

    @abstractmethod
    def _bind(self, binding: Binding) -> Ingredient:
        """Check the arguments and lay them out for one batch, precision and device."""


@dataclass(frozen=True)
class Context:
    """What a term is evaluated at.

    Attributes:
        t: The time, float64 `(B or 1,)`.
        density: rho.
        vector_potential: A(t), float64 `(B or 1, axes)`, or `None` if the run has none.
        field: E = -dA/dt, like A, if the basis moves with A.
    """

    t: Tensor
    density: Density
    vector_potential: Tensor | None = None
    field: Tensor | None = None

    def without_field(self) -> "Context":
        return replace(self, field=None)


class Coupling(enum.Enum):
    """How a term V meets the vector potential, under which it becomes exp(-iAx) V exp(iAx)."""

    INVARIANT = "That leaves it as it is, as it does a local potential or exchange."
    FOLLOWS = "It reads A from its context."
    EXEMPT = "A does not reach it, as its documentation says."
    UNABLE = "It cannot follow A, so it is refused wherever there is one."


class BoundTerm(Ingredient, ABC):
    """One summand V(t, rho, A) of H, for a flat batch. The defaults claim no structure."""

    name = "term"  # Its energy is the observable "energy_<name>".
    static = False  # It depends on neither t nor rho, unless through A.
    nonlinear = False  # It depends on rho.
    local = False
    """It is a potential on the points, and reads nothing of rho but `Density.by_spin`."""
    kinetic = False
    """It is the kinetic energy: diagonal in the modes of the basis, and independent of rho."""
    hermitian = True
    of_field = False  # It is the potential E.x of a uniform field.
    long_range = False
    """It is local and linear in the density, with a reach that the electrons screen."""
    compressible = False
    """It is so costly that an iteration should hold `compress` fixed for a while."""

    @property
    def coupling(self) -> Coupling:
        return Coupling.INVARIANT if self.local else Coupling.UNABLE

    @property
    def cost(self) -> float:
        """The microseconds of a costly `operator` for one block, by which `Auto` picks a method."""
        return 0.0

    @property
    def surrogate(self) -> "BoundTerm | None":
        """A far cheaper term that responds to rho nearly as it does, for a method to iterate on.

        The operators of both must be a `matrix` alone.
        """
        return None

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        """The functions of time that it reads. Adaptive steps resolve them."""
        return ()

    @property
    def modulation(self) -> tuple[Operator, Envelope] | None:
        """W and f, if it is f(t) W."""
        return None

    @property
    def of_charge(self) -> Callable[[Tensor], Tensor] | None:
        """The map from the electrons on each point to V, both `(B, points)`, if that is all of it.

        It lets a method spare the calls around `operator`, which count for a small state.
        """
        return None

    @property
    def profiles(self) -> tuple[Tensor, ...] | None:
        """The functions `(B or 1, ..., points)` whose symmetry it has, beside the crystal's.

        `None` says that its symmetry is unknown, and the k-points are then not reduced.
        """
        return None

    @property
    def bloch(self) -> BlochMatrices | None:
        """H(k) and r(k), if it is the hopping of a tight-binding model."""
        return None

    @property
    def projectors(self) -> tuple[Polynomials, Tensor] | None:
        """beta(q) and their strengths `(1, P)`, if it is a pseudopotential in a reduced basis."""
        return None

    @property
    def in_plane_waves(self) -> "BoundTerm | None":
        """What those `projectors` were fitted to, on the sphere of the basis's functions."""
        return None

    @property
    def charges(self) -> tuple[Tensor, Tensor] | None:
        """The charges `(atoms,)` and their positions `(B or 1, atoms, 3)`, if it is the ions'."""
        return None

    @abstractmethod
    def operator(self, context: Context) -> Operator:
        """V."""

    def added_to(self, other: Operator, context: Context) -> Operator:
        """`other` plus V. A dense term can do that in one pass over memory."""
        return other + self.operator(context)

    def energy(self, context: Context) -> Tensor:
        """The energy `(B,)` whose derivative in rho is V. This default suits a linear term."""
        return context.density.mean(self.operator(context))

    def velocity(self, context: Context) -> Tensor | None:
        """Tr(rho dV/dA) = Tr(rho i [V, x]), `(B, axes)`, or `None` if that is always zero."""
        density = context.density
        if self.local and density.space.basis.commutes_with_potentials:
            return None
        positions = density.space.basis.positions(density.phi.device)
        applied = -2j * self.operator(context)(density.phi)
        axes = torch.eye(len(positions), dtype=torch.float64, device=positions.device)
        moved = (density.space.position(axis[None], applied.dtype)(applied) for axis in axes)
        return torch.stack([density.expectation(value) for value in moved], 1)

    def acceleration(self, context: Context, slope: Tensor, rate: Tensor | None) -> Tensor | None:
        """The time derivative of `velocity`, given dPhi/dt as `slope` and dA/dt as `rate`."""
        keep, density, shift = torch.is_grad_enabled(), context.density, context.vector_potential
        if self.local and density.space.basis.commutes_with_potentials:
            return None
        with torch.enable_grad():
            lag = context.t.new_zeros(len(slope), requires_grad=True)
            phi = density.phi + per_member(lag.to(slope.real.dtype), slope) * slope
            shift = shift if shift is None or rate is None else shift + lag[:, None] * rate
            later = Context(context.t + lag, Density(density.space, phi, density.sigma), shift)
            values = self.velocity(later)
            if values is None:
                return None
            rates = [
                torch.autograd.grad(value, lag, retain_graph=True, create_graph=keep)[0]
                for value in values.sum(0)
            ]
        return density.space.across.sum(torch.stack(rates, 1)).to(values.dtype)

    def forces(self, context: Context) -> Tensor | None:
        """-dE/dR at fixed rho, `(B or 1, atoms, 3)`, if its energy E depends on the nuclei."""
        return None

    def moved(self, positions: Tensor) -> "BoundTerm":
        """This term with the nuclei at `positions`, float64 `(B or 1, atoms, 3)`."""
        return self

    def electric_field(self, context: Context) -> Tensor | None:
        """E(t) `(B or 1, axes)`, if it is the potential of a uniform field, which ions feel too."""
        return None

    def for_fingerprint(self) -> "BoundTerm":
        """The term by which checkpoints of versions 1 and 2 know it. That must not change."""
        return self

    def compress(self, context: Context) -> "BoundTerm":
        """A cheap, constant term that acts on the orbitals of `context` exactly as this does."""
        return self


@dataclass(frozen=True)
class Constant(BoundTerm):
    """A term that is the same operator at all times."""

    value: Operator
    name: str = "term"
    hermitian: bool = True
    static = True

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.value.is_local

    @property
    def profiles(self) -> tuple[Tensor, ...] | None:
        return tuple(tensors(self.value)) if self.local else None

    def operator(self, context: Context) -> Operator:
        return self.value


@dataclass(frozen=True)
class Driven(BoundTerm):
    """f(t) W, where the `shape` W is a potential or a matrix and f is the `envelope`."""

    shape: Operator
    envelope: Envelope
    name: str = "drive"

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.shape.is_local

    @property
    def profiles(self) -> tuple[Tensor, ...] | None:
        return tuple(tensors(self.shape)) if self.local else None

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return (self.envelope,)

    @property
    def modulation(self) -> tuple[Operator, Envelope]:
        return self.shape, self.envelope

    def operator(self, context: Context) -> Operator:
        value = self.envelope(context.t)
        return map_tensors(lambda x: x * per_member(value.to(x.dtype.to_real()), x), self.shape)
