"""The Gauss-Legendre step, for any gauge and any number of stages.

The unknowns are the stage increments k_i = h f(y + sum_j A_ij k_j), with Phi and sigma side by
side as `(B, stages, K, N, Ng + N)`. With one stage this is the implicit midpoint rule, and k is
the change over the step.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.resolvent import Resolvent
from torchpt.core.algebra import add_weighted, norm
from torchpt.core.batch import per_member
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.implicit.ace import frozen_system
from torchpt.methods.implicit.gauge import Gauge, Schroedinger, Slope
from torchpt.methods.implicit.preconditioner import stage_inverses
from torchpt.methods.sequential import Sequential
from torchpt.methods.stepper import StepReport, StepState, constants, operator_bytes, state_bytes
from torchpt.solvers.adjoint import attach_adjoint
from torchpt.solvers.anderson import Anderson, FixedPoint
from torchpt.solvers.quadrature import gauss_legendre

_ADJOINT_TOLERANCE = 1e-8


class GaussTableau:
    """The Butcher tableau of Gauss-Legendre collocation, and the eigenvectors of its matrix.

    Column j of `lagrange` holds the coefficients of the powers in the polynomial of node j.
    """

    def __init__(self, stages: int) -> None:
        rule = gauss_legendre(stages)
        matrix = rule.integrals(rule.nodes)
        lagrange = np.linalg.inv(np.vander(rule.nodes, increasing=True))
        values, vectors = np.linalg.eig(matrix)
        self.nodes, self.weights = rule.nodes.tolist(), rule.weights.tolist()
        self.lagrange, self.matrix = lagrange.tolist(), matrix.tolist()
        self.values, self.vectors = values.astype(complex).tolist(), vectors.tolist()
        self.inverse_vectors = np.linalg.inv(vectors).tolist()


gauss_tableau = functools.cache(GaussTableau)


@dataclass(frozen=True)
class Collocation(Sequential):
    """Gauss-Legendre steps. The last step's increments and size predict the next one's."""

    gauge: Gauge
    solver: Anderson
    resolvent: Resolvent | None
    attraction: Tensor | None = None
    acts_on_orbitals = False
    between_refreshes = 0.0
    """The share of its residual that an iteration with frozen exchange may leave."""

    @property
    def gain(self) -> float:
        return 3  # stiff problems bring every Gauss method down to order 2

    @property
    def keeps_orthonormal(self) -> bool:  # type: ignore[override]
        return not isinstance(self.gauge, Schroedinger)

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 12 + 2 * self.stages * self.solver._depth(self.stages * state_bytes(state))
        return copies * state_bytes(state) + operator_bytes(self.system, state)

    def resume(self, state: Factors) -> StepState:
        members, blocks, rank, size = state.phi.shape
        increments = state.phi.new_zeros(members, self.stages, blocks, rank, size + rank)
        return StepState(state, {"increments": increments, "size": self.h.new_ones(members)})

    def step(
        self, t: Tensor, point: StepState, accuracy: Tensor | None
    ) -> tuple[StepState, StepReport]:
        equations = _Equations(self, t, point.state)
        solver, guess = self.solver, self._predict(**point.carry)
        tolerance = solver._target(point.state.phi, accuracy)
        solution = self._solve(equations, guess, tolerance)
        increments = solution.x
        if torch.is_grad_enabled():
            relative = torch.as_tensor(tolerance, device=t.device).clamp(min=_ADJOINT_TOLERANCE)
            increments = attach_adjoint(
                equations.image, equations.precondition, increments, solver, relative
            )
        state = equations.move(gauss_tableau(self.stages).weights, increments)
        report = StepReport(
            solution.converged,
            solution.iterations,
            solution.residual,
            self.stages * solution.iterations,
        )
        carry = {"increments": increments, "size": self.h.expand(len(guess))}
        return StepState(state, carry), report

    def _solve(
        self, equations: "_Equations", guess: Tensor, tolerance: float | Tensor
    ) -> FixedPoint:
        if self.system.compressible:
            return _solve_compressed(equations, guess, tolerance)
        return self.solver._solve(equations.correction, guess, tolerance, size=self._size)

    def _size(self, change: Tensor) -> Tensor:
        """The norm `(B,)` by which a change in the increments is judged."""
        return norm(change)

    def _predict(self, increments: Tensor, size: Tensor) -> Tensor:
        """Continue the last step's slope polynomial to this step's nodes."""
        if not self.solver.predictor:
            return torch.zeros_like(increments)
        table, ratio = gauss_tableau(self.stages), (self.h / size)[:, None, None]
        nodes = 1 + ratio.clamp(max=2) * constants(table.nodes, ratio)[:, None]
        powers = nodes ** torch.arange(self.stages, device=ratio.device)
        weights = ratio * powers @ constants(table.lagrange, ratio)
        return (weights.to(increments.dtype) @ increments.flatten(2)).view_as(increments)


class _Equations:
    """The fixed-point problem k = T(k) of one step."""

    def __init__(self, stepper: Collocation, t: Tensor, start: Factors) -> None:
        self.stepper, self.start = stepper, start
        self.table = gauss_tableau(stepper.stages)
        self.times = [t + node * stepper.h for node in self.table.nodes]
        self.tau = stepper.tau.to(start.phi.dtype)
        self.systems: Sequence[BoundHamiltonian] | None = None
        self.middle: tuple[Tensor, Slope] | None = None
        self.inverses: list[Callable[[Tensor], Tensor]] = []

    def move(self, weights: Sequence[float], increments: Tensor) -> Factors:
        """The start plus a combination of the increments."""
        phi, sigma = self.start.phi, self.start.sigma
        of_phi, of_sigma = increments.split([phi.shape[-1], sigma.shape[-1]], -1)
        return Factors(
            add_weighted(phi, weights, of_phi.unbind(1)),
            add_weighted(sigma, weights, of_sigma.unbind(1)),
        )

    def densities(self, increments: Tensor) -> list[Density]:
        system = self.stepper.system
        return [system.density(self.move(row, increments)) for row in self.table.matrix]

    def image(self, increments: Tensor) -> Tensor:
        """The fixed-point map T(k): the stage increments that the equations give at `k`."""
        return self._add_image(torch.zeros_like(increments), increments)

    def _add_image(self, total: Tensor, increments: Tensor) -> Tensor:
        """Add T(k) to `total`, in place."""
        stepper, size, factor = self.stepper, self.start.phi.shape[-1], -1j * self.tau
        systems = self.systems or [stepper.system] * stepper.stages
        stages = zip(self.times, systems, self.densities(increments), strict=True)
        for stage, (t, system, density) in enumerate(stages):
            slope = stepper.gauge.slope(t, density, system.operator(t, density)(density.phi))
            if not self.inverses and stage == stepper.stages // 2:
                self.middle = density.phi, slope
            total[:, stage, ..., :size].addcmul_(slope.phi, factor)
            total[:, stage, ..., size:].addcmul_(slope.sigma, factor)
        return total

    def precondition(self, residual: Tensor) -> Tensor:
        """C_0 r. The eigenvectors of the Butcher matrix uncouple the stages."""
        stepper, table = self.stepper, self.table
        if stepper.resolvent is None:
            assert stepper.solver.alpha is not None
            return stepper.solver.alpha * residual
        if not self.inverses:
            assert self.middle is not None
            steps = [value * self.tau.detach() for value in table.values]
            self.inverses = stage_inverses(stepper.resolvent, *self.middle, steps)
        uncoupled = _mix(table.inverse_vectors, residual).unbind(1)
        solved = [inverse(part) for inverse, part in zip(self.inverses, uncoupled, strict=True)]
        return _mix(table.vectors, _stack(solved))

    def correction(self, increments: Tensor) -> Tensor:
        return self.precondition(self._add_image(-increments, increments))


@torch.no_grad()
def _solve_compressed(
    equations: _Equations, guess: Tensor, tolerance: float | Tensor
) -> FixedPoint:
    """Solve with the costly terms frozen, and refresh them until that changes nothing.

    The error left after a refresh is estimated from the ratio of the last two changes.
    """
    stepper, solver, given = equations.stepper, equations.stepper.solver, equations.systems
    options = {"size": stepper._size, "reduction": stepper.between_refreshes}
    systems = given or [stepper.system] * len(equations.times)
    x, last = guess, None
    active = torch.ones(len(x), dtype=torch.bool, device=x.device)
    iterations, residual = torch.zeros_like(active, dtype=torch.int64), x.real.new_zeros(len(x))
    for _ in range(solver.max_iterations):
        frozen = zip(systems, equations.times, equations.densities(x), strict=True)
        equations.systems = [frozen_system(*stage, stepper.attraction) for stage in frozen]
        inner = solver._solve(equations.correction, x, tolerance, **options)
        change = stepper._size(inner.x - x)
        left = change if last is None else change * (2 * change / last).nan_to_num(1.0).clamp(max=1)
        x, last = torch.where(per_member(active, x), inner.x, x), change
        iterations += active * inner.iterations
        residual = torch.where(active, left.maximum(inner.residual), residual)
        active &= inner.converged & (residual > tolerance)
        if not active.any():
            break
    equations.systems = given
    return FixedPoint(x, residual <= tolerance, iterations, residual)


def _stack(stages: Sequence[Tensor]) -> Tensor:
    return stages[0][:, None] if len(stages) == 1 else torch.stack(list(stages), 1)


def _mix(matrix: list[list[complex]], stages: Tensor) -> Tensor:
    if len(matrix) == 1:
        return stages
    return (constants(matrix, stages) @ stages.flatten(2)).view_as(stages)
