"""The thermal state of a crystal from its irreducible k-points."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpt.core.state import Factors
from torchpt.equilibrium.eigenstates import Eigenstates
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.residual import true_residual
from torchpt.equilibrium.solve import equilibrate
from torchpt.hamiltonian import symmetry
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian

_SLACK = 30  # the error of rho over the residual, which is about one over the gap


@torch.no_grad()
def equilibrate_reduced(
    hamiltonian: Hamiltonian,
    system: BoundHamiltonian,
    problem: ThermalProblem,
    batch: tuple[int, ...],
    rank: int | None,
    tolerance: float | None,
) -> tuple[Equilibrium, Tensor] | None:
    """What `equilibrate` gives on the whole mesh, if symmetry helps to find it.

    It does not if the solution turns out to lack the symmetry, as when the rank splits a level.
    """
    ions, space = hamiltonian._ions, problem.space
    if ions is None or not hamiltonian._reducible:
        return None
    reduction = symmetry.for_equilibrium(ions, space, system.terms, problem.vector_potential)
    if reduction is None:
        return None
    time, reservoir = problem.time, problem.reservoir
    reduced = hamiltonian._on(space.reduced(reduction))
    system = reduced._bind(batch, torch.complex128, time.device, (time.item(),))
    fresh = ThermalProblem.of(system, time, reservoir, bool(problem.terms))
    part = replace(fresh, guess=problem.guess, stand_in=problem.stand_in)
    found, converged = equilibrate(part, rank, tolerance)
    gather, levels = part.space.gather, found.levels
    vectors = part.space.gather_orbitals(levels.vectors)
    levels = Eigenstates(gather(levels.energies), vectors, gather(levels.residuals))
    solution = replace(found, levels=levels, occupations=gather(found.occupations))
    density, aim = problem.density(solution), tolerance or space.basis.numerics.tolerance
    state = Factors(density.phi, density.sigma)
    defects = [symmetry.asymmetry(space, operation, state) for operation in reduction.generators]
    claimed = solution.residual.clamp(min=aim)
    doubtful = torch.stack(defects).amax(0) > _SLACK * claimed
    if doubtful.any() and (doubtful & (true_residual(problem, solution) > claimed)).any():
        return None
    return solution, converged
