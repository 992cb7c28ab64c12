"""Runge-Kutta steps with the nuclei as further unknowns, so that each scheme keeps its order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.core.algebra import add_weighted, norm
from torchpt.core.batch import join, per_member, tile
from torchpt.core.nuclear import NuclearState
from torchpt.core.state import Factors
from torchpt.hamiltonian import ehrenfest
from torchpt.methods.implicit.collocation import Collocation, _Equations, gauss_tableau
from torchpt.methods.sequential import Sequential, Step
from torchpt.methods.stepper import StepReport, StepState, constants, state_bytes
from torchpt.methods.tableaus import Tableau

_PROJECTORS = 8  # copies of a state for each stage: the projectors, and what their forces need
# A round leaves about this times h^2 / M of the last one's miss: a bond's force constant, 0.1,
# times the Butcher matrix squared. It is also the miss in bohr of a first step, from no force.
_STIFFNESS = 0.01


@dataclass(frozen=True)
class EhrenfestCollocation(Collocation):
    """Gauss collocation of the electrons and the nuclei together.

    A change in the forces moves the nuclei within a step by only h^2 / M times as much. So the
    electrons are solved for with the nuclei held at their stages, and those are then moved, until
    that changes nothing. The first round has the forces continued from the last step. No round
    solves further than its positions are likely to be right, and often one is enough.

    The carry "nuclei" holds the stage increments of their vector, `(B, stages, 6 atoms + 1)`, and
    "miss" how far off the last step's first round had them, `(B,)`.
    """

    def workspace(self, state: Factors, steps: int) -> int:
        return super().workspace(state, steps) + _PROJECTORS * self.stages * state_bytes(state)

    def resume(self, state: Factors) -> StepState:
        assert state.nuclei is not None
        increments = torch.zeros_like(state.nuclei)[:, None].repeat(1, self.stages, 1)
        own = {"nuclei": increments, "miss": torch.full_like(state.nuclei[:, 0], torch.inf)}
        return StepState(state, super().resume(state).carry | own)

    def step(
        self, t: Tensor, point: StepState, accuracy: Tensor | None
    ) -> tuple[StepState, StepReport]:
        assert self.system.nuclei is not None
        table, carry, start = gauss_tableau(self.stages), point.carry, point.state
        equations, nuclei = _Equations(self, t, start), NuclearState.of(start.nuclei)
        tolerance = self.solver._target(start.phi, accuracy)
        h, matrix = self.h[:, None, None, None], constants(table.matrix, self.h)
        response = h * self.system.nuclei.inverse_masses[:, None, :, None]

        def to_stages(increments: Tensor) -> Tensor:
            return (matrix @ increments.flatten(2)).view_as(increments)

        x = self._predict(carry["increments"], carry["size"])
        pushes = NuclearState.of(self._predict(carry["nuclei"], carry["size"])).velocities
        times = torch.cat([time.expand(len(x)) for time in equations.times])
        active = torch.ones(len(x), dtype=torch.bool, device=x.device)
        iterations = torch.zeros_like(active, dtype=torch.int64)
        residual = self.h.new_full((len(x),), torch.inf)
        coupling = (_STIFFNESS * (h * response).amax((1, 2, 3))).clamp(max=0.1)
        expected = carry["miss"].minimum(coupling)
        misses: list[Tensor] = []
        for _ in range(self.solver.max_iterations):
            velocities = nuclei.velocities[:, None] + to_stages(pushes)
            positions = nuclei.positions[:, None] + h * to_stages(velocities)
            system, equations.systems = self.system.at_each(positions.transpose(0, 1))
            solution = self._solve(equations, x, expected.clamp(min=tolerance))
            x = torch.where(per_member(active, x), solution.x, x)
            density = system.density(join([equations.move(row, x) for row in table.matrix]))
            forces = self._by_stage(ehrenfest.forces(system, times, density))
            # A shift of the nuclei changes the orbitals of each block about as much.
            miss = norm(h * to_stages(to_stages(response * forces - pushes))) * x.shape[2] ** 0.5
            misses.append(miss)
            expected, left = coupling * miss, miss.maximum(solution.residual)
            iterations += active * solution.iterations
            more = solution.converged & (left > tolerance) & (left < residual)
            residual, active = torch.where(active, left, residual), active & more
            if not active.any():
                break
            pushes = torch.where(per_member(active, pushes), response * forces, pushes)

        velocities = nuclei.velocities[:, None] + to_stages(response * forces)
        k, velocities, forces = (y.transpose(0, 1).flatten(0, 1) for y in (x, velocities, forces))
        known = Factors(*k.tensor_split([start.phi.shape[-1]], -1)), velocities, forces
        sizes = tile(self.h, self.stages)
        increments = self._by_stage(ehrenfest.increment(system, times, density, sizes, *known))
        moved = add_weighted(nuclei.vector(), table.weights, increments.unbind(1))
        state = replace(equations.move(table.weights, x), nuclei=moved)
        carry = {"increments": x, "size": self.h.expand(len(x))}
        carry |= {"nuclei": increments, "miss": misses[0]}
        converged, residual = residual <= tolerance, residual.to(solution.residual.dtype)
        report = StepReport(converged, iterations, residual, self.stages * iterations)
        return StepState(state, carry), report

    def _by_stage(self, values: Tensor) -> Tensor:
        """`(B, stages, ...)`, from the tiled batch in which one evaluation serves all stages."""
        return values.unflatten(0, (self.stages, -1)).transpose(0, 1).contiguous()


@dataclass(frozen=True)
class EhrenfestExplicit(Sequential):
    """The explicit `scheme` on the orbitals and the nuclei, in the Schroedinger gauge."""

    scheme: Tableau
    acts_on_orbitals = False

    @property
    def samples(self) -> int:
        return self.order // 2

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        start, scheme = point.state, self.scheme
        factor, still = (-1j * self.tau).to(start.phi.dtype), torch.zeros_like(start.sigma)
        of_phi: list[Tensor] = []
        of_nuclei: list[Tensor] = []

        def moved(weights: Sequence[float]) -> Factors:
            assert start.nuclei is not None
            phi = add_weighted(start.phi, weights, of_phi)
            return Factors(phi, start.sigma, add_weighted(start.nuclei, weights, of_nuclei))

        for row, node in zip(scheme.rows, scheme.nodes, strict=True):
            stage, time = moved(row[: len(of_phi)]), self.at(t, node)
            positions, velocities, _ = NuclearState.of(stage.nuclei)
            system, density = self.system.at(positions), self.system.density(stage)
            of_phi.append(factor * system.operator(time, density)(stage.phi))
            known = Factors(of_phi[-1], still), velocities, ehrenfest.forces(system, time, density)
            of_nuclei.append(ehrenfest.increment(system, time, density, self.h, *known))
        return StepState(moved(scheme.weights)), None
