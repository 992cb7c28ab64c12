"""The self-consistent field loop: V -> levels of H_0 + V -> rho -> V[rho].

The potential V is mixed and not the density, so that the terms only ever see the density of a real
state. A *round* is one run of Anderson mixing. It holds matrix-free exchange fixed. A round
*stalls* if it ends above its target. That member starts the next from its best point, with stronger
damping. If it stalls again, or is a magnet on its way uphill, it first descends in free energy.
Residuals are those of `true_residual`, in hartree.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched, map_tensors, member_count, put, take
from torchpt.equilibrium.descent import descend
from torchpt.equilibrium.frozen import extrapolate, freeze, split_terms
from torchpt.equilibrium.mixing import (
    DAMPING,
    AndersonMixing,
    Iterate,
    RankCheck,
    Round,
    mean_field,
)
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.residual import is_bounded, true_residual
from torchpt.equilibrium.screening import screened

_MAX_ROUNDS = 200  # a safeguard: lagging exchange may take many short rounds
_MAX_DESCENTS = 12  # after these a magnet is left to go wherever Anderson mixing takes it
_STALE = 2  # so many stalls may be the fault of frozen exchange, and pass once it is renewed
_STUCK = 1e-4  # renewing the exchange is a stall too, if the residual changes by less than this


@dataclass(frozen=True)
class Goal(Batched):
    """The residual to `aim` for, and the one that is `enough` if progress stops, each `(B,)`."""

    aim: Tensor
    enough: Tensor


def guessed_field(problem: ThermalProblem, charge: Tensor) -> Operator:
    """The mean field of `charge` `(B, spins, points)`, from the terms that are local."""
    nothing = problem.no_orbitals(member_count(problem))
    density = Density(problem.space, nothing, nothing[..., :0])
    density.by_spin = charge
    return mean_field(replace(problem, terms=tuple(x for x in problem.terms if x.local)), density)


def first_iterate(
    problem: ThermalProblem, solution: Equilibrium, field: Operator | None
) -> Iterate:
    """Start from `field`, or else from a damped step towards the mean field of `solution`."""
    if field is None:
        density = problem.density(solution)
        mixed = replace(problem, terms=split_terms(problem, density)[0])
        field = mean_field(mixed, density)
        assert field.local is not None
        field = replace(field, local=screened(mixed, density, field.local))
        field = map_tensors(lambda x: DAMPING * x.nan_to_num(0, 0, 0), field)
    return Iterate(field, replace(solution, residual=torch.full_like(solution.residual, torch.inf)))


def descended(problem: ThermalProblem, start: Iterate, rank: int, goal: Goal) -> Iterate:
    """Go down in free energy from `start`, into the valley that it leads to.

    From far away, Anderson mixing would jump to whichever stationary point it meets.
    """
    inner, _ = freeze(problem, start.solution)
    settings = Round.of(inner, start.solution, rank, goal.aim, torch.zeros_like(goal.aim))
    lower = descend(settings, start, gain=math.inf)[0]
    return replace(lower, solution=replace(lower.solution, residual=start.solution.residual))


def converge(
    problem: ThermalProblem,
    current: Iterate,
    rank: int,
    goal: Goal,
    outgrown: RankCheck | None = None,
) -> Iterate:
    """Run rounds at `rank` until each member meets its `goal` or has stalled too often.

    It returns early if `outgrown` finds the rank too small. The caller judges the residuals.
    """
    stalls, before = torch.zeros_like(goal.aim), torch.full_like(goal.aim, torch.inf)
    descents, trend = torch.zeros_like(stalls), None
    running = torch.arange(len(stalls), device=stalls.device)
    for rounds in range(_MAX_ROUNDS + 1):
        solution = take(current.solution, running)
        inner, exchange = freeze(take(problem, running), solution)
        frozen = exchange is not None
        measured = frozen or not is_bounded(inner)  # else the last round's bound serves
        residual = true_residual(inner, solution) if measured else solution.residual
        residuals = current.solution.residual.index_copy(0, running, residual)
        current = replace(current, solution=replace(current.solution, residual=residuals))
        unfinished = residual > torch.where(stalls > 0, goal.enough, goal.aim)[running]
        split = problem.splits_level(current.solution)[running]
        unfinished &= stalls[running] < problem.max_stalls
        unfinished &= ~split | (stalls[running] < 3)  # no damping cures it
        if problem.space.basis.numerics.costly:
            # A round may cost an exchange, so stop at `enough` unless the last halved the residual.
            unfinished &= ~((residual <= goal.enough[running]) & (residual > before[running] / 2))
            stalls[running] += frozen & ((residual / before[running] - 1).abs() < _STUCK)
            before = residuals
            # Mixing cannot settle these, so leave them to `crossing` and `empty_spin`.
            edge = problem.levels_cross(current.solution) | problem.spin_is_empty(current.solution)
            unfinished &= ~((stalls > _STALE * frozen) & edge)[running]
        if rounds == 0:
            unfinished |= solution.residual.isinf() | (solution.occupations.shape[-1] != rank)
        elif outgrown and outgrown(current.solution):
            break
        if rounds == _MAX_ROUNDS or not unfinished.any():
            break
        running, inner = running[unfinished], take(inner, unfinished)
        target = goal.aim[running] / (2 if measured else 1)  # a margin for measuring it anew
        if frozen:  # the exchange is stale, so gain only a factor of 20 before renewing it
            target = target.maximum(residual[unfinished].clamp(max=0.1) / 20)
        del solution
        everyone = len(running) == len(stalls)
        check = outgrown if everyone and not frozen else None
        start = take(current, running)
        if exchange is not None:
            exchange, trend = take((exchange, trend), unfinished)
            inner, trend = extrapolate(inner, exchange, start.solution, trend)
        settings = Round.of(inner, start.solution, rank, target, stalls[running])
        counts = stalls[running], descents[running]
        best, counts = _round(settings, start, goal.enough[running], counts, check)
        current = put(current, None if everyone else running, best)
        stalls[running], descents[running] = counts
    return current


def _round(
    settings: Round,
    start: Iterate,
    enough: Tensor,
    counts: tuple[Tensor, Tensor],
    check: RankCheck | None,
) -> tuple[Iterate, tuple[Tensor, Tensor]]:
    """Mix, and let those that fail descend. It also updates the `counts` of stalls and descents."""
    problem, (stalls, descents) = settings.problem, counts
    magnetic = problem.has_moments or (problem.start is not None and problem.space.spins == 2)
    watched = (descents < _MAX_DESCENTS) & magnetic
    mixing = AndersonMixing(settings, start, watched, check)
    best = mixing.run()
    stalled = ~(best.solution.residual <= settings.target) & ~mixing.climbed
    stuck = stalled & (stalls > 0) & (best.solution.residual > enough)
    members = (mixing.climbed | stuck).nonzero()[:, 0]
    if len(members) and not (check and check.answer):
        lower, arrived = descend(*take((settings, best), members))
        best = put(best, members, lower)
        # Where the free energy has a kink its slopes mislead, so they are not watched any more.
        kinked = ~arrived | take(problem, members).levels_cross(lower.solution)
        descents = descents.index_add(0, members, 1 + _MAX_DESCENTS * kinked.to(descents.dtype))
    return best, (stalls + stalled, descents)
