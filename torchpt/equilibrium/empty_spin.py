"""The warm state of a magnet that is fully polarized, in a GGA.

The correlation of PBE and its kin goes as n^(2/3) in the density of a scarce spin, so the potential
of that spin diverges as it empties. The few electrons that heat puts there are driven out, and
the free energy is least with none. Mixing cannot settle on that edge, because at n = 0 the
functional gives a finite potential again. The spin is then barred, and so stays empty.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.equilibrium.problem import EMPTY, Equilibrium, ThermalProblem
from torchpt.equilibrium.scf import guessed_field

_THERMAL = 0.02  # a larger share of the electrons in that spin is more than heat's stray few

Outcome = tuple[ThermalProblem, Equilibrium, Tensor]
"""The problem that was solved, its solution, and which members converged."""


def settle_empty_spin(
    solve: Callable[[ThermalProblem], tuple[Equilibrium, Tensor]], problem: ThermalProblem
) -> Outcome:
    """`solve` the problem, and again with one spin barred for members that fail as it empties."""
    solution, converged = solve(problem)
    emptied = ~converged & problem.spin_is_empty(solution)
    if not emptied.any():
        return problem, solution, converged
    assert problem.guess is not None
    minority = torch.nn.functional.one_hot(problem.guess.sum(-1).flip(1).argmax(1), 2).bool()
    barred = replace(problem.reservoir, barred=emptied[:, None] & minority)
    held = replace(problem, reservoir=barred)
    missed, (solution, converged) = solution.residual, solve(held)
    forced = emptied & ~_stays_empty(problem, solution, minority)
    solution = replace(solution, residual=torch.where(forced, missed, solution.residual))
    return held, solution, converged & ~forced


def _stays_empty(problem: ThermalProblem, solution: Equilibrium, minority: Tensor) -> Tensor:
    """Whether a trace of electrons in the `minority` `(B, 2)` would drive itself out, `(B,)`."""
    space, charge = problem.space, problem.density(solution).by_spin
    total = charge.sum(1, keepdim=True)
    trace = charge + EMPTY / 100 * total * minority[..., None]
    without, with_trace = (guessed_field(problem, x).local for x in (charge, trace))
    assert without is not None
    assert with_trace is not None
    rise = ((with_trace - without) * total).sum(-1, keepdim=True) / total.sum(-1, keepdim=True)

    def share(shift: Tensor) -> Tensor:
        energies = solution.levels.energies + space.per_block(shift)
        filling, _ = problem.reservoir.fill(energies, solution.degeneracy_tolerance)
        counts = space.by_spin(filling).sum(-1)
        return (counts * minority).sum(1) / counts.sum(1)

    return (share(0 * rise) < _THERMAL) & (share(rise) < EMPTY)
