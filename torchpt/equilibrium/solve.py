"""Solves rho = f(H[rho]): finds first levels, raises the rank N until it suffices, and runs `scf`.

Members with the same problem are solved once. So are those with the same linear H.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.batch import map_tensors, member_count, take
from torchpt.core.limits import EPS
from torchpt.equilibrium.aim import default_aim
from torchpt.equilibrium.eigenstates import is_dense, norm_bound
from torchpt.equilibrium.frozen import split_terms
from torchpt.equilibrium.mixing import RankCheck, mean_field
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.rank import holds_all, least_rank, needed_rank, unrestricted
from torchpt.equilibrium.scf import Goal, converge, descended, first_iterate, guessed_field
from torchpt.equilibrium.sparse_levels import is_sparse
from torchpt.equilibrium.start import Start
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.term import BoundTerm

_FLOOR = 1e-10  # the least default residual in hartree, unless 100 roundings of H are more
_SLACK = 1000  # a stall is accepted within this factor of that: mean fields amplify rounding
_FIRST = 0.1  # the accuracy of the levels in the field of a guessed density, which is no better
_ORDERED = 3e-2  # that of levels which are to be filled in the right order, for exact exchange
_LOOSE = 1e-3  # the residual at which occupations are good enough to judge an automatic rank


@torch.no_grad()
def equilibrate(
    problem: ThermalProblem, rank: int | None, tolerance: float | None
) -> tuple[Equilibrium, Tensor]:
    """The solution, and whether each member converged, `(B or 1,)`. No `rank` means automatic."""
    problem = problem.space.collapse(map_tensors(Tensor.detach, problem))
    first, kind = problem.space.distinct(problem)
    problem = take(problem, first)
    empty = problem.no_orbitals(member_count(problem))
    rounding = EPS * norm_bound(problem.space, problem.linear, empty).expand(len(empty))
    floor = (100 * rounding).clamp(min=_FLOOR)
    goal = Goal(floor.clamp(min=default_aim(problem.space.basis.numerics)), _SLACK * floor)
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
    # Find mu from all known levels if the rank cuts off nothing, or is so full that mu is open.
    reservoir = problem.reservoir
    unbounded = reservoir.saturated(solution.occupations) | holds_all(problem.space, solution, rank)
    if unbounded.any():
        _, mu = reservoir.fill(solution.levels.energies, solution.degeneracy_tolerance)
        solution = replace(solution, mu=torch.where(unbounded, mu, solution.mu))
    return take((solution, solution.residual <= goal.enough), kind)


def _larger_rank(problem: ThermalProblem, solution: Equilibrium) -> int | None:
    """The rank to try next, with two to spare, if that of `solution` omits an occupied level."""
    rank, size = solution.occupations.shape[-1], problem.space.max_rank
    needed = min(int(needed_rank(problem.space, unrestricted(problem, solution)).max()), size)
    if needed <= rank:
        return None
    known = solution.levels.energies.shape[-1]
    if problem.space.basis.discrete and needed < known < size and not problem.terms:
        return needed  # More might reach into a band of close levels, which are slow to part.
    if known < size:  # `needed` is extrapolated, so limit the growth
        needed = min(needed, 2 * rank + 8)
    return min(needed + 2, size)


def _trimmed(problem: ThermalProblem, solution: Equilibrium) -> Equilibrium:
    """With two levels to spare at most. The rank grew on estimated ones, which are now known."""
    rank = int(needed_rank(problem.space, solution.occupations).max()) + 2
    if rank >= solution.occupations.shape[-1]:
        return solution
    return problem.fill(solution.levels, rank, solution.degeneracy_tolerance, solution.residual)


def _linear(problem: ThermalProblem, rank: int, grow: bool, tolerance: Tensor) -> Equilibrium:
    """The filled levels of the linear H. With `grow`, the rank is first settled on loose ones."""
    first, kind = problem.space.distinct(problem.linear)
    operator = take(problem.linear, first)
    vectors = problem.no_orbitals(member_count(operator))
    neutral = replace(problem, reservoir=take(problem.reservoir, slice(1)))
    # The ground level of a sparse matrix is found in one go, since a restart would cost more.
    direct = is_dense(operator, problem.space.size)
    direct |= is_sparse(operator) and bool(problem.reservoir.beta.isinf().all())
    accuracy = tolerance.amin(0, keepdim=True)
    loose = accuracy.clamp(min=_LOOSE / 100)
    for stage in [loose] * (grow and not direct and bool(accuracy < loose)) + [accuracy]:
        larger: int | None = rank
        while larger:
            # A sparse matrix whose rank has grown too large for the filter is diagonalised once.
            rank, size = larger, problem.space.size
            whole = grow and not direct and is_sparse(operator) and is_dense(operator, size, rank)
            found = neutral.solve(operator, vectors, size if whole else rank, stage)
            vectors, found = found.levels.vectors, take(found, kind)
            fill = partial(problem.fill, found.levels)
            solution = fill(rank, found.degeneracy_tolerance, found.residual)
            larger = _larger_rank(problem, solution) if grow else None
            if whole:
                return fill(larger or rank, found.degeneracy_tolerance, found.residual)
    return solution


def _self_consistent(problem: ThermalProblem, rank: int, grow: bool, goal: Goal) -> Equilibrium:
    """The self-consistent solution, at `rank` or, with `grow`, at the larger one that it needs."""
    loose = map_tensors(lambda x: x.clamp(min=_LOOSE), goal)
    field = None if problem.guess is None else guessed_field(problem, problem.guess)
    if problem.start is not None:
        solution, field = _started(problem, problem.start, rank, grow, loose.aim)
    elif field is None:
        solution = _magnetised(problem, _linear(problem, rank, grow, loose.aim))
    else:
        applied = field
        if problem.stand_in is not None:
            applied, field = _relaxed(problem, problem.stand_in, rank, grow)
        screened = replace(problem, linear=problem.linear + applied)
        first = _FIRST if all(term.local for term in problem.terms) else _ORDERED**3  # for ACE
        solution = _linear(screened, rank, grow, torch.full_like(loose.aim, first))
        solution = _trimmed(problem, solution) if grow else solution
    solution = map_tensors(lambda x: x.expand(len(goal.aim), *x.shape[1:]), solution)
    rank, current = solution.occupations.shape[-1], first_iterate(problem, solution, field)
    del solution
    if problem.start is not None:
        current = descended(problem, current, rank, loose)
    # Settle the rank at a loose goal first. With the density of atoms it is mostly right already,
    # and `RankCheck` judges it on the way, which keeps Anderson's history.
    for stage in [loose] * (grow and problem.guess is None) + [goal]:
        larger: int | None = rank
        while larger:
            rank, check = larger, None
            if grow and problem.guess is not None:
                check = RankCheck(lambda found: bool(_larger_rank(problem, found)), 10 * _LOOSE)
            current = converge(problem, current, rank, stage, check)
            larger = _larger_rank(problem, current.solution) if grow else None
    return current.solution


def _started(
    problem: ThermalProblem, start: Start, rank: int, grow: bool, accuracy: Tensor
) -> tuple[Equilibrium, Operator]:
    """The filled levels in the mean field of `start`, and the part of that field that is mixed."""
    space, local = problem.space, tuple(term for term in problem.terms if term.local)
    terms = problem.terms if start.state is not None or space.basis.pointwise else local
    density = start.density(space, len(accuracy), len(terms) > len(local))
    linear = sum_operators(terms, problem.context(density), problem.linear)
    solution = _linear(replace(problem, linear=linear), rank, grow, accuracy)
    mixed = split_terms(replace(problem, terms=terms), problem.density(solution))[0]
    return solution, mean_field(replace(problem, terms=mixed), density)


def _relaxed(
    problem: ThermalProblem, stand_in: BoundTerm, rank: int, grow: bool
) -> tuple[Operator, Operator]:
    """The roughly self-consistent local field with a `stand_in` for exact exchange, and without.

    Exact exchange lowers whichever levels are filled first, and so keeps them filled. The order of
    the levels in the field of free atoms is too crude for that.
    """
    assert problem.guess is not None
    local = replace(problem, terms=(*(x for x in problem.terms if x.local), stand_in))
    field = guessed_field(local, problem.guess)
    accuracy = problem.time.new_full((member_count(field),), _ORDERED)
    solution = _linear(replace(local, linear=local.linear + field), rank, grow, accuracy)
    solution = map_tensors(lambda x: x.expand(len(accuracy), *x.shape[1:]), solution)
    rank = min(solution.occupations.shape[-1] + 2 * grow, problem.space.max_rank)
    goal = Goal(accuracy / 3, accuracy)
    found = converge(local, first_iterate(local, solution, field), rank, goal)
    return found.field, guessed_field(problem, local.density(found.solution).by_spin)


def _magnetised(problem: ThermalProblem, solution: Equilibrium) -> Equilibrium:
    """Start a free magnetization from one spare up electron, or equal spins would stay equal."""
    reservoir = problem.reservoir
    if problem.space.spins == reservoir.count.shape[1]:
        return solution
    room = problem.space.orbitals(solution.occupations.shape[2]) - reservoir.count
    excess = reservoir.count.minimum(room).clamp(max=problem.space.cells)
    count = torch.cat([reservoir.count + excess, reservoir.count - excess], 1) / 2
    energies = solution.levels.energies[..., : solution.occupations.shape[-1]]
    occupations, _ = replace(reservoir, count=count).fill(energies, solution.degeneracy_tolerance)
    return replace(solution, occupations=occupations)
