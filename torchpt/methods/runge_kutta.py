"""Explicit Runge-Kutta steps in the Schroedinger gauge."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchpt.core.algebra import add_weighted
from torchpt.core.state import Factors
from torchpt.methods.implicit.moving_nuclei import EhrenfestExplicit
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.sequential import Sequential, Step
from torchpt.methods.stepper import Stepper, StepState
from torchpt.methods.tableaus import CLASSICAL, Tableau, dormand_prince


def runge_kutta(
    table: Tableau, start: Tensor, increment: Callable[[float, Tensor], Tensor]
) -> Tensor:
    """One step, where `increment(c, y)` is h f(t + c h, y)."""
    increments: list[Tensor] = []
    for row, node in zip(table.rows, table.nodes, strict=True):
        stage = add_weighted(start, row[: len(increments)], increments)
        increments.append(increment(node, stage))
    return add_weighted(start, table.weights, increments)


@dataclass(frozen=True)
class Explicit(Sequential):
    """The Runge-Kutta `scheme` on i dPhi/dt = H Phi."""

    scheme: Tableau

    @property
    def samples(self) -> int:
        return self.order // 2

    @property
    def gain(self) -> float:
        return 2 ** (0.75 * self.order + 0.3)  # a stable step resolves every mode

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        sigma, factor = point.state.sigma, (-1j * self.tau).to(point.state.phi.dtype)

        def increment(node: float, phi: Tensor) -> Tensor:
            density = self.system.density(Factors(phi, sigma))
            return factor * self.system.operator(self.at(t, node), density)(phi)

        return StepState(Factors(runge_kutta(self.scheme, point.state.phi, increment), sigma)), None


@dataclass(frozen=True, repr=False)
class RK4(Method):
    """The classical Runge-Kutta scheme. Order 4, and stable while step * ||H|| < 2.8."""

    _moves_nuclei = True

    def _stepper(self, problem: InitialProblem) -> Stepper:
        kind = Explicit if problem.system.nuclei is None else EhrenfestExplicit
        return kind(problem.system, 4, 4, CLASSICAL, h=problem.time)


@dataclass(frozen=True, repr=False)
class DormandPrince(Method):
    """The Runge-Kutta scheme of order 8 by Dormand and Prince, which needs only products by H."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        return Explicit(problem.system, 8, 12, dormand_prince(8), h=problem.time)
