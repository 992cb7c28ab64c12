"""Competing starts for a lattice, of which the one that ends lowest in free energy wins.

Mixing keeps the symmetry that it starts with, so from a uniform start it misses an antiferromagnet
or a charge-density wave. The sites are therefore given signs that alternate along the strongest
bonds, which on a bipartite lattice are its two sublattices. If the mean field gains energy from
spins, or from charges, that follow those signs, then that pattern is a further start.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.batch import collapse, map_tensors, member_count, take
from torchpt.core.errors import AccuracyWarning
from torchpt.core.limits import DENSE_SIZE, EPS
from torchpt.core.state import Factors
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.solve import equilibrate
from torchpt.equilibrium.sparse_levels import is_sparse, off_diagonal
from torchpt.equilibrium.start import Start
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.on_site import OnSite

_HEAT = 2  # the stalls after which a start is judged by where it has got to
_TIE = 1e-9  # of the energies' size. A later start must be lower by more, to be another state.

Solved = tuple[Equilibrium, Tensor]


@torch.no_grad()
def lowest_order(
    problem: ThermalProblem, rank: int | None, tolerance: float | None, name: Callable[[int], str]
) -> Solved:
    """What `equilibrate` gives from the best start of each member."""
    problem = map_tensors(Tensor.detach, problem)
    if not (patterns := _patterns(problem)):
        return equilibrate(problem, rank, tolerance)
    entrants = [replace(problem, start=x, max_stalls=_HEAT) for x in (None, *patterns)]
    heats = [equilibrate(x, rank, tolerance) for x in entrants]
    each = (_free_energy(problem, solution) for solution, _ in heats)
    energies = torch.stack(torch.broadcast_tensors(*each)).nan_to_num(torch.inf, torch.inf)
    done = torch.stack([converged.expand(energies.shape[1]) for _, converged in heats])
    # Among equals, a start that has converged goes first, and then an earlier one.
    tie = _TIE * energies.abs().nan_to_num(0, 0).amax(0) + EPS
    places = torch.arange(len(heats), device=done.device)[:, None] + len(heats) * ~done
    ranking = (energies + tie * places).argsort(dim=0, stable=True)
    winner = ranking[0]
    if (winner == winner[0]).all() and done[winner[0]].all():
        return heats[winner[0]]
    states = [problem.density(solution) for solution, _ in heats]
    for runner_up in (*ranking[1:], None):
        start = _chosen([Factors(x.phi, x.sigma) for x in states], winner, problem)
        solution, converged = equilibrate(replace(problem, start=start), rank, tolerance)
        if converged.all() or runner_up is None:
            break
        winner = torch.where(converged, winner, runner_up)
    if not converged.all():  # The first start may only have needed more patience.
        plain, arrived = equilibrate(problem, rank, tolerance)
        solution, converged = (plain, arrived) if arrived.all() else (solution, converged)
    excess = (_free_energy(problem, solution) - energies.amin(0)) * converged.all()
    for member in (excess > 1e3 * tie).nonzero()[:, 0].tolist():
        cause = (
            f"this self-consistent state is not the lowest. Another is lower in free energy by "
            f"{excess[member]:.1g}, but did not converge. Use a higher temperature, or a guess."
        )
        warnings.warn(AccuracyWarning(cause, member, name(member)), stacklevel=6)
    return solution, converged


def _chosen(states: list[Factors], choice: Tensor, problem: ThermalProblem) -> Start:
    """For each member, the one of the `states` that is its `choice` `(B,)`."""
    rank, pad = max(x.phi.shape[2] for x in states), torch.nn.functional.pad
    phi, sigma = states[0].phi.new_zeros(()), states[0].sigma.new_zeros(())
    for index, state in enumerate(states):
        mine, more = (choice == index)[:, None, None, None], rank - state.phi.shape[2]
        phi = torch.where(mine, pad(state.phi, (0, 0, 0, more)), phi)
        sigma = torch.where(mine, pad(state.sigma, (0, more, 0, more)), sigma)
    return Start.of(problem.space, Factors(phi, sigma))


def _free_energy(problem: ThermalProblem, solution: Equilibrium) -> Tensor:
    """E - S / beta, `(B,)`. It is an upper bound on the least, also for unconverged levels."""
    members = member_count((problem, solution))
    density = problem.density(map_tensors(lambda x: x.expand(members, *x.shape[1:]), solution))
    energy = density.expectation(problem.linear(density.phi))
    for term in problem.terms:
        energy = energy + term.energy(problem.context(density))
    entropy = problem.space.per_cell(problem.reservoir.entropy(solution.occupations).sum(-1))
    return energy - entropy / problem.reservoir.beta


def _is_lattice(problem: ThermalProblem) -> bool:
    basis = problem.space.basis
    if basis.discrete:
        return basis.atomic_orbitals is None
    return basis.size <= DENSE_SIZE and any(isinstance(x, OnSite) for x in problem.terms)


def _patterns(problem: ThermalProblem) -> list[Start]:
    """The alternating spins and charges that lower the energy of any member's mean field."""
    if problem.start is not None or not problem.terms or not _is_lattice(problem):
        return []
    space, count, members = problem.space, problem.reservoir.count, member_count(problem)
    uniform = space.weight * count / (space.size * space.spins / count.shape[1])
    uniform = uniform[..., None].expand(-1, space.spins, space.size)
    wave = uniform.minimum(space.weight * space.cells - uniform) * _signs(problem)[:, None]
    shapes = [wave]
    if space.spins == 2:  # The larger sublattice takes the spin that there is more of.
        flipped = (count[:, 0] < count[:, -1])[:, None, None]
        shapes.insert(0, torch.where(flipped, -wave, wave) * wave.new_tensor([[1], [-1]]))
    whole, found = not all(term.local for term in problem.terms), []
    for shape in shapes:
        one, other = (Start(uniform + x).density(space, members, whole) for x in (shape, -shape))
        fields = (sum_operators(problem.terms, problem.context(x)) for x in (one, other))
        first, second = (problem.on_points(x) * shape for x in fields)
        if ((first - second).sum((1, 2)) < -_TIE * first.abs().sum((1, 2))).any():
            found.append(Start(uniform + shape))
    return found


def _signs(problem: ThermalProblem) -> Tensor:
    """1 or -1 for each site, `(B or 1, points)`, from the bonds of the linear H."""
    hopping = problem.space.collapse(replace(problem.linear, local=None))
    each = [_alternating(_bonds(problem, hopping, x)) for x in range(member_count(hopping))]
    return collapse(torch.from_numpy(np.stack(each)).to(problem.time))


def _bonds(problem: ThermalProblem, hopping: Operator, member: int) -> Any:
    """The sizes of one member's matrix elements."""
    if is_sparse(hopping):
        return abs(off_diagonal(hopping, member, problem.space.size))
    matrix = take(hopping, slice(member, member + 1)).dense(problem.no_orbitals(1))
    return problem.space.across.max(matrix[0].abs().amax(0)).numpy(force=True)


def _alternating(bonds: Any) -> np.ndarray:
    """Signs that differ across each bond of a spanning tree of the strongest `bonds`.

    In each connected part, at least half of them are positive.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    tree = csgraph.minimum_spanning_tree(-sparse.csr_matrix(sparse.triu(bonds, 1))) != 0
    # With two copies of each site, and bonds that change the copy, a tree falls into two.
    _, parts = csgraph.connected_components(sparse.kron([[0, 1], [1, 0]], tree, "csr"), False)
    own, other = parts.reshape(2, -1)
    sizes = np.bincount(own, minlength=parts.max() + 1)
    return np.where(sizes[own] + (own < other) / 2 > sizes[other], 1.0, -1.0)
