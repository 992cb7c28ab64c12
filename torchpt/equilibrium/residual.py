"""How far a set of filled levels is from self-consistency, in hartree."""

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.space import Space
from torchpt.core.algebra import squared_norm
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem

_EMPTY = 1e-3  # the weight of an empty level in the residual, over that of the fullest


def is_bounded(problem: ThermalProblem) -> bool:
    """Whether `residual_bound` holds, and spares a product by H that counts."""
    return problem.space.basis.numerics.costly and all(term.local for term in problem.terms)


def residual_bound(density: Density, solution: Equilibrium, change: Tensor) -> Tensor:
    """A bound on `true_residual` that needs no transform, if H has changed by a potential."""
    space, filling = density.space, solution.occupations
    levels = solution.levels.residuals[..., : filling.shape[-1]] * _counted(space, filling)
    own, moved = space.per_cell(squared_norm(levels, 1)), (density.by_spin * change**2).sum((1, 2))
    return (own.sqrt() + moved.sqrt()) / space.per_cell(squared_norm(filling, 1)).sqrt()


def _counted(space: Space, filling: Tensor) -> Tensor:
    """Each level's weight in the residual. Empty ones count a little, to be levels of H too."""
    return filling.clamp(min=_EMPTY * space.max(filling)[:, None, None])


def true_residual(problem: ThermalProblem, solution: Equilibrium) -> Tensor:
    """||(H - e) Phi sigma|| / ||sigma||, which bounds how fast rho moves."""
    density, filling = problem.density(solution), solution.occupations
    energies = solution.levels.energies[..., : filling.shape[-1], None]
    misfit = squared_norm(problem.operator(density)(density.phi) - energies * density.phi, 1)
    space = problem.space
    return space.sum(misfit * _counted(space, filling) ** 2).sqrt() / space.norm(filling)
