"""`thermal_state`: checks the inputs, solves rho = f(H[rho]), and returns the state."""

import math
import numbers
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import describe_member, flatten, tensors
from torchpt.core.inputs import Device, Values
from torchpt.core.layout import BatchLayout
from torchpt.core.state import Factors, State
from torchpt.equilibrium.crossing import settle_crossings
from torchpt.equilibrium.eigenstates import reserve_levels
from torchpt.equilibrium.empty_spin import settle_empty_spin
from torchpt.equilibrium.guess import with_guess
from torchpt.equilibrium.irreducible import BrokenSymmetryError, is_symmetric, on_mesh
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.orders import lowest_order
from torchpt.equilibrium.outcome import check_convergence, check_filling, warn_if_cut
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.rank import holds_all, least_rank
from torchpt.equilibrium.response import differentiable
from torchpt.equilibrium.solve import equilibrate
from torchpt.equilibrium.start import checked_guess, start_of
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.group import refuse_gradient
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.reach import check_reach
from torchpt.hamiltonian.symmetry import equilibrium_space

__all__ = ["thermal_state"]


class ThermalState(State):
    """A `State` whose orbitals are levels of H, in ascending order.

    `energies` is `(*batch, *blocks, N)`. `mu` is `(*batch,)`, or `(*batch, 2)` if the
    magnetization is fixed. `beta` `(*batch,)` is that of the occupations, which is finite for a
    cold crystal that had to be warmed. All are float64.
    """

    def __init__(
        self,
        state: State,
        mu: Tensor,
        energies: Tensor,
        beta: Tensor,
        labels: dict[str, Tensor],
    ) -> None:
        vars(self).update(vars(state))
        self.mu = mu
        self.energies = energies
        self.beta = beta
        self._labels = labels

    def _swept(self) -> dict[str, Tensor]:
        return self._labels


def thermal_state(
    hamiltonian: Hamiltonian,
    electrons: Values | None = None,
    beta: Values | None = None,
    rank: int | None = None,
    self_consistent: bool = True,
    *,
    magnetization: Values | None = None,
    time: float = 0.0,
    tolerance: float | None = None,
    device: Device | None = None,
    dtype: torch.dtype | None = None,
    guess: State | Values | None = None,
    statistics: str = "fermi",
) -> ThermalState:
    """The thermal state of H, with its chemical potential `mu`, `energies` and `beta`.

    Args:
        hamiltonian: Its absorbers, dissipation and kicks are left out.
        electrons: All electrons, of both spins, per cell if there are k-points. A Gibbs state
            has one by default.
        beta: The inverse temperature. `math.inf` gives the ground state.
        rank: The orbitals kept in each block, within which mu is adjusted. By default, all
            that have an occupation above 1e-10.
        self_consistent: `False` leaves out the terms that depend on rho.
        magnetization: Fixes up minus down electrons, for polarized spin.
        time: When H is evaluated.
        tolerance: On ||(H - e) Phi sigma|| / ||sigma||. By default 1e-10, or 1e-7 for a crystal
            and where the progress stops. Up to 1e-5, a crystal only warns.
        device: "cpu" (the default), "cuda" or "auto".
        dtype: That of the state. The work is always done in double precision.
        guess: Where the self-consistent loop starts: a state, or the electrons on each site,
            `(*batch, 2, sites)` for polarized spin and else `(*batch, sites)`. Without one, a
            lattice also tries spins and charges that alternate, and keeps the lowest state.
        statistics: "fermi", or "boltzmann" for the Gibbs state exp(-beta H) / Z.

    The batch shapes of H, `electrons`, `beta`, `magnetization` and `guess` broadcast, and the
    state is differentiable in the first four.

    Raises:
        ValueError: For bad input, before any work is done.
        ConvergenceError: If a member does not reach the tolerance.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("The first argument must be a Hamiltonian. See its from_matrices.")
    with hamiltonian._space.processes.together():
        options = magnetization, time, tolerance, device, dtype, guess, statistics
        return _solved(hamiltonian, electrons, beta, rank, self_consistent, *options)


def _solved(
    hamiltonian: Hamiltonian,
    electrons: Values | None,
    beta: Values | None,
    rank: int | None,
    self_consistent: bool,
    magnetization: Values | None,
    time: float,
    tolerance: float | None,
    device: Device | None,
    dtype: torch.dtype | None,
    guess: State | Values | None,
    statistics: str,
) -> ThermalState:
    _check_options(hamiltonian, rank, self_consistent)
    space, instant = hamiltonian._space, _check_time(time)
    tolerance = None if tolerance is None else inputs.positive_number("tolerance", tolerance)
    device = inputs.resolve_device("cpu" if device is None else device)
    dtype = inputs.resolve_dtype(dtype or torch.complex128)
    boltzmann = _is_boltzmann(hamiltonian, statistics)
    given = {"electrons": _check_electrons(electrons, boltzmann)}
    given["beta"] = _check_beta(beta)
    if magnetization is not None:
        given["magnetization"] = inputs.as_real("magnetization", magnetization)
    options = rank, self_consistent, tolerance, dtype, statistics, guess is None
    space.processes.require_same(given | {"time": instant, "an option": repr(options)})
    refuse_gradient(space.processes, tuple(given.values()))
    shapes = {name: tuple(value.shape) for name, value in given.items()}
    if guess is not None:
        guess, shapes["guess"] = checked_guess(hamiltonian, guess)
    batch = inputs.broadcast({"H": hamiltonian.batch_shape, **shapes})
    labels = {name: value.detach().cpu() for name, value in given.items() if value.numel() > 1}
    name = partial(describe_member, batch=batch, parameters=hamiltonian._swept() | labels)
    reservoir = _reservoir(space, **{k: flatten(v.to(device), batch, 0) for k, v in given.items()})
    reservoir = replace(reservoir, boltzmann=boltzmann)
    _check_room(space, reservoir, rank)
    rank, symmetric = None if rank is None else int(rank), False

    def bind(part: Space) -> BoundHamiltonian:
        return hamiltonian._on(part)._bind(batch, torch.complex128, device, (instant.item(),))

    def pose(part: Space) -> ThermalProblem:
        problem = ThermalProblem.of(
            bind(part), instant.to(device), reservoir, bool(self_consistent)
        )
        if guess is not None and problem.terms:
            problem = replace(problem, start=start_of(part, guess, batch, device))
        if hamiltonian._ions is not None and problem.terms:
            problem = with_guess(problem, hamiltonian, BatchLayout(batch, device=device))
        return problem

    def solve(problem: ThermalProblem) -> tuple[Equilibrium, Tensor]:
        nonlocal symmetric
        if problem.space.reduction is None:
            return lowest_order(problem, rank, tolerance, name)
        found = equilibrate(problem, rank, tolerance)
        symmetric = is_symmetric(problem, *found, tolerance, pose)
        return found

    if space.reduced_basis:
        check_reach(replace(bind(space.sample(1)), kicks=()), (instant.item(),) * 2, name)
    least, spaces = rank or least_rank(reservoir, math.prod(space.blocks)), [space.spread]
    if guess is None and hamiltonian._reducible:  # A guess may lack the symmetry of the atoms.
        spaces.insert(0, equilibrium_space(hamiltonian, bind(space.sample(1)), instant.to(device)))
    for part in spaces:  # The whole mesh is only tried if the solution breaks the symmetry.
        shape, dense = (1, part.stored, space.size), 2 * space.size < 5 * least
        with suppress(BrokenSymmetryError), reserve_levels(shape, least, dense, device):
            if (problem := pose(part)).guess is None:
                solution, converged = solve(problem)
            else:
                settle = partial(settle_empty_spin, solve)
                problem, solution, converged = settle_crossings(settle, problem, name)
            break
    check_convergence(problem, solution, converged, name, strict=tolerance is not None)
    if boltzmann:
        check_filling(problem.space, solution, name)
    uncut = holds_all(space, solution, rank)
    if not uncut:
        warn_if_cut(problem, solution, name)

    graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors(problem))
    if graph or not symmetric:
        problem, solution = on_mesh(problem, solution, pose)
    density = problem.density(solution)
    energies = problem.space.gather(solution.levels.energies[..., : density.phi.shape[2]])
    phi, sigma, mu = density.phi, density.sigma, solution.mu
    if graph:
        phi, sigma, mu, energies = differentiable(problem, solution, uncut)

    def each(tensor: Tensor) -> Tensor:
        tensor = tensor.to(dtype) if tensor.is_complex() else tensor
        return tensor.expand(math.prod(batch), *tensor.shape[1:])

    def public(tensor: Tensor, *shape: int) -> Tensor:
        return each(tensor).reshape(batch + shape)

    return ThermalState(
        problem.space.state(Factors(each(phi), each(sigma)), batch),
        public(mu) if magnetization is None else public(mu, 2),
        public(energies, *space.blocks, phi.shape[2]),
        public(problem.reservoir.beta),
        labels,
    )


def _check_options(hamiltonian: Hamiltonian, rank: object, self_consistent: object) -> None:
    if self_consistent not in (True, False):
        raise ValueError(f"self_consistent is {self_consistent!r}. Give True or False.")
    whole = isinstance(rank, numbers.Integral) and not isinstance(rank, bool)
    most = hamiltonian._space.max_rank
    if rank is not None and not (whole and 1 <= int(rank) <= most):  # type: ignore[call-overload]
        raise ValueError(
            f"rank is {rank!r}. Give one whole number from 1 to the Hamiltonian's size, "
            f"{most}, or None to have it chosen."
        )


def _check_time(time: float) -> Tensor:
    instant = inputs.as_real("time", time)
    if instant.numel() > 1:
        raise ValueError(f"time has shape {tuple(instant.shape)}. Give one number for all members.")
    return instant.reshape(1)


def _is_boltzmann(hamiltonian: Hamiltonian, statistics: object) -> bool:
    if statistics not in ("fermi", "boltzmann"):
        raise ValueError(f"statistics is {statistics!r}. Give 'fermi' or 'boltzmann'.")
    if statistics == "boltzmann" and hamiltonian._ions is not None:
        raise ValueError("statistics='boltzmann' does not suit a crystal's electrons. Use 'fermi'.")
    return statistics == "boltzmann"


def _check_electrons(value: Values | None, boltzmann: bool) -> Tensor:
    if value is None and not boltzmann:
        raise ValueError(
            "electrons is missing. Give their number, or statistics='boltzmann' for a Gibbs state."
        )
    return inputs.as_real("electrons", 1.0 if value is None else value, positive=True)


def _check_beta(value: Values | None) -> Tensor:
    if value is None:
        raise ValueError(
            "beta is missing. Give the inverse temperature by name, as in beta=2.0, or "
            "beta=math.inf for the ground state."
        )
    beta = inputs.as_tensor("beta", value)
    if beta.is_complex() or beta.numel() == 0 or not (beta > 0).all():
        raise ValueError(
            "beta must be real and positive, and not NaN or empty. Give the inverse temperature, "
            "or math.inf for the ground state."
        )
    return beta


def _reservoir(
    space: Space, electrons: Tensor, beta: Tensor, magnetization: Tensor | None = None
) -> Reservoir:
    if magnetization is None:
        groups = electrons[:, None]
    elif space.spins == 1:
        raise ValueError("A magnetization needs two spins. Build H with spin='polarized'.")
    elif (magnetization.abs() > electrons).any():
        raise ValueError("The magnetization, up minus down electrons, cannot exceed `electrons`.")
    else:
        groups = torch.stack([electrons + magnetization, electrons - magnetization], 1) / 2
    count = groups / space.weight
    rounding = (count.round() - count).detach()
    return Reservoir(beta, count + torch.where(rounding.abs() < 1e-13 * count, rounding, 0))


def _check_room(space: Space, reservoir: Reservoir, rank: int | None) -> None:
    least = least_rank(reservoir, math.prod(space.blocks))
    most = f"{reservoir.count.max().item() * space.weight:g} electrons"
    most += " of one spin" if reservoir.count.shape[1] > 1 else ""
    if least > space.max_rank:
        raise ValueError(
            f"{most} need {least} orbitals, and the Hamiltonian has only "
            f"{space.max_rank}. Use fewer electrons, or a larger grid, basis or cutoff."
        )
    if rank is not None and least > rank:
        raise ValueError(
            f"{most} are more than rank={rank} holds. Use a rank of at least {least}, or None."
        )
