"""Explicit Runge-Kutta steps, which serve every term, gauge and classical variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torchpt.core.algebra import add_weighted
from torchpt.core.state import Factors
from torchpt.methods.gauge import Gauge, Schroedinger
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.sequential import Sequential, Step
from torchpt.methods.stepper import Stepper, StepState
from torchpt.methods.tableaus import CLASSICAL, Tableau

Y = TypeVar("Y")


def runge_kutta(
    table: Tableau,
    start: Y,
    increment: Callable[[float, Y], Any],
    add: Callable[..., Any] = add_weighted,
) -> Y:
    """One step, where `increment(c, y)` is h f(t + c h, y), and `add` combines those with y."""
    increments: list[Any] = []
    for row, node in zip(table.rows, table.nodes, strict=True):
        increments.append(increment(node, add(start, row[: len(increments)], increments)))
    return add(start, table.weights, increments)


def _moved(start: Factors, weights: Sequence[float], changes: list[dict[str, Tensor]]) -> Factors:
    """`add_weighted` for each part of a state that has `changes`."""
    parts = start.named()
    for name in changes[0] if changes else ():
        parts[name] = add_weighted(parts[name], weights, [change[name] for change in changes])
    return Factors(**parts)


@dataclass(frozen=True)
class Explicit(Sequential):
    """The Runge-Kutta `scheme` on the equations of a `gauge`."""

    scheme: Tableau
    gauge: Gauge = field(default_factory=Schroedinger, kw_only=True)

    @property
    def keeps_orthonormal(self) -> bool:  # type: ignore[override]
        return self.gauge.moves_sigma

    @property
    def acts_on_orbitals(self) -> bool:  # type: ignore[override]
        return not self.gauge.moves_sigma

    @property
    def samples(self) -> int:
        return self.order // 2

    @property
    def gain(self) -> float:
        return 2 ** (0.75 * self.order + 0.3)  # a stable step resolves every mode

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        factor = (-1j * self.tau).to(point.state.phi.dtype)

        def increment(node: float, state: Factors) -> dict[str, Tensor]:
            slope = self.gauge.slope(self.system, self.at(t, node), state)
            change = {name: self.h[:, None] * x for name, x in slope.classical.items()}
            if slope.sigma is not None:
                change["sigma"] = factor * slope.sigma
            return change | {"phi": factor * slope.phi}

        return StepState(runge_kutta(self.scheme, point.state, increment, _moved)), None


@dataclass(frozen=True, repr=False)
class RK4(Method):
    """The classical Runge-Kutta scheme. Order 4, and stable while step * ||H|| < 2.8."""

    _general = True

    def _stepper(self, problem: InitialProblem) -> Stepper:
        return Explicit(problem.system, 4, 4, CLASSICAL, h=problem.time)
