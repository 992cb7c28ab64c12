"""The implicit methods: a gauge and a number of Gauss-Legendre stages."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from torchpt.basis.resolvent import Resolvent, make_resolvent
from torchpt.core.algebra import combine, identity
from torchpt.core.limits import DENSE_SIZE
from torchpt.core.state import Factors
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.matrix import Matrix
from torchpt.methods.gauge import Gauge, General, ParallelTransport, Schroedinger
from torchpt.methods.implicit import ace
from torchpt.methods.implicit.collocation import Collocation
from torchpt.methods.implicit.long_steps import LongSteps, is_costly
from torchpt.methods.method import Method, check_order
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper
from torchpt.solvers.anderson import Anderson


@dataclass(frozen=True, repr=False)
class _Implicit(Method):
    _: KW_ONLY
    solver: Anderson | None = None
    _general = True

    def _gauge(self, problem: InitialProblem) -> Gauge:
        return ParallelTransport()

    def _stepper(self, problem: InitialProblem) -> Stepper:
        solver, order = self.solver or Anderson(), getattr(self, "order", 2)
        if not isinstance(solver, Anderson):
            raise ValueError(f"solver is {solver!r}. Give tp.Anderson(...).")
        system, gauge, attraction = problem.system, self._gauge(problem), None
        resolvent: Resolvent | float
        if solver.alpha is not None:
            resolvent = solver.alpha
        elif system.compressible:
            resolvent, attraction = ace.prepare(problem)
        else:
            resolvent = make_resolvent(system.static + problem.background, problem.state.phi)
        parts = system, order, order // 2, gauge, solver, resolvent
        if not isinstance(gauge, ParallelTransport):
            return Collocation(*parts, h=problem.time)
        if self.tolerance is not None and is_costly(system):
            return LongSteps(*parts, attraction, h=problem.time, saves=problem.saves)
        return Collocation(*parts, attraction, h=problem.time)


@dataclass(frozen=True, repr=False)
class PTIM(_Implicit):
    """The implicit midpoint rule in the parallel transport gauge. Order 2."""


@dataclass(frozen=True, repr=False)
class PTGauss(_Implicit):
    """Gauss-Legendre collocation of `order` 4, 6 or 8 in the parallel transport gauge."""

    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, (4, 6, 8))


@dataclass(frozen=True, repr=False)
class SDIM(_Implicit):
    """The implicit midpoint rule in the Schroedinger gauge. Order 2."""

    def _gauge(self, problem: InitialProblem) -> Gauge:
        return Schroedinger()


@dataclass(frozen=True, repr=False)
class GaugeIM(_Implicit):
    """The implicit midpoint rule in the gauge G. Order 2.

    `gauge` is a `Hamiltonian`, a Hermitian matrix, or a number that multiplies the identity.
    G = 0 is PT-IM and G = H is SD-IM.
    """

    gauge: Any = 0.0
    _reducible = False  # G may lack the symmetry

    def _gauge(self, problem: InitialProblem) -> Gauge:
        generator, space = self.gauge, problem.system.space
        if not isinstance(generator, Hamiltonian):
            if isinstance(generator, int | float):
                generator = generator * identity(space.size, problem.time)
            terms = [Matrix(generator)]
            generator = Hamiltonian(
                space.whole.basis, terms, space.spin, kpoints=space.kpoints or None
            )
        if (generator.size, generator.blocks) != (space.size, space.blocks):
            raise ValueError("The gauge G must have the size and blocks of the Hamiltonian.")
        system = problem.bind(
            generator._on(replace(generator._space, processes=space.across).spread)
        )
        if not system.hermitian:
            raise ValueError("The gauge G must be Hermitian. Leave the absorber out of it.")
        return General(system)


@dataclass(frozen=True, repr=False)
class VonNeumann(_Implicit):
    """The implicit midpoint rule on the dense equation for rho. Order 2.

    Its states have phi = I and sigma = rho, for which the PT equations are the von Neumann
    equation itself.
    """

    _reducible = False  # its phi = I includes the padding

    def _embed(self, state: Factors) -> Factors:
        size = state.phi.shape[-1]
        if size > DENSE_SIZE:
            raise ValueError(
                f"VonNeumann works on dense matrices of size up to {DENSE_SIZE}, and this one has "
                f"{size}. Use tp.Auto() or tp.PTIM(step)."
            )
        rho = (state.phi.mH @ combine(state.phi, state.sigma)).mT.contiguous()
        return state.replace(phi=identity(size, rho).expand_as(rho).contiguous(), sigma=rho)
