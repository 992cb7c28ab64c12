"""The equations of the nuclei, and the work that is done on them and the electrons from outside.

    dR/dt = v,    M dv/dt = F = -dE_terms/dR + Z E(t).

Let V(t) be the sum of the drives and of the fields in the length gauge, and U the energy in them:
Tr(V rho), less Z E(t) R for each ion. The total energy, with M v^2 / 2 of each finite mass, obeys

    d(energy - U)/dt = Tr(rho dH/dA) dA/dt - Tr(V drho/dt) + sum Z E(t) v - sum F v,

where the last sum is over the infinite masses. A state's `work` is the integral of that, and the
observable adds U. So no envelope is differentiated, and one may jump.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import combine
from torchpt.core.batch import collapse
from torchpt.core.nuclear import NuclearState
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context

_SAME_PLACE = 1e-8  # bohr


def ions_of(system: BoundHamiltonian, needed_for: str) -> tuple[Tensor, Tensor]:
    """The charges `(atoms,)` and the positions `(B or 1, atoms, 3)`."""
    for term in system.terms:
        if term.ionic_charges is not None and term.ionic_positions is not None:
            return term.ionic_charges, term.ionic_positions
    raise ValueError(f"Only a Hamiltonian made by from_atoms has ions, for {needed_for}.")


def forces(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """-dE/dR at fixed rho, plus Z E(t) from the uniform fields, float64 `(B, atoms, 3)`.

    Plane waves do not move with the atoms, so these are the forces of Ehrenfest dynamics, and
    those of Hellmann and Feynman in a thermal state.
    """
    context = system.context(t, density)
    force = _from_fields(system, context)
    force = sum((x for term in system.terms if (x := term.forces(context)) is not None), force)
    reduction = system.space.reduction
    return reduction.symmetric_forces(force) if reduction else force


def increment(
    system: BoundHamiltonian,
    t: Tensor,
    density: Density,
    h: Tensor,
    change: Factors,
    velocities: Tensor,
    force: Tensor,
) -> Tensor:
    """`h` times the slope of the nuclei's vector. `change` is the same for the factors."""
    assert system.nuclei is not None
    context, inverse = system.context(t, density), system.nuclei.inverse_masses[..., None]
    power = ((_from_fields(system, context) - force * (inverse == 0)) * velocities).sum((1, 2))
    if system.vector_potential and system.vector_potential.pulses:
        current = sum(x for term in system.terms if (x := term.velocity(context)) is not None)
        power = power + (current * system.vector_potential.rate(t)).sum(1)
    work = h * power
    if drives := _drives(system):
        moved = 2 * combine(change.phi, density.sigma) + combine(density.phi, change.sigma)
        applied = sum_operators(drives, context)(density.phi)
        work = work - density.space.per_cell((moved.conj() * applied).real.sum((2, 3)))
    h = h[:, None, None]
    return NuclearState(h * velocities, h * inverse * force, work).vector()


def total_energy(
    system: BoundHamiltonian, t: Tensor, density: Density, nuclei: Tensor | None
) -> Tensor:
    """That of every term, and that of moving nuclei: kinetic, and in the fields, `(B,)`."""
    zero = density.phi.real.new_zeros(len(density.phi))
    energy = sum(system.energies(t, density).values(), zero)
    if system.nuclei is None:
        return energy
    ionic = _in_fields(system, system.context(t, density), nuclei)
    return energy + (system.nuclei.kinetic_energy(nuclei) + ionic).to(energy.dtype)


def work_done(
    system: BoundHamiltonian, t: Tensor, density: Density, nuclei: Tensor | None
) -> Tensor:
    """The work from outside since the start of the run, float64 `(B,)`."""
    context = system.context(t, density)
    work = NuclearState.of(nuclei).work + _in_fields(system, context, nuclei)
    return sum((term.energy(context) for term in _drives(system)), work)


def kicked(
    before: BoundHamiltonian, after: BoundHamiltonian, time: float, state: Factors
) -> Factors:
    """`state` once the step in A from `before` to `after` has given each ion -Z times that step."""
    assert after.nuclei is not None
    assert before.vector_potential is not None
    assert after.vector_potential is not None
    step = after.vector_potential.offset - before.vector_potential.offset
    ratios = ions_of(after, "a kick")[0] * after.nuclei.inverse_masses
    old, density = NuclearState.of(state.nuclei), after.density(state)
    new = old._replace(velocities=old.velocities - ratios[..., None] * step[:, None])
    t = step.new_full((1,), time)
    work = total_energy(after.at(new.positions), t, density, new.vector())
    work = work - total_energy(before.at(old.positions), t, density, state.nuclei)
    return replace(state, nuclei=new._replace(work=old.work + work).vector())


def started(
    system: BoundHamiltonian, state: Factors, time: float
) -> tuple[BoundHamiltonian, Factors]:
    """`system` and `state` as a run from `time` begins: both with moving nuclei, or neither."""
    if system.nuclei is None and state.nuclei is None:
        return system, state
    positions = ions_of(system, "a state whose nuclei have moved")[1]
    own = None if state.nuclei is None else NuclearState.of(state.nuclei)
    if own and own.positions.shape[1] != positions.shape[1]:
        raise ValueError(
            f"The state has {own.positions.shape[1]} nuclei, and this Hamiltonian has "
            f"{positions.shape[1]}. Build the state for this Hamiltonian."
        )
    if system.nuclei is None:
        if own and (own.positions - positions).abs().max() > _SAME_PLACE:
            raise ValueError(
                "The state's nuclei have moved away from those of this Hamiltonian. Add "
                "Nuclei() to go on, or hold them with from_atoms(..., positions=state.positions)."
            )
        return system, replace(state, nuclei=None)
    zero = positions.new_zeros(len(state.phi))
    if own:
        system = system.at(collapse(own.positions))
    assert system.nuclei is not None
    own = NuclearState(*(own[:2] if own else (positions, system.nuclei.velocities)), zero)
    work = work_done(system, zero.new_full((1,), time), system.density(state), own.vector())
    return system, replace(state, nuclei=own._replace(work=-work).vector())


def _drives(system: BoundHamiltonian) -> list[BoundTerm]:
    return [term for term in system.terms if not (term.static or term.nonlinear)]


def _in_fields(system: BoundHamiltonian, context: Context, nuclei: Tensor | None) -> Tensor:
    """The energy `(B,)` of the ions in the fields that have the length gauge."""
    force = _from_fields(replace(system, vector_potential=None), context)
    return -(force * NuclearState.of(nuclei).positions).sum((1, 2))


def _from_fields(system: BoundHamiltonian, context: Context) -> Tensor:
    """Z E(t), `(B or 1, atoms, 3)`."""
    charges = ions_of(system, "forces to act on")[0]
    fields = [x for term in system.terms if (x := term.electric_field(context)) is not None]
    fields += [-system.vector_potential.rate(context.t)] if system.vector_potential else []
    return charges[:, None] * sum(fields, torch.zeros_like(charges[:1]).expand(1, 3))[:, None]
