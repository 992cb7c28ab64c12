"""The band structure of a crystal: the levels of its Hamiltonian at any k-points."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core import inputs
from torchpt.core.batch import map_tensors, tensors
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import State, require_state
from torchpt.equilibrium.eigenstates import lowest
from torchpt.equilibrium.model_bands import model_bands
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.problem import ThermalProblem
from torchpt.hamiltonian import ehrenfest
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.symmetry import known_space

_ACCURACY = 1e-6  # of the residuals; the error of a level is its square over the gap
_VALUES = 1 << 20  # in the orbitals of the k-points that are solved at once
_EMPTY_BANDS = 4  # by default, which shows the conduction bands of a small cell


def band_energies(
    hamiltonian: Hamiltonian, state: State | None, kpoints: Any, bands: int | None = None
) -> Tensor:
    """The levels of H in the density of `state`, as `(*batch, *spins, k-points, bands)`.

    Args:
        hamiltonian: A crystal or a tight-binding model. It is taken at t = 0, without its kicks.
        state: Usually its `thermal_state`, whose `energies` and `mu` have the same zero. A
            tight-binding model with no mean field may have `None`.
        kpoints: `atoms.cell.bandpath(...)`, or `(n, d)` fractions of the reciprocal vectors.
        bands: By default, four more than the state has orbitals, or all of a model.

    They are differentiable. Each level of a degenerate set has the derivative of the set's mean.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("band_energies needs a Hamiltonian made by from_atoms.")
    whole = isinstance(bands, numbers.Integral) and not isinstance(bands, bool)
    if bands is not None and not (whole and bands >= 1):
        raise ValueError(f"bands is {bands!r}. Give a positive whole number.")
    if state is None:
        return _band_energies(hamiltonian._alone(), None, kpoints, bands)
    require_state("state", state)
    with state._spread.together():
        return _band_energies(hamiltonian._for(state), state, kpoints, bands)


def _band_energies(
    hamiltonian: Hamiltonian, state: State | None, kpoints: Any, bands: int | None
) -> Tensor:
    if model := hamiltonian._space.tight_binding:
        return model_bands(hamiltonian, state, _fractions(kpoints, model.cell), bands)
    basis = hamiltonian._space.crystal("band_energies")
    require_state("state", state)
    assert state is not None
    batch, path = hamiltonian._batch_with(state), _fractions(kpoints, basis.cell.vectors)
    if reduced := hamiltonian._space.reduced_basis:
        reduced.functions.check_serves(path)
    bands = state._outline.shape[-1] + _EMPTY_BANDS if bands is None else bands
    stored = known_space(hamiltonian, state, batch, [0.0])
    factors = stored.factors(state.to(dtype=torch.complex128), batch)
    time = factors.phi.real.new_zeros(1)

    def problem(of: Hamiltonian) -> ThermalProblem:
        system = of._bind(batch, torch.complex128, time.device)
        system = ehrenfest.at_state(system, factors).placed(factors)
        return ThermalProblem.of(system, time, Reservoir(time, time[None]), True)

    mesh = problem(hamiltonian._on(stored))
    if not all(term.local for term in mesh.terms):
        raise ValueError(
            "band_energies cannot take exact exchange off the k-point mesh. Read the levels on the "
            "mesh from thermal_state(..., rank=...).energies."
        )
    field = sum_operators(mesh.terms, mesh.context(Density(mesh.space, factors.phi, factors.sigma)))
    count, found = max(_VALUES // (len(factors.phi) * bands * basis.size), 1), []
    for piece in np.array_split(path, math.ceil(len(path) / count)):
        space = replace(stored.whole, basis=basis.at(piece), kpoints=(len(piece), 1, 1))
        if bands > space.max_rank:
            raise ValueError(f"There are fewer than {bands} basis functions. Ask for fewer bands.")
        part = problem(hamiltonian._on(space))
        part = replace(part, linear=part.linear + replace(field, basis=space.basis))
        levels = _levels(part, len(factors.phi), int(bands))
        found.append(levels.unflatten(1, (space.spins, -1)))
    return torch.cat(found, 2).reshape(*batch, *[2] * (basis.spins == 2), len(path), bands)


def _levels(problem: ThermalProblem, members: int, bands: int) -> Tensor:
    operator, accuracy = problem.linear, problem.time.new_full((1,), _ACCURACY)
    with torch.no_grad():
        fixed = map_tensors(Tensor.detach, operator)
        levels = lowest(fixed, problem.no_orbitals(members), bands, accuracy, 1000)
    if not (levels.residuals[..., :bands] <= _ACCURACY).all():
        raise ConvergenceError("the bands did not converge. Check that the state is finite.")
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors(operator))):
        return levels.energies[..., :bands]
    energies = levels.energies[..., : levels.vectors.shape[2]]
    moved = torch.linalg.vecdot(levels.vectors, operator(levels.vectors)).real
    tied = (energies[..., None] - energies[..., None, :]).abs() <= _ACCURACY
    change = (tied * (moved - moved.detach())[..., None, :]).sum(-1) / tied.sum(-1)
    return (energies + change)[..., :bands]


def _fractions(kpoints: Any, cell: np.ndarray) -> np.ndarray:
    if hasattr(kpoints, "kpts"):
        own, given = cell, np.asarray(kpoints.cell)[: len(cell)]
        own, given = (x @ x.T / np.square(x).sum() for x in (own, given))
        if not np.allclose(own, given, rtol=0, atol=1e-4) or kpoints.kpts[:, len(cell) :].any():
            raise ValueError("The band path is that of another cell. Use atoms.cell.bandpath().")
        kpoints = kpoints.kpts[:, : len(cell)]
    path = inputs.as_real("kpoints", kpoints).detach().cpu().numpy()
    path = path[:, None] if path.ndim == len(cell) == 1 else path
    if path.ndim != 2 or path.shape[1] != len(cell):
        raise ValueError(
            f"kpoints has shape {path.shape}. Give atoms.cell.bandpath(), or fractions of the "
            f"reciprocal lattice vectors as (n, {len(cell)})."
        )
    return path
