"""Gauss collocation of the electrons and the nuclei together, in outer rounds.

Moving the nuclei costs far more than applying H, and a change in the forces moves them within a
step by only h^2 / M times as much. So the electrons are solved for with the nuclei held at their
stages, and those are then moved, until that changes nothing. The first round has the forces
continued from the last step. No round solves further than its positions are likely to be right,
and often one is enough.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.algebra import add_weighted, norm
from torchpt.core.batch import join, per_member, take, tile
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.core.state import Factors
from torchpt.hamiltonian import ehrenfest
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.implicit.equations import Equations, unpacked
from torchpt.methods.stepper import constants
from torchpt.solvers.anderson import FixedPoint

# A round leaves about this times h^2 / M of the last one's miss: a bond's force constant, 0.1,
# times the Butcher matrix squared. It is also the miss in bohr of a first step, from no force.
_STIFFNESS = 0.01


def carry(state: Factors, stages: int) -> dict[str, Tensor]:
    """What the rounds carry from step to step, which is nothing if no nuclei move.

    "nuclei" holds the stage increments of their vector, `(B, stages, 6 atoms + 1)`, and "miss" how
    far off the last step's first round had them, `(B,)`.
    """
    if (vector := state.classical.get(NUCLEI)) is None:
        return {}
    increments = torch.zeros_like(vector)[:, None].repeat(1, stages, 1)
    return {NUCLEI: increments, "miss": torch.full_like(vector[:, 0], torch.inf)}


def solve(
    equations: Equations,
    start: Factors,
    guess: dict[str, Tensor],
    tolerance: float | Tensor,
    solve_electrons: Callable[[Equations, Tensor, Tensor], FixedPoint],
    max_rounds: int,
) -> tuple[FixedPoint, Factors, dict[str, Tensor]]:
    """The solution of `equations`, the end of the step, and the new `carry`."""
    table, given, nuclei = equations.table, equations.systems[0], NuclearState.of(start.classical)
    variable, stages = ehrenfest.moving_nuclei(given), len(equations.times)
    assert variable is not None
    h, matrix = equations.h[:, None, None, None], constants(table.matrix, equations.h)
    tiled = tile(variable, stages)

    def to_stages(increments: Tensor) -> Tensor:
        return (matrix @ increments.flatten(2)).view_as(increments)

    def by_stage(values: Tensor) -> Tensor:
        """`(B, stages, ...)`, from the tiled batch in which one evaluation serves all stages."""
        return values.unflatten(0, (stages, -1)).transpose(0, 1).contiguous()

    x, pushes = guess["increments"], NuclearState.of(guess).velocities
    times = torch.cat([time.expand(len(x)) for time in equations.times])
    active = torch.ones(len(x), dtype=torch.bool, device=x.device)
    iterations = torch.zeros_like(active, dtype=torch.int64)
    residual = h.new_full((len(x),), torch.inf)
    coupling = (_STIFFNESS * equations.h**2 * variable.inverse_masses.amax(1)).clamp(max=0.1)
    expected = guess["miss"].minimum(coupling)
    misses: list[Tensor] = []
    for _ in range(max_rounds):
        velocities = nuclei.velocities[:, None] + to_stages(pushes)
        positions = nuclei.positions[:, None] + h * to_stages(velocities)
        system, equations.systems = _at_each(given, positions.transpose(0, 1))
        solution = solve_electrons(equations, x, expected.clamp(min=tolerance))
        x = torch.where(per_member(active, x), solution.x, x)
        state = join(equations.stages(x))
        system, density = system.placed(state), system.density(state)
        forces = ehrenfest.forces(system, times, density)
        found_pushes = h * by_stage(tiled.response(forces))
        # A shift of the nuclei changes the orbitals of each block about as much.
        miss = norm(h * to_stages(to_stages(found_pushes - pushes)))
        misses.append(miss := miss * given.space.orbitals(1) ** 0.5)
        expected, left = coupling * miss, miss.maximum(solution.residual)
        iterations += active * solution.iterations
        more = solution.converged & (left > tolerance) & (left < residual)
        residual, active = torch.where(active, left, residual), active & more
        if not active.any():
            break
        pushes = torch.where(per_member(active, pushes), found_pushes, pushes)

    velocities = nuclei.velocities[:, None] + to_stages(found_pushes)
    k, velocities = (y.transpose(0, 1).flatten(0, 1) for y in (x, velocities))
    known = tile(equations.h, stages), Factors(**unpacked(equations.start, k)), velocities, forces
    increments = by_stage(tiled.increment(system, times, density, *known))
    moved = add_weighted(nuclei.vector(), table.weights, increments.unbind(1))
    end = start.replace(**equations.move(table.weights, x).named(), nuclei=moved)
    found = FixedPoint(x, residual <= tolerance, iterations, residual.to(solution.residual.dtype))
    return found, end, {NUCLEI: increments, "miss": misses[0]}


def _at_each(
    system: BoundHamiltonian, positions: Tensor
) -> tuple[BoundHamiltonian, list[BoundHamiltonian]]:
    """H at each of `positions` `(stages, B, atoms, 3)`: as one tiled batch, and one by one."""
    stages, members = positions.shape[:2]
    tiled = tile(replace(system, static=Operator()), stages)
    whole, each = tiled.at(positions.flatten(0, 1)), []
    for first in range(0, stages * members, members):
        rows = slice(first, first + members)
        kinds = zip(system.terms, tiled.terms, whole.terms, strict=True)
        terms = (own if new is old else take(new, rows) for own, old, new in kinds)
        each.append(system.with_terms(tuple(terms)))
    return whole, each
