"""The ground state of a crystal whose levels cross at the Fermi energy.

An electron that enters a level raises it. If that lifts it above an empty one, no filling of the
lowest levels is self-consistent at zero temperature. Where two bands barely overlap, as in a
semiconductor on a coarse mesh, each k-point then keeps the same number of bands, which is what
other codes do for insulators. In a metal the levels share electrons at a low temperature.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.core.errors import InputWarning
from torchpt.equilibrium.empty_spin import Outcome
from torchpt.equilibrium.problem import CROSSING, Equilibrium, ThermalProblem

_BETA = 1000.0  # kT = 1e-3 hartree, about room temperature and a tenth of `CROSSING`


def settle_crossings(
    solve: Callable[[ThermalProblem], Outcome], problem: ThermalProblem, name: Callable[[int], str]
) -> Outcome:
    """`solve` the problem, and return the one that was solved, warning of each member changed.

    A member that fails with crossing levels is solved again with equally many bands at each
    k-point, if they overlap by less than `CROSSING` before and after. Otherwise it gets `_BETA`.
    """
    given = problem.reservoir
    problem, solution, converged = solve(problem)
    crossed = ~converged & problem.levels_cross(solution)
    if not crossed.any():
        return problem, solution, converged
    banded = crossed & (_overlap(problem, solution) < CROSSING) & (problem.space.cells > 1)
    if banded.any():
        reservoir = replace(given, banded=banded)
        problem, solution, converged = solve(replace(problem, reservoir=reservoir))
        banded = banded & converged & (_overlap(problem, solution) < CROSSING)
    if (warmed := crossed & ~banded).any():
        reservoir = replace(given, beta=torch.where(warmed, _BETA, given.beta), banded=banded)
        problem, solution, converged = solve(replace(problem, reservoir=reservoir))
    overlap = torch.where(banded, _overlap(problem, solution), 0)
    for member in (warmed | (overlap > 0)).nonzero()[:, 0].tolist():
        outcome = f"They share electrons at beta={_BETA:g} instead"
        if not warmed[member]:
            outcome = (
                f"The bands overlap by {overlap[member]:.1g} hartree, and each k-point was given "
                "the same number of them"
            )
        cause = (
            "levels cross at the Fermi energy, so no filling of the lowest ones is "
            f"self-consistent at beta=inf. {outcome}. Give a finite beta for a metal."
        )
        who = (member, name(member)) if len(warmed) > 1 else ()
        warnings.warn(InputWarning(cause, *who), stacklevel=4)
    return problem, solution, converged


def _overlap(problem: ThermalProblem, solution: Equilibrium) -> Tensor:
    """How far the last full band reaches above the next, `(B,)`. Infinite if none is full."""
    count, energies = problem.reservoir.count.detach(), solution.levels.energies
    levels = problem.space.gather(energies).unflatten(1, (count.shape[1], -1))
    bands = (count / levels.shape[2])[..., None, None]
    below = torch.arange(levels.shape[-1], device=levels.device) < bands
    top = torch.where(below, levels, -math.inf).amax((2, 3))
    bottom = torch.where(below, math.inf, levels).amin((2, 3))
    return torch.where(bands[..., 0, 0] % 1 == 0, top - bottom, math.inf).amax(1)
