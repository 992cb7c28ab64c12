"""Explicit Runge-Kutta steps in the Schroedinger gauge: plain, and about the static Hamiltonian."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchpt.algebra import phase
from torchpt.batch import map_tensors, tensors
from torchpt.hamiltonian.operator import Operator
from torchpt.hamiltonian.system import total
from torchpt.methods.method import Method, Point, Problem, Stepper, check_order
from torchpt.methods.resolvent import Eigenbasis, backdrop
from torchpt.state import Factors

_LARGEST_EIGENBASIS = 8192


@dataclass(frozen=True)
class _Tableau:
    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    nodes: Sequence[float]


@functools.cache
def _tableau(order: int) -> _Tableau:
    """The classical scheme, or that of Dormand and Prince with the coefficients SciPy holds."""
    if order == 4:
        rows = [[], [0.5], [0, 0.5], [0, 0, 1.0]]
        return _Tableau(rows, [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0, 0.5, 0.5, 1])
    from scipy.integrate import DOP853

    return _Tableau(DOP853.A.tolist(), DOP853.B.tolist(), DOP853.C.tolist())


def _runge_kutta(order: int, start: Tensor, increment: Callable[[float, Tensor], Tensor]) -> Tensor:
    """One step, where `increment(c, y)` is h f(t + c h, y)."""
    table = _tableau(order)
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
class _Plain(Stepper):
    @property
    def samples(self) -> int:
        return self.order // 2

    def step(self, t: Tensor, point: Point, accuracy: Tensor | None) -> tuple[Point, None]:
        sigma, factor = point.state.sigma, (-1j * self.tau).to(point.state.phi.dtype)

        def increment(node: float, phi: Tensor) -> Tensor:
            density = self.system.density(Factors(phi, sigma))
            return factor * self.system.operator(t + node * self.h, density)(phi)

        return Point(Factors(_runge_kutta(self.order, point.state.phi, increment), sigma)), None


@dataclass(frozen=True)
class _Lawson(_Plain):
    """Runge-Kutta in the interaction picture of H_0, whose eigenbasis holds the orbitals.

    `offset` plus the varying parts is H - H_0. `turns` holds exp(-i c tau H_0) by node c.
    """

    basis: Eigenbasis
    offset: Operator
    turns: dict[float, Tensor] = field(default_factory=dict)

    def sized(self, h: Tensor) -> Self:
        angle = -replace(self, h=h).tau * self.basis.values[:, :, None]
        dtype = self.basis.values.dtype.to_complex()
        nodes = {*_tableau(self.order).nodes, 1} - {0}
        return replace(self, h=h, turns={c: phase(c * angle).to(dtype) for c in sorted(nodes)})

    def enter(self, state: Factors) -> Point:
        return Point(Factors(self.basis.forward(state.phi), state.sigma))

    def leave(self, point: Point) -> Factors:
        return Factors(self.basis.backward(point.state.phi), point.state.sigma)

    def step(self, t: Tensor, point: Point, accuracy: Tensor | None) -> tuple[Point, None]:
        system, sigma = self.system, point.state.sigma
        factor = (-1j * self.tau).to(sigma.dtype)

        def increment(node: float, coefficients: Tensor) -> Tensor:
            phi = self.basis.backward(self.turns[node] * coefficients if node else coefficients)
            density = system.density(Factors(phi, sigma))
            rest = total(system.varying, t + node * self.h, density) + self.offset
            back = factor * self.turns[node].conj() if node else factor
            return back * self.basis.forward(rest(phi))

        phi = self.turns[1] * _runge_kutta(self.order, point.state.phi, increment)
        return Point(Factors(phi, sigma)), None


@dataclass(frozen=True, repr=False)
class RK4(Method):
    """The classical Runge-Kutta scheme. Order 4, and stable while step * ||H|| < 2.8."""

    def _stepper(self, problem: Problem) -> Stepper:
        return _Plain(problem.system, torch.ones_like(problem.time), 4, 4)


@dataclass(frozen=True, repr=False)
class Exponential(Method):
    """Lawson's Runge-Kutta method of `order` 4 or 8.

    The static terms and the initial mean field are diagonalised once and propagated exactly, so
    only the drive and the change in the mean field limit the step.
    """

    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, (4, 8))

    def _stepper(self, problem: Problem) -> Stepper:
        system, phi = problem.system, problem.state.phi
        if system.space.size > _LARGEST_EIGENBASIS:
            raise ValueError(
                f"Exponential diagonalises the static Hamiltonian, and size {system.space.size} is "
                f"beyond its limit of {_LARGEST_EIGENBASIS}. Use tp.Auto() or tp.PTGauss(step)."
            )
        static, background = backdrop(problem)
        basis = Eigenbasis.of((static + background).dense(phi))
        if background.kinetic or background.actions:
            background = Operator(matrix=background.dense(phi))
        offset = map_tensors(torch.neg, background)
        if any(tensor.requires_grad for tensor in tensors(system.static)):
            # Zero in value. The eigenbasis is held fixed, so this carries the static gradients.
            matrix = system.static.dense(phi)
            offset += Operator(matrix=matrix - matrix.detach())
        stages = len(_tableau(self.order).nodes)
        return _Lawson(system, torch.ones_like(problem.time), self.order, stages, basis, offset)
