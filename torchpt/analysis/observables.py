"""The named observables."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.hamiltonian.density import Density
from torchpt.hamiltonian.grid import Grid
from torchpt.hamiltonian.system import System
from torchpt.state import Factors


@dataclass(frozen=True)
class Moment:
    """All that an observable may read. `t` is float64 `(1,)`, and `initial` starts the run."""

    system: System
    t: Tensor
    density: Density
    initial: Factors


@dataclass(frozen=True)
class Observable:
    """`measure` gives `(B, ...)`. `unit` and `axes`, the names of its further axes, label files."""

    measure: Callable[[Moment], Tensor]
    unit: str
    axes: tuple[str, ...] = ()


def dipole(moment: Moment) -> Tensor:
    density, space = moment.density, moment.system.space
    space.axes("The dipole")
    if isinstance(space.basis, Grid):
        charge = density.total
        return charge @ torch.stack(space.basis.coordinates, 1).to(charge)
    assert space.basis.position is not None
    position = space.basis.position.to(density.phi)
    return space.weight * torch.einsum("aij,bkji->ba", position, density.matrix).real


def energy(moment: Moment) -> Tensor:
    energies = moment.system.energies(moment.t, moment.density).values()
    return sum(energies, moment.density.phi.real.new_zeros(len(moment.density.phi)))


def electron_density(moment: Moment) -> Tensor:
    basis, charge = moment.system.space.basis, moment.density.total
    if isinstance(basis, Grid):
        return charge.unflatten(1, basis.shape) / basis.volume_element
    return charge


def occupations(moment: Moment) -> Tensor:
    values = torch.linalg.eigvalsh(moment.density.sigma).flip(-1)
    return values.reshape(len(values), *moment.system.space.blocks, -1)


OBSERVABLES = {
    "dipole": Observable(dipole, "bohr", ("axis",)),
    "energy": Observable(energy, "hartree"),
    "density": Observable(electron_density, "electrons per volume in bohr", ("grid",)),
    "occupations": Observable(occupations, "1", ("blocks", "orbital")),
}
