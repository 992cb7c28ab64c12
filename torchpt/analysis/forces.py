"""The ions of a crystal: their forces and motion, and the work that is done from outside."""

import torch
from torch import Tensor

from torchpt.analysis.observable import Moment, Observable
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.hamiltonian import ehrenfest


def forces(now: Moment) -> Tensor:
    return ehrenfest.forces(now.system, now.t, now.density).to(now.density.phi.real.dtype)


def positions(now: Moment) -> Tensor:
    return ehrenfest.ions_of(now.system, "their positions and velocities")[1]


def velocities(now: Moment) -> Tensor:
    if NUCLEI not in now.state.classical:
        return torch.zeros_like(positions(now))
    return NuclearState.of(now.state.classical).velocities


def accelerations(now: Moment) -> Tensor:
    if (nuclei := ehrenfest.moving_nuclei(now.system)) is None:
        return torch.zeros_like(positions(now))
    return nuclei.response(ehrenfest.forces(now.system, now.t, now.density))


def kinetic_energy(now: Moment) -> Tensor:
    return _moving(now, "energy_nuclear_kinetic").kinetic_energy(now.state)


def work(now: Moment) -> Tensor:
    _moving(now, "work")
    return ehrenfest.work_done(now.system, now.t, now.state)


def _moving(now: Moment, name: str) -> ehrenfest.MovingNuclei:
    if (nuclei := ehrenfest.moving_nuclei(now.system)) is None:
        raise ValueError(
            f"{name!r} is recorded only with moving nuclei. Add Nuclei() to a Hamiltonian made by "
            "from_atoms. With infinite masses they stand still."
        )
    return nuclei


OBSERVABLES = {
    "forces": Observable(forces, "hartree / bohr", ("atom", "axis")),
    "positions": Observable(positions, "bohr", ("atom", "axis")),
    "velocities": Observable(velocities, "bohr hartree / hbar", ("atom", "axis")),
    "energy_nuclear_kinetic": Observable(kinetic_energy, "hartree"),
    "work": Observable(work, "hartree"),
}
