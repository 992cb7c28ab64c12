"""Exponential Runge-Kutta steps about the static Hamiltonian."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Action, Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.core.algebra import for_real_products, phase
from torchpt.core.batch import map_tensors
from torchpt.core.limits import LARGEST_EIGENBASIS
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.methods.costs import BLOCK, CALL, Sizes, Work
from torchpt.methods.exponential.frame import negated
from torchpt.methods.method import Method, check_order
from torchpt.methods.problem import InitialProblem
from torchpt.methods.runge_kutta import Explicit, runge_kutta
from torchpt.methods.sequential import Step
from torchpt.methods.stepper import Stepper, StepState
from torchpt.methods.tableaus import RADAU, Tableau, dormand_prince


@dataclass(frozen=True)
class Lawson(Explicit):
    """Runge-Kutta in the interaction picture of H_0, whose eigenbasis holds the orbitals.

    `offset` plus the varying terms is H - H_0. `turns` holds exp(-i c tau H_0) by node c.
    `nudge` is H_0 minus its own value, in the eigenbasis. It is zero, and is there only if H_0
    needs a gradient, which it carries past the eigenvectors and their degeneracies.
    `occupations`, `(B, K, N, 1)`, spares a product if sigma is diagonal.
    """

    basis: Eigenbasis
    offset: Operator
    nudge: Tensor | None
    occupations: Tensor | None
    turns: dict[float, Operator] = field(default_factory=dict)

    @property
    def gain(self) -> float:
        """Radau nodes keep order 4 on fast phases. Order 8 stalls on those that its steps skip."""
        return 15 if self.order == 4 else 4

    def sized(self, sizes: np.ndarray) -> Self:
        sized, nodes = super().sized(sizes), sorted({*self.scheme.nodes, 1} - {0})
        sources = self.basis.values, self.system.epsilon, self.nudge
        turns = self.memo.get(sizes.tobytes(), sources, lambda: {c: sized._turn(c) for c in nodes})
        return replace(sized, turns=turns)

    def section(self) -> dict[str, Tensor]:
        return {"values": self.basis.values, "vectors": self.basis.vectors}

    def restored(self, section: Mapping[str, Tensor]) -> Self:
        return replace(self, basis=Eigenbasis(section["values"], section["vectors"]))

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

    def enter(self, state: Factors) -> StepState:
        return self.resume(Factors(self.basis.forward(for_real_products(state.phi)), state.sigma))

    def leave(self, state: Factors) -> Factors:
        return Factors(self.basis.backward(state.phi).contiguous(), state.sigma)

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        state = point.state
        first = self.slope(self.at(t, 0), state.phi, state.sigma)
        return StepState(Factors(self.runge_kutta(t, state, first), state.sigma)), None

    def slope(self, t: Tensor, coefficients: Tensor, sigma: Tensor) -> Tensor:
        """(H - H_0) Phi, from and to the eigenbasis."""
        phi = self.basis.backward(for_real_products(coefficients))
        density = self.system.density(Factors(phi, sigma))
        if self.occupations is not None:
            density.weighted = self.occupations * phi
        context = self.system.context(t, density)
        return self.basis.forward(sum_operators(self.system.varying, context, self.offset)(phi))

    def runge_kutta(self, t: Tensor, state: Factors, first: Tensor) -> Tensor:
        """The coefficients after one step, given the `first` slope."""
        factor = (-1j * self.tau).to(first.dtype)

        def increment(node: float, coefficients: Tensor) -> Tensor:
            if not node:
                return factor * first
            change = self.slope(self.at(t, node), self.turns[node](coefficients), state.sigma)
            return map_tensors(_adjoint, self.turns[node])(factor * change)

        return self.turns[1](runge_kutta(self.scheme, state.phi, increment))


def _adjoint(piece: Tensor) -> Tensor:
    """The adjoint of a diagonal `(B, K, Ng)` or of a matrix `(B, K, Ng, Ng)`."""
    return piece.conj() if piece.ndim == 3 else piece.mH


@dataclass(frozen=True)
class _FirstOrder(Action):
    """The product by a matrix whose value is zero, which only carries a gradient to it."""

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

    _exponentiates = True

    def _work(self, sizes: Sizes) -> Work:
        stages, (calls, work) = 5 if self.order == 4 else 12, sizes.mean_field
        local = all(x.local or x.nonlinear for x in sizes.system.varying)
        work += (2 if local else 3) * sizes.product(sizes.distinct) + 12 * sizes.passes
        calls = sizes.groups * (stages * (calls + 35 * CALL) + BLOCK / 3)
        work = stages * (work + 2 * sizes.drives + sizes.phases)
        linear, samples = not sizes.system.nonlinear, self.order // 2
        runs = 1.5 if linear else 2  # as steps are taken once more to tell whose error grows
        control = (8 if sizes.system.varying else 2) * BLOCK * sizes.groups
        return Work(
            runs * calls, runs * work, samples, work, control, sizes.eigenbasis, exact=linear
        )

    def _stepper(self, problem: InitialProblem) -> Stepper:
        scheme = RADAU if self.order == 4 else dormand_prince(self.order)
        return lawson(Lawson, problem, self.order, scheme, len(scheme.nodes))


def lawson(
    kind: type[Lawson], problem: InitialProblem, order: int, scheme: Tableau, stages: int
) -> Lawson:
    """Diagonalise H_0 for a stepper."""
    system, phi = problem.system, problem.state.phi
    if system.space.size > LARGEST_EIGENBASIS:
        raise ValueError(
            f"This method diagonalises the static Hamiltonian, and size {system.space.size} is "
            f"beyond its limit of {LARGEST_EIGENBASIS}. Use tp.Auto() or tp.PTGauss(step)."
        )
    background, matrix = problem.background, problem.reference
    basis, nudge = problem.eigenbasis, None
    if matrix.requires_grad:
        vectors = basis.vectors.to(phi.dtype)
        nudge = vectors.mH @ (matrix - matrix.detach()) @ vectors
    offset = negated(background, phi)
    occupations = problem.occupations if system.nonlinear else None
    return kind(system, order, stages, scheme, basis, offset, nudge, occupations, h=problem.time)
