"""Whether a thermal state that was found on irreducible k-points has their symmetry."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.state import Factors
from torchpt.equilibrium.eigenstates import Eigenstates
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.residual import true_residual
from torchpt.hamiltonian import symmetry

_SLACK = 30  # the error of rho over the residual, which is about one over the gap

Pose = Callable[[Space], ThermalProblem]
"""Lays out one problem on the k-points of a space."""


class BrokenSymmetryError(Exception):
    """The solution lacks the symmetry, as when the rank splits a level, and so solves nothing."""


@torch.no_grad()
def is_symmetric(
    problem: ThermalProblem,
    solution: Equilibrium,
    converged: Tensor,
    tolerance: float | None,
    pose: Pose,
) -> bool:
    """Whether every member's rho has the symmetry, as far as its tolerance lets it.

    Raises `BrokenSymmetryError` if one does not, and is worse on the whole mesh than it claims.
    """
    density, aim = problem.density(solution), tolerance or problem.space.basis.numerics.tolerance
    defect = symmetry.asymmetry_in_place(problem.space, Factors(density.phi, density.sigma))
    claimed = solution.residual.clamp(min=aim)
    doubtful = defect > _SLACK * claimed
    residual = true_residual(*on_mesh(problem, solution, pose)) if doubtful.any() else claimed
    if (doubtful & (residual > claimed)).any():
        raise BrokenSymmetryError
    return bool((defect <= _SLACK * claimed.where(converged, aim)).all())


def on_mesh(
    problem: ThermalProblem, solution: Equilibrium, pose: Pose
) -> tuple[ThermalProblem, Equilibrium]:
    """Both on the whole mesh."""
    space, levels = problem.space, solution.levels
    if space.reduction is None:
        return problem, solution
    whole = pose(space.whole.spread)
    taken = partial(whole.space.taken, space)
    vectors = taken(levels.vectors, orbitals=True)
    levels = Eigenstates(taken(levels.energies), vectors, taken(levels.residuals))
    whole = replace(whole, reservoir=replace(problem.reservoir, space=whole.space))
    return whole, replace(solution, levels=levels, occupations=taken(solution.occupations))
