"""The named observables."""

import difflib
from functools import partial

import torch
from torch import Tensor

from torchpt.analysis import bands, forces
from torchpt.analysis import current as motion
from torchpt.analysis.carriers import houston_states
from torchpt.analysis.molecular import atomic_charges, level_populations
from torchpt.analysis.observable import Moment, Observable
from torchpt.core.algebra import overlap, trace
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.hamiltonian import ehrenfest
from torchpt.solvers.dense import eigvalsh
from torchpt.solvers.levels import descending_occupations


def dipole(moment: Moment) -> Tensor:
    density, space = moment.density, moment.system.space
    space.axes("The dipole")
    if space.cell_grid is not None and (centres := moment.system.centres) is not None:
        positions = space.cell_grid.positions(density.phi.device, centres)
        return (positions.to(density.total.dtype) @ density.total[..., None])[..., 0]
    positions = space.basis.positions(density.phi.device)
    if positions.ndim == 2:
        return density.total @ positions.T.to(density.total.dtype)
    each = torch.einsum("aij,bkji->bka", positions.to(density.phi), density.matrix)
    return space.per_cell(each.real)


def energy(moment: Moment) -> Tensor:
    return ehrenfest.total_energy(moment.system, moment.t, moment.state, moment.density)


def term_energy(name: str, moment: Moment) -> Tensor:
    terms = [term for term in moment.system.terms if term.hermitian]
    context = moment.system.context(moment.t, moment.density)
    energies = [term.energy(context) for term in terms if term.name == name]
    if not energies:
        present = sorted({f"energy_{term.name}" for term in terms})
        raise ValueError(f"This Hamiltonian has no term for 'energy_{name}'. It has {present}.")
    return sum(energies[1:], energies[0])


def current(moment: Moment) -> Tensor:
    return motion.current(moment.system, moment.t, moment.density)


def acceleration(moment: Moment) -> Tensor:
    for name in moment.system.classical.keys() - {NUCLEI}:
        raise ValueError(f"The acceleration does not follow the {name}. Record the current.")
    if kind := moment.system.dissipation:
        raise ValueError(f"The acceleration does not follow a {kind} term. Record the current.")
    if moment.system.bloch:
        raise ValueError("A tight-binding model has no 'acceleration'. Record the current.")
    now = moment.system, moment.t, moment.density
    rate = motion.acceleration(*now)
    if NUCLEI in moment.state.classical:
        return rate + motion.nuclear_acceleration(*now, NuclearState.of(moment.state.classical))
    return rate


def total_dipole(moment: Moment) -> Tensor:
    positions = ehrenfest.in_box(moment.system, forces.positions(moment))
    return _with_ions(moment, dipole(moment), positions)


def total_current(moment: Moment) -> Tensor:
    return _with_ions(moment, current(moment), forces.velocities(moment))


def total_acceleration(moment: Moment) -> Tensor:
    return _with_ions(moment, acceleration(moment), forces.accelerations(moment))


def _with_ions(moment: Moment, of_electrons: Tensor, of_ions: Tensor) -> Tensor:
    """An ion counts as -Z electrons, so the total has the sign that the spectra expect."""
    charges = ehrenfest.ions_of(moment.system, "a total")[0]
    return of_electrons - (charges @ of_ions).to(of_electrons.dtype)


def electron_density(moment: Moment) -> Tensor:
    return _per_volume(moment, moment.density.total)


def spin_density(moment: Moment) -> Tensor:
    if moment.system.space.spin == "none":
        raise ValueError("These electrons have no spin. Build H with spin='polarized'.")
    charge = moment.density.by_spin
    return _per_volume(moment, charge[:, 0] - charge[:, -1])


def occupations(moment: Moment) -> Tensor:
    return moment.system.space.by_block(eigvalsh(moment.density.sigma).flip(-1))


def populations(moment: Moment) -> Tensor:
    return moment.system.space.by_block(_populations(moment))


def mo_populations(moment: Moment) -> Tensor:
    return moment.system.space.by_block(level_populations(moment.density))


def excited_charge(moment: Moment) -> Tensor:
    """The sum of the populations that the initial levels have lost, in electrons."""
    space, sigma = moment.system.space, moment.initial.sigma
    if space.basis.has_bands:
        filling = descending_occupations(sigma)
    else:
        filling = sigma.diagonal(dim1=-2, dim2=-1).real
    now = _populations(moment)[..., : filling.shape[2]]
    return space.per_cell((filling - now).clamp(min=0).sum(2))


def ionised_charge(moment: Moment) -> Tensor:
    if moment.system.hermitian:
        raise ValueError(
            "The ionised charge is what an absorber has taken, and there is none. "
            "Add Absorber(width, strength) to H, or record 'excited_charge'."
        )
    start = moment.initial
    electrons = trace(start.sigma @ overlap(start.phi, start.phi)).real
    return moment.system.space.per_cell(electrons) - moment.density.total.sum(1)


def _populations(moment: Moment) -> Tensor:
    """<phi_j| rho |phi_j> `(B, K, N)` for the initial orbitals, or a crystal's moving bands."""
    if moment.system.bloch:
        return bands.populations(moment)
    levels = moment.initial.phi
    if moment.system.space.basis.has_bands:
        levels = houston_states(moment.system, moment.t, moment.density, levels.shape[2])
    amplitudes = overlap(levels, moment.density.phi)
    return (amplitudes @ moment.density.sigma * amplitudes.conj()).sum(-1).real


def _per_volume(moment: Moment, charge: Tensor) -> Tensor:
    basis = moment.system.space.basis
    return charge.unflatten(1, basis.point_shape) / basis.point_volume


_TERMS = (
    *("kinetic", "potential", "drive", "field", "hartree", "exchange", "xc"),
    *("matrix", "local_field", "mean_field", "core", "nuclear", "local", "nonlocal"),
)

OBSERVABLES = {
    "dipole": Observable(dipole, "bohr", ("axis",)),
    "current": Observable(current, "bohr hartree / hbar", ("axis",)),
    "acceleration": Observable(acceleration, "bohr (hartree / hbar)^2", ("axis",)),
    "total_dipole": Observable(total_dipole, "bohr", ("axis",)),
    "total_current": Observable(total_current, "bohr hartree / hbar", ("axis",)),
    "total_acceleration": Observable(total_acceleration, "bohr (hartree / hbar)^2", ("axis",)),
    "energy": Observable(energy, "hartree"),
    **{f"energy_{name}": Observable(partial(term_energy, name), "hartree") for name in _TERMS},
    "density": Observable(electron_density, "electrons per volume in bohr", ("grid",)),
    "spin_density": Observable(spin_density, "electrons per volume in bohr", ("grid",)),
    "occupations": Observable(occupations, "1", ("blocks", "orbital")),
    "populations": Observable(populations, "1", ("blocks", "level")),
    "mo_populations": Observable(mo_populations, "1", ("blocks", "mo")),
    "mulliken_charges": Observable(lambda x: atomic_charges(x.density, 0), "e", ("atom",)),
    "lowdin_charges": Observable(lambda x: atomic_charges(x.density, 0.5), "e", ("atom",)),
    "excited_charge": Observable(excited_charge, "electrons"),
    "ionised_charge": Observable(ionised_charge, "electrons"),
    **forces.OBSERVABLES,
    **bands.OBSERVABLES,
}


def lookup(name: str) -> Observable:
    """The observable called `name`. Any term's energy is found, listed above or not."""
    if name in OBSERVABLES:
        return OBSERVABLES[name]
    if name.startswith("energy_"):
        return Observable(partial(term_energy, name.removeprefix("energy_")), "hartree")
    close = difflib.get_close_matches(name, OBSERVABLES, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {list(OBSERVABLES)}."
    raise ValueError(f"Unknown observable {name!r}. {hint}")
