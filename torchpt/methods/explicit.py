"""Explicit Runge-Kutta steps in the Schroedinger gauge."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.methods.method import Method, Point, Problem, Report, Stepper
from torchpt.state import Factors


@dataclass(frozen=True)
class _Tableau:
    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    nodes: Sequence[float]


@functools.cache
def tableau(order: int) -> _Tableau:
    """The classical scheme, or one of Dormand and Prince with the coefficients that SciPy holds."""
    if order == 4:
        rows = [[], [0.5], [0, 0.5], [0, 0, 1.0]]
        return _Tableau(rows, [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0, 0.5, 0.5, 1])
    from scipy.integrate import DOP853, RK45

    known = {5: RK45, 8: DOP853}[order]
    return _Tableau(known.A.tolist(), known.B.tolist(), known.C.tolist())


def runge_kutta(order: int, start: Tensor, increment: Callable[[float, Tensor], Tensor]) -> Tensor:
    """One step, where `increment(c, y)` is h f(t + c h, y)."""
    table = tableau(order)
    increments: list[Tensor] = []

    def moved(weights: Sequence[float]) -> Tensor:
        value = start
        for weight, known in zip(weights, increments, strict=False):
            value = value.add(known, alpha=weight) if weight else value
        return value

    for row, node in zip(table.rows, table.nodes, strict=True):
        increments.append(increment(node, moved(row)))
    return moved(table.weights)


@dataclass(frozen=True)
class Explicit(Stepper):
    @property
    def samples(self) -> int:
        return self.order // 2

    def step(self, t: Tensor, point: Point, accuracy: Tensor | None) -> tuple[Point, Report | None]:
        sigma, factor = point.state.sigma, (-1j * self.tau).to(point.state.phi.dtype)

        def increment(node: float, phi: Tensor) -> Tensor:
            density = self.system.density(Factors(phi, sigma))
            return factor * self.system.operator(self.at(t, node), density)(phi)

        return Point(Factors(runge_kutta(self.order, point.state.phi, increment), sigma)), None


@dataclass(frozen=True, repr=False)
class RK4(Method):
    """The classical Runge-Kutta scheme. Order 4, and stable while step * ||H|| < 2.8."""

    def _stepper(self, problem: Problem) -> Stepper:
        return Explicit(problem.system, torch.ones_like(problem.time), 4, 4)
