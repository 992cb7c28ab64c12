"""The Gauss-Legendre step: its predictor, and the iteration that solves its `equations`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.resolvent import Resolvent
from torchpt.core.batch import per_member
from torchpt.core.state import Factors
from torchpt.methods.gauge import Gauge
from torchpt.methods.implicit import ehrenfest_rounds
from torchpt.methods.implicit.ace import frozen_system
from torchpt.methods.implicit.equations import Equations, gauss_tableau
from torchpt.methods.sequential import Sequential
from torchpt.methods.stepper import StepReport, StepState, constants, operator_bytes, state_bytes
from torchpt.solvers.adjoint import attach_adjoint
from torchpt.solvers.anderson import Anderson, FixedPoint

_ADJOINT_TOLERANCE = 1e-8  # relative; a gradient is seldom wanted to more digits
_PLACED = 8  # copies of a state for each stage that H takes once placed, as for moved projectors


@dataclass(frozen=True)
class Collocation(Sequential):
    """Gauss-Legendre steps. The last step's increments and size predict the next one's."""

    gauge: Gauge
    solver: Anderson
    resolvent: Resolvent | float
    attraction: Tensor | None = None
    acts_on_orbitals = False
    between_refreshes = 0.0
    """The share of its residual that an iteration with frozen exchange may leave."""

    @property
    def gain(self) -> float:
        return 3  # stiff problems bring every Gauss method down to order 2

    @property
    def keeps_orthonormal(self) -> bool:  # type: ignore[override]
        return self.gauge.moves_sigma

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 12 + 2 * self.stages * self.solver._depth(self.stages * state_bytes(state))
        copies += _PLACED * self.stages * bool(state.classical)
        return copies * state_bytes(state) + operator_bytes(self.system, state)

    def resume(self, state: Factors) -> StepState:
        """A classical variable with an entry of its own in the carry is not among the unknowns."""
        own = ehrenfest_rounds.carry(state, self.stages)
        members, blocks, rank, _ = state.phi.shape
        columns = sum(x.shape[-1] for x in state.without(*own).named().values())
        increments = state.phi.new_zeros(members, self.stages, blocks, rank, columns)
        return StepState(state, {"increments": increments, "size": self.h.new_ones(members)} | own)

    def step(
        self, t: Tensor, point: StepState, accuracy: Tensor | None
    ) -> tuple[StepState, StepReport]:
        start, carry, solver = point.state, point.carry, self.solver
        times = [t + node * self.h for node in gauss_tableau(self.stages).nodes]
        systems, tau = [self.system] * self.stages, self.tau.to(start.phi.dtype)
        unknown = start.without(*carry)
        equations = Equations(self.gauge, systems, times, self.h, tau, unknown, self.resolvent)
        count = self.system.space.orbitals(start.phi.shape[2])
        tolerance = solver._target(count, start.phi.dtype, accuracy)
        held = carry.keys() & start.classical.keys()
        predicted = {x: self._predict(carry[x], carry["size"]) for x in ("increments", *held)}
        if held:
            solution, state, own = ehrenfest_rounds.solve(
                equations, start, carry | predicted, tolerance, self._solve, solver.max_iterations
            )
        else:
            solution, own = self._solve(equations, predicted["increments"], tolerance), {}
            if torch.is_grad_enabled():
                relative = torch.as_tensor(tolerance, device=t.device).clamp(min=_ADJOINT_TOLERANCE)
                maps = equations.image, equations.precondition
                x = attach_adjoint(*maps, solution.x, solver, relative, self._dot)
                solution = replace(solution, x=x)
            state = equations.move(equations.table.weights, solution.x)
        x, converged, iterations, residual = vars(solution).values()
        report = StepReport(converged, iterations, residual, self.stages * iterations)
        return StepState(state, {"increments": x, "size": self.h.expand(len(x))} | own), report

    def _solve(self, equations: Equations, guess: Tensor, tolerance: float | Tensor) -> FixedPoint:
        def size(change: Tensor) -> Tensor:
            return equations.norm(self._judged(change))

        if self.system.compressible:
            return self._solve_compressed(equations, guess, tolerance, size)
        return self.solver._solve(equations.correction, guess, tolerance, dot=self._dot, size=size)

    @torch.no_grad()
    def _solve_compressed(
        self,
        equations: Equations,
        guess: Tensor,
        tolerance: float | Tensor,
        size: Callable[[Tensor], Tensor],
    ) -> FixedPoint:
        """Solve with the costly terms frozen, and refresh them until that changes nothing.

        The error left after a refresh is estimated from the ratio of the last two changes, doubled
        to be safe.
        """
        options = {"dot": self._dot, "size": size, "reduction": self.between_refreshes}
        given, x, last = equations.systems, guess, None
        active = torch.ones(len(x), dtype=torch.bool, device=x.device)
        iterations, residual = torch.zeros_like(active, dtype=torch.int64), x.real.new_zeros(len(x))
        for _ in range(self.solver.max_iterations):
            densities = map(self.system.density, equations.stages(x))
            frozen = zip(given, equations.times, densities, strict=True)
            equations.systems = [frozen_system(*stage, self.attraction) for stage in frozen]
            inner = self.solver._solve(equations.correction, x, tolerance, **options)
            change = size(inner.x - x)
            ratio = 1 if last is None else (2 * change / last).nan_to_num(1.0).clamp(max=1)
            x, last = torch.where(per_member(active, x), inner.x, x), change
            iterations += active * inner.iterations
            residual = torch.where(active, (ratio * change).maximum(inner.residual), residual)
            active &= inner.converged & (residual > tolerance)
            if not active.any():
                break
        equations.systems = given
        return FixedPoint(x, residual <= tolerance, iterations, residual)

    def _dot(self, row: Tensor, others: Tensor) -> Tensor:
        return self.system.space.dot(row, others, self.stages)

    def _judged(self, change: Tensor) -> Tensor:
        """The combinations of a `change` in the increments whose norm must meet the tolerance."""
        return change

    def _predict(self, increments: Tensor, size: Tensor) -> Tensor:
        """Continue the last step's slope polynomial to this step's nodes."""
        if not self.solver.predictor:
            return torch.zeros_like(increments)
        table, ratio = gauss_tableau(self.stages), (self.h / size)[:, None, None]
        nodes = 1 + ratio.clamp(max=2) * constants(table.nodes, ratio)[:, None]
        powers = nodes ** torch.arange(self.stages, device=ratio.device)
        weights = ratio * powers @ constants(table.lagrange, ratio)
        return (weights.to(increments.dtype) @ increments.flatten(2)).view_as(increments)
