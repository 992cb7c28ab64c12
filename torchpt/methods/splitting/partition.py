"""Divides H into a drift and a local potential, each of which can be propagated exactly."""

from dataclasses import dataclass

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.basis.sparse import Sparse
from torchpt.core.algebra import transform
from torchpt.core.batch import Batched, tensors
from torchpt.core.limits import DENSE_SIZE, LARGEST_EIGENBASIS
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import BoundTerm, Constant, Driven
from torchpt.methods.problem import InitialProblem
from torchpt.methods.splitting.drifts import DenseDrift, Drift, SparseDrift, SpectralDrift
from torchpt.methods.splitting.phases import External

_TRUNCATION = 0.1  # the share of the tolerance that a sparse drift's series may leave out


@dataclass(frozen=True)
class Split(Batched):
    """H = the drift + the `external` potentials + the local `mean_fields`.

    Attributes:
        drift: `None` for a kinetic energy that the vector potential moves.
        frame: The eigenvectors of a drive that is not diagonal, in which the steps are taken.
        occupations: The diagonal of sigma `(B, K, N, 1)`, if that is all of it.
    """

    drift: Drift | None
    external: External
    mean_fields: tuple[BoundTerm, ...]
    frame: Tensor | None = None
    occupations: Tensor | None = None

    def to_frame(self, phi: Tensor) -> Tensor:
        return phi if self.frame is None else transform(self.frame.mH, phi)

    def from_frame(self, phi: Tensor) -> Tensor:
        return phi if self.frame is None else transform(self.frame, phi)

    def density(self, system: BoundHamiltonian, phi: Tensor, sigma: Tensor) -> Density:
        density = Density(system.space, phi, sigma)
        if self.occupations is not None:
            density.weighted = self.occupations * phi
        return density


def obstacle(system: BoundHamiltonian) -> str | None:
    """Why splitting cannot serve `system`, if it cannot."""
    if not system.space.basis.pointwise:
        return "its orbitals are not stored on the points of its potentials"
    if system.kinetic is not None:
        others = [term for term in system.terms if not (term.local or term.kinetic)]
    else:
        others = [term for term in system.varying if not term.local and not _turnable(system)]
        if hopping(system.static) is None and system.space.size > LARGEST_EIGENBASIS:
            return "its static part is neither sparse nor small enough to diagonalise"
    if not others:
        return None
    lacking = "it has no Kinetic term on a grid, and " * (system.kinetic is None)
    return f"{lacking}its {others[0].name} term is not a local potential"


def split(problem: InitialProblem, tolerance: float | None) -> Split:
    """The parts of a Hamiltonian that has no `obstacle`."""
    system = problem.system
    if system.kinetic is None and _turnable(system):
        return _turned(problem)
    drifts = system.is_static if system.kinetic is None else lambda term: term.kinetic
    _, external, mean_fields = system.partition(
        "Splitting",
        drifts,
        lambda term: term.local and not term.nonlinear and not drifts(term),
        lambda term: term.local and term.nonlinear,
    )
    drift: Drift | None
    if system.kinetic is None:
        drift = _static_drift(problem, tolerance, external)
    else:
        drift = SpectralDrift(system.static.kinetic) if system.static.kinetic else None
    occupations = problem.occupations if system.nonlinear else None
    potentials = External.of(system, external, problem.state.phi)
    return Split(drift, potentials, tuple(mean_fields), None, occupations)


def _static_drift(
    problem: InitialProblem, tolerance: float | None, external: list[BoundTerm]
) -> Drift:
    """That of the static terms. What it leaves to the kicks is added to `external`."""
    system = problem.system
    # With the initial mean field in the drift, a stationary state gets no kicks and stays still.
    static, background = system.space.collapse(system.static), problem.background.local
    if background is not None:
        static = static + Operator(local=background.detach())
        external.append(Constant(Operator(local=-background.detach())))
    if (sparse := hopping(static)) is None:
        return DenseDrift.of(static.dense(problem.state.phi), problem.state.phi)
    diagonal = static.local
    if diagonal is not None and not SparseDrift.holds(sparse, diagonal, bool(system.varying)):
        external.append(Constant(Operator(local=diagonal)))
        diagonal = None
    duration = (problem.span[1] - problem.span[0]) / system.epsilon.min().item()
    return SparseDrift.of(sparse, diagonal, _TRUNCATION * (tolerance or 0) / (duration or 1))


def hopping(static: Operator) -> Sparse | None:
    """The part of `static` off its diagonal, if that is one sparse matrix with no gradient."""
    if static.matrix is not None or not static.actions:
        return None
    if not all(isinstance(x, Sparse) and not x.values.requires_grad for x in static.actions):
        return None
    return Sparse.sum(static.actions)  # type: ignore[arg-type]


def _turnable(system: BoundHamiltonian) -> bool:
    """Whether H = H_0 + f(t) W for one matrix W, which is diagonal in its own eigenbasis."""
    terms = system.varying
    if len(terms) != 1 or terms[0].local or terms[0].modulation is None or not terms[0].hermitian:
        return False
    constant = not any(x.requires_grad for x in tensors(terms[0].modulation[0]))
    return constant and system.space.size <= DENSE_SIZE


def _turned(problem: InitialProblem) -> Split:
    (term,), phi = problem.system.varying, problem.state.phi
    assert term.modulation is not None
    shape, envelope = term.modulation
    basis = Eigenbasis.of(shape.dense(phi))
    frame = basis.vectors.to(phi.dtype)
    drift = DenseDrift.of(frame.mH @ problem.reference @ frame, phi)
    drive = Driven(Operator(local=basis.values), envelope)
    return Split(drift, External.of(problem.system, [drive], phi), (), frame)
