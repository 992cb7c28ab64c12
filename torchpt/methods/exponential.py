"""Exponential Runge-Kutta steps about the static Hamiltonian."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpt.algebra import by_columns, phase
from torchpt.batch import map_tensors
from torchpt.hamiltonian.operator import Action, Operator
from torchpt.hamiltonian.system import total
from torchpt.methods.explicit import Explicit, runge_kutta, tableau
from torchpt.methods.method import Method, Point, Problem, Stepper, check_order
from torchpt.methods.resolvent import Eigenbasis, backdrop
from torchpt.state import Factors

_LARGEST_EIGENBASIS = 8192
_COLUMNS_FROM = 128  # below this size one product for all members beats saving the copies


@dataclass(frozen=True)
class _Lawson(Explicit):
    """Runge-Kutta in the interaction picture of H_0, whose eigenbasis holds the orbitals.

    `offset` plus the varying parts is H - H_0. `turns` holds exp(-i c tau H_0) by node c.
    `nudge` is H_0 minus its own value, in the eigenbasis. It is zero, and is there only if H_0
    needs a gradient, which it carries past the eigenvectors and their degeneracies.
    `occupations`, `(B, K, N, 1)`, spares a product if sigma is diagonal.
    """

    basis: Eigenbasis
    offset: Operator
    nudge: Tensor | None
    occupations: Tensor | None
    turns: dict[float, Operator] = field(default_factory=dict)

    def sized(self, h: Tensor) -> Self:
        sized = replace(self, h=h)
        nodes = sorted({*tableau(self.order).nodes, 1} - {0})
        return replace(sized, turns={node: sized._turn(node) for node in nodes})

    def _turn(self, node: float) -> Operator:
        tau, dtype = node * self.tau, self.basis.values.dtype.to_complex()
        angle = -tau[..., 0] * self.basis.values
        if self.nudge is None or not torch.is_grad_enabled():
            return Operator(local=phase(angle).to(dtype))
        # The derivative of a function of a matrix is its divided differences times the change.
        rows, columns = angle.detach()[..., :, None], angle.detach()[..., None, :]
        divided = torch.sinc((rows - columns) / (2 * torch.pi)) * phase((rows + columns) / 2)
        change = (-1j * tau.detach() * divided).to(dtype) * self.nudge
        return Operator(local=phase(angle).to(dtype), actions=(_FirstOrder(change),))

    def enter(self, state: Factors) -> Point:
        return Point(Factors(self.basis.forward(state.phi), state.sigma))

    def leave(self, point: Point) -> Factors:
        return Factors(self.basis.backward(point.state.phi), point.state.sigma)

    def step(self, t: Tensor, point: Point, accuracy: Tensor | None) -> tuple[Point, None]:
        system, sigma = self.system, point.state.sigma
        factor = (-1j * self.tau).to(sigma.dtype)

        def increment(node: float, coefficients: Tensor) -> Tensor:
            phi = self.basis.backward(self.turns[node](coefficients) if node else coefficients)
            density = system.density(Factors(phi, sigma))
            if self.occupations is not None:
                density.weighted = self.occupations * phi
            rest = total(system.varying, self.at(t, node), density) + self.offset
            change = factor * self.basis.forward(rest(phi))
            return map_tensors(_adjoint, self.turns[node])(change) if node else change

        start = point.state.phi
        start = by_columns(start) if start.shape[-1] >= _COLUMNS_FROM else start
        phi = self.turns[1](runge_kutta(self.order, start, increment))
        return Point(Factors(phi, sigma)), None


def _adjoint(piece: Tensor) -> Tensor:
    """The adjoint of a diagonal `(B, K, Ng)` or of a matrix `(B, K, Ng, Ng)`."""
    return piece.conj() if piece.ndim == 3 else piece.mH


@dataclass(frozen=True)
class _FirstOrder(Action):
    """A matrix that is zero in value, so that only its own gradient needs a product."""

    matrix: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        return _ZeroProduct.apply(self.matrix, orbitals.detach())


class _ZeroProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, orbitals: Tensor) -> Tensor:
        ctx.save_for_backward(orbitals)
        ctx.shape = matrix.shape
        return torch.zeros_like(orbitals)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        (orbitals,) = ctx.saved_tensors
        return (orbitals.mH @ cotangents[0]).mT.sum_to_size(ctx.shape), None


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
        matrix = (static + background).dense(phi)
        basis, nudge = Eigenbasis.of(matrix), None
        if matrix.requires_grad:
            vectors = basis.vectors.to(phi.dtype)
            nudge = vectors.mH @ (matrix - matrix.detach()) @ vectors
        if background.kinetic or background.actions:
            background = Operator(matrix=background.dense(phi))
        offset = map_tensors(torch.neg, background)
        h, stages = torch.ones_like(problem.time), len(tableau(self.order).nodes)
        sigma = problem.state.sigma
        diagonal = sigma.diagonal(dim1=-2, dim2=-1)
        plain = not sigma.requires_grad and sigma.count_nonzero() == diagonal.count_nonzero()
        occupations = diagonal[..., None].clone() if plain else None
        return _Lawson(system, h, self.order, stages, basis, offset, nudge, occupations)
