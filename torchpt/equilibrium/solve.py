"""Solves rho = f(H[rho]): finds first levels, raises the rank N until it suffices, and runs `scf`.

Members with the same problem are solved once. So are those with the same linear H.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpt.core.batch import collapse, distinct, map_tensors, member_count, take
from torchpt.core.limits import EPS
from torchpt.equilibrium.eigenstates import is_dense, norm_bound
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.rank import least_rank, needed_rank, unrestricted
from torchpt.equilibrium.scf import (
    GGA_FLOOR,
    Goal,
    RankCheck,
    converge,
    first_iterate,
    guessed_field,
)

_TOLERANCE = 1e-10
CRYSTAL_TOLERANCE = 1e-8  # each further digit costs an eighth more
_SLACK = 1000  # by which rounding, amplified by a strong mean field, may keep it from the default
_FIRST = 3e-2  # the accuracy of the levels in the field of a guessed density
_LOOSE = 1e-3  # the residual at which an automatic rank is first judged


@torch.no_grad()
def equilibrate(
    problem: ThermalProblem, rank: int | None, tolerance: float | None
) -> tuple[Equilibrium, Tensor]:
    """The solution, and whether each member converged, `(B or 1,)`. No `rank` means automatic."""
    problem = collapse(map_tensors(Tensor.detach, problem))
    first, kind = distinct(problem)
    problem = take(problem, first)
    empty = problem.no_orbitals(member_count(problem))
    floor = (
        (100 * EPS * norm_bound(problem.space, problem.linear, empty))
        .clamp(min=_TOLERANCE)
        .expand(len(empty))
    )
    goal = Goal(floor, _SLACK * floor)
    if not problem.space.basis.pointwise:
        goal = Goal(floor.clamp(min=CRYSTAL_TOLERANCE), goal.enough.clamp(min=GGA_FLOOR))
    if tolerance is not None:
        goal = Goal(*[torch.full_like(floor, tolerance)] * 2)
    working = rank or least_rank(problem.reservoir, problem.space.spins * problem.space.cells)
    if problem.terms:
        solution = _self_consistent(problem, working, rank is None, goal)
    else:
        solution = _linear(problem, working, rank is None, goal.aim)
    if rank is None:
        kept = int(needed_rank(problem.space, solution.occupations).max())
        solution = problem.fill(
            solution.levels, kept, solution.degeneracy_tolerance, solution.residual
        )
    # Within a full rank mu has no value, and an automatic rank should leave no mark on it.
    reservoir = problem.reservoir
    unbounded = reservoir.saturated(solution.occupations) | (rank is None)
    if unbounded.any():
        _, mu = reservoir.fill(solution.levels.energies, solution.degeneracy_tolerance)
        solution = replace(solution, mu=torch.where(unbounded, mu, solution.mu))
    return take((solution, solution.residual <= goal.enough), kind)


def _larger_rank(problem: ThermalProblem, solution: Equilibrium) -> int | None:
    """The rank to try next, if that of `solution` cuts off a level above the cut-off."""
    rank, size = solution.occupations.shape[-1], problem.space.basis.max_rank
    needed = min(int(needed_rank(problem.space, unrestricted(problem, solution)).max()), size)
    if needed <= rank:
        return None
    if solution.levels.energies.shape[-1] < size:  # then `needed` is only an estimate
        needed = min(needed, 2 * rank + 8)
    return min(needed + 2, size)


def _linear(problem: ThermalProblem, rank: int, grow: bool, tolerance: Tensor) -> Equilibrium:
    """The levels without any mean field, found once for members that share them."""
    first, kind = distinct(problem.linear)
    operator = take(problem.linear, first)
    vectors = problem.no_orbitals(member_count(operator))
    neutral = replace(problem, reservoir=take(problem.reservoir, slice(1)))
    dense = is_dense(operator, problem.space.size)
    accuracy = tolerance.amin(0, keepdim=True)
    loose = accuracy.clamp(min=_LOOSE / 100)
    for stage in [loose] * (grow and not dense and bool(accuracy < loose)) + [accuracy]:
        larger: int | None = rank
        while larger:
            rank = larger
            found = neutral.solve(operator, vectors, rank, stage)
            vectors, found = found.levels.vectors, take(found, kind)
            solution = problem.fill(found.levels, rank, found.degeneracy_tolerance, found.residual)
            larger = _larger_rank(problem, solution) if grow else None
    return solution


def _self_consistent(problem: ThermalProblem, rank: int, grow: bool, goal: Goal) -> Equilibrium:
    """The self-consistent solution, at `rank` or, with `grow`, at the larger one that it needs."""
    loose = map_tensors(lambda x: x.clamp(min=_LOOSE), goal)
    field = None if problem.guess is None else guessed_field(problem, problem.guess)
    if field is None:
        solution = _magnetised(problem, _linear(problem, rank, grow, loose.aim))
    else:
        screened = replace(problem, linear=problem.linear + field)
        first = _FIRST if all(term.local for term in problem.terms) else _FIRST**3
        solution = _linear(screened, rank, grow, torch.full_like(loose.aim, first))
    solution = map_tensors(lambda x: x.expand(len(goal.aim), *x.shape[1:]), solution)
    rank, current = solution.occupations.shape[-1], first_iterate(problem, solution, field)
    del solution
    # The rank from a guessed density is mostly right, so the mixing does not pause to judge it.
    for stage in [loose] * (grow and field is None) + [goal]:
        larger: int | None = rank
        while larger:
            rank, check = larger, None
            if grow and field is not None:
                check = RankCheck(lambda found: bool(_larger_rank(problem, found)), 10 * _LOOSE)
            current = converge(problem, current, rank, stage, check)
            larger = _larger_rank(problem, current.solution) if grow else None
    return current.solution


def _magnetised(problem: ThermalProblem, solution: Equilibrium) -> Equilibrium:
    """Start a free magnetization from one spare up electron, or equal spins would stay equal."""
    reservoir = problem.reservoir
    if problem.space.spins == reservoir.count.shape[1]:
        return solution
    room = solution.occupations[0].numel() - reservoir.count
    excess = reservoir.count.minimum(room).clamp(max=problem.space.cells)
    count = torch.cat([reservoir.count + excess, reservoir.count - excess], 1) / 2
    energies = solution.levels.energies[..., : solution.occupations.shape[-1]]
    occupations, _ = Reservoir(reservoir.beta, count).fill(energies, solution.degeneracy_tolerance)
    return replace(solution, occupations=occupations)
