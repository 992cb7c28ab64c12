"""The errors and warnings for a thermal state that is less than was asked for."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.errors import AccuracyWarning, ConvergenceError
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.rank import LOSS, needed_rank, unrestricted

_MORE_WAVES = "Raise the cutoff or beta, as a k-point has no more plane waves than that."


def check_convergence(
    problem: ThermalProblem,
    solution: Equilibrium,
    converged: Tensor,
    name: Callable[[int], str],
    *,
    strict: bool,
) -> None:
    """Raise for a member that failed. Unless it is `strict`, only warn of one that came near."""
    if converged.all():
        return
    split = problem.splits_level(solution) & bool(problem.terms)
    residuals, converged = solution.residual.expand_as(split), converged.expand_as(split)
    near = residuals < 100 * problem.space.basis.numerics.tolerance  # as for BLYP in a vacuum
    for failed in (~converged & (~(split | near) | strict)).nonzero()[:1, 0].tolist():
        residual = residuals[failed].item()
        if not math.isfinite(residual):
            raise ConvergenceError(
                "the mean field became NaN or infinite. Make the terms that depend on rho finite "
                "for every density, zero included.",
                failed,
                name(failed),
            )
        what = "self-consistent state" if problem.terms else "eigensolver"
        remedy = "Use a looser tolerance."
        if problem.terms and problem.reservoir.beta.expand_as(split)[failed].isinf():
            remedy = "Use a finite beta, at which levels that cross can share electrons."
        elif problem.terms:
            remedy = "Use a lower beta, a larger rank or a looser tolerance."
        raise ConvergenceError(
            f"the {what} did not converge (residual {residual:.0e}). {remedy}", failed, name(failed)
        )
    rank, space = solution.occupations.shape[-1], problem.space
    for member in (~converged).nonzero()[:, 0].tolist():
        why, remedy = "the iteration has stalled", "Give a tolerance above that to accept it."
        if split[member]:
            why = f"rank={rank} splits a degenerate level"
            remedy = "Use rank=None, or end it at a gap."
            remedy = _MORE_WAVES if rank == space.max_rank else remedy
        cause = f"{why}, so the state is self-consistent only to {residuals[member]:.0e}. {remedy}"
        warnings.warn(AccuracyWarning(cause, member, name(member)), stacklevel=4)


def check_filling(space: Space, solution: Equilibrium, name: Callable[[int], str]) -> None:
    """Raise if Boltzmann's statistics have put more into an orbital than a `State` can hold."""
    fullest, member = space.max(solution.occupations).max(0)
    if fullest > 1 + 1e-9:
        who = f" of {name(int(member))}" * (len(solution.occupations) > 1)
        raise ValueError(
            f"statistics='boltzmann' gives an orbital{who} the occupation {fullest:.3g}, and a "
            "state holds at most 1. Use fewer electrons, a lower beta or statistics='fermi'."
        )


def warn_if_cut(problem: ThermalProblem, solution: Equilibrium, name: Callable[[int], str]) -> None:
    """Warn if the levels above the rank would hold more than `LOSS` electrons."""
    space, rank = problem.space, solution.occupations.shape[-1]
    with torch.no_grad():
        occupations = unrestricted(problem, solution)
    lost = space.per_cell(occupations[..., rank:].sum(2))
    worst, member = (lost / space.per_cell(occupations.sum(2)).clamp(max=1)).max(0)
    if worst > LOSS:
        hedge = "" if solution.levels.energies.shape[-1] == space.size else "about "
        needed = int(needed_rank(space, occupations).max())
        remedy = f"The rank needed is {hedge}{needed}, or pass rank=None."
        cause = f"rank={rank} cuts off levels that would hold {hedge}{lost[member]:.2g} electrons. "
        cause += _MORE_WAVES if rank == space.max_rank else remedy
        warnings.warn(AccuracyWarning(cause, int(member), name(int(member))), stacklevel=4)
