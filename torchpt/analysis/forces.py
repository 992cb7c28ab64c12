"""The ions of a crystal: their forces and motion, and the work that is done from outside."""

import torch
from torch import Tensor

from torchpt.analysis.observable import Moment, Observable
from torchpt.core.nuclear import NuclearState
from torchpt.hamiltonian import ehrenfest
from torchpt.hamiltonian.terms.nuclei import BoundNuclei


def forces(now: Moment) -> Tensor:
    return ehrenfest.forces(now.system, now.t, now.density).to(now.density.phi.real.dtype)


def positions(now: Moment) -> Tensor:
    return ehrenfest.ions_of(now.system, "their positions and velocities")[1]


def velocities(now: Moment) -> Tensor:
    if now.nuclei is None:
        return torch.zeros_like(positions(now))
    return NuclearState.of(now.nuclei).velocities


def kinetic_energy(now: Moment) -> Tensor:
    return _moving(now, "energy_nuclear_kinetic").kinetic_energy(now.nuclei)


def work(now: Moment) -> Tensor:
    _moving(now, "work")
    return ehrenfest.work_done(now.system, now.t, now.density, now.nuclei)


def _moving(now: Moment, name: str) -> BoundNuclei:
    if now.system.nuclei is None:
        raise ValueError(
            f"{name!r} is recorded only with moving nuclei. Add Nuclei() to a Hamiltonian made by "
            "from_atoms. With infinite masses they stand still."
        )
    return now.system.nuclei


OBSERVABLES = {
    "forces": Observable(forces, "hartree / bohr", ("atom", "axis")),
    "positions": Observable(positions, "bohr", ("atom", "axis")),
    "velocities": Observable(velocities, "bohr hartree / hbar", ("atom", "axis")),
    "energy_nuclear_kinetic": Observable(kinetic_energy, "hartree"),
    "work": Observable(work, "hartree"),
}
