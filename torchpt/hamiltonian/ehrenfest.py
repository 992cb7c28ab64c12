"""The equations of the nuclei, and the work that is done on them and the electrons from outside.

    dR/dt = v,    M dv/dt = P F,    F = -dE_terms/dR + Z E(t).

P projects on the directions in which an atom may move. As v = P v, a constraint does no work.

Let V(t) be the sum of the drives and of the fields in the length gauge, and U the energy in them:
Tr(V rho), less Z E(t) R for each ion. The total energy, with M v^2 / 2 of each finite mass, obeys

    d(energy - U)/dt = Tr(rho dH/dA) dA/dt - Tr(V drho/dt) + sum Z E(t) v - sum F v,

where the last sum is over the infinite masses. A state's `work` is the integral of that, and the
observable adds U. So no envelope of V is differentiated, and one may jump. A jump of A is a kick.
"""

import warnings
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.crystal_basis import Operation
from torchpt.basis.density import Density
from torchpt.basis.space import Space
from torchpt.core.algebra import combine
from torchpt.core.batch import collapse
from torchpt.core.errors import InputWarning
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian, Classical, sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context

_SAME_PLACE = 1e-8  # bohr
_SAME_DIRECTION = 1e-9  # radians
_SAME_VELOCITY = 1e-12  # which parts two nuclei by 1e-8 bohr in 240 fs
# An error in a velocity grows into one in the position for about 1 / omega of a vibration. That is
# 50 units of time in H2 and 400 in silicon.
_VIBRATION_TIME = 100.0
_ROUNDED = 1e-5  # of a velocity: what the digits of a structure file leave open


@dataclass(frozen=True)
class MovingNuclei(Classical):
    """The vector of a `NuclearState`, for `inverse_masses` `(B or 1, atoms)`.

    `free` holds the projectors P, `(B or 1, atoms, 3, 3)`, if any atom is constrained.
    """

    inverse_masses: Tensor
    initial: Tensor
    free: Tensor | None = None
    name = NUCLEI

    def response(self, force: Tensor) -> Tensor:
        """The acceleration P F / M under a `force` `(B or 1, atoms, 3)`."""
        return self.inverse_masses[..., None] * self.allowed(force)

    def allowed(self, vectors: Tensor) -> Tensor:
        """P times `vectors` `(B or 1, atoms, 3)`."""
        return vectors if self.free is None else (self.free @ vectors[..., None])[..., 0]

    def sum_rule(self, charges: Tensor, kick: Tensor) -> Tensor:
        """The ions' oscillator strength `(B or 1,)`, the sum of Z^2 / M along a `kick`."""
        impulse = charges[:, None] * kick[:, None]
        return (impulse * self.response(impulse)).sum((1, 2)) / kick.square().sum(1)

    def apply(self, system: BoundHamiltonian, y: Tensor) -> BoundHamiltonian:
        return system.at(NuclearState.of({NUCLEI: y}).positions)

    def slope(self, system: BoundHamiltonian, t: Tensor, state: Factors, rate: Factors) -> Tensor:
        density, velocities = system.density(state), NuclearState.of(state.classical).velocities
        force = forces(system, t, density)
        return self.increment(system, t, density, t.new_ones(1), rate, velocities, force)

    def increment(
        self,
        system: BoundHamiltonian,
        t: Tensor,
        density: Density,
        h: Tensor,
        change: Factors,
        velocities: Tensor,
        force: Tensor,
    ) -> Tensor:
        """`h` times the slope, for a known `force`. `change` is the same for the factors."""
        context, inverse = system.context(t, density), self.inverse_masses[..., None]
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
        return NuclearState(h * velocities, h * self.response(force), work).vector()

    def norm(self, error: Tensor) -> Tensor:
        """The largest shift of any atom in bohr, with its velocity's, and the work per atom.

        An atom that moves by a bohr changes rho about it by order one.
        """
        positions, velocities, work = NuclearState.of({NUCLEI: error})
        each = (positions.square() + (_VIBRATION_TIME * velocities).square()).sum(-1)
        return (each.amax(-1) + (work / each.shape[-1]).square()).sqrt()

    def kicked(
        self, before: BoundHamiltonian, after: BoundHamiltonian, t: Tensor, state: Factors
    ) -> Tensor:
        """A step in A gives each ion the momentum -Z times that step, and does work."""
        assert before.vector_potential is not None
        assert after.vector_potential is not None
        step = after.vector_potential.offset - before.vector_potential.offset
        impulse = -ions_of(after, "a kick")[0][:, None] * step[:, None]
        old = NuclearState.of(state.classical)
        new = old._replace(velocities=old.velocities + self.response(impulse))
        moving = state.replace(nuclei=new.vector())
        work = total_energy(after.placed(moving), t, moving)
        work = work - total_energy(before.placed(state), t, state)
        return new._replace(work=old.work + work).vector()

    def started(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
        """The work done counts from zero, and the velocities obey the constraints."""
        own = NuclearState.of(state.classical)
        velocities = self.allowed(own.velocities)
        speeds = own.velocities.norm(dim=-1)
        lost = (velocities - own.velocities).norm(dim=-1) > _SAME_VELOCITY + _ROUNDED * speeds
        if lost.any():
            atom = int(lost.any(0).nonzero()[0])
            warnings.warn(
                f"Atom {atom + 1} (counted from 1) has a velocity that its constraint forbids, and "
                "that part of it is set to zero. Give velocities along the free directions, or "
                "remove the constraint. An infinite mass keeps any velocity.",
                InputWarning,
                stacklevel=2,
            )
        work = own.work - work_done(system, t, state)
        return own._replace(velocities=velocities, work=work).vector()

    def energy(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
        return self.kinetic_energy(state) + _in_fields(system, t, state)

    def kinetic_energy(self, state: Factors) -> Tensor:
        """The sum of M v^2 / 2 over the finite masses, `(B,)`."""
        squares = NuclearState.of(state.classical).velocities.square().sum(-1)
        return torch.where(self.inverse_masses > 0, squares / self.inverse_masses, 0).sum(-1) / 2

    def keeps(self, operation: Operation, space: Space, state: Factors) -> bool:
        """Whether it maps the masses on each other, and turns the velocities and constraints."""
        masses, sites = self.inverse_masses.numpy(force=True), operation.sites
        velocities = NuclearState.of(state.classical).velocities.numpy(force=True)
        rotation = operation.cartesian(space.plane_waves("Symmetry"))
        if self.free is not None:
            free = self.free.numpy(force=True)
            if np.abs(free[:, sites] - rotation @ free @ rotation.T).max() > _SAME_DIRECTION:
                return False
        same = np.allclose(masses[:, sites], masses, rtol=1e-12, atol=0)
        turned = velocities @ rotation.T
        return same and np.abs(velocities[:, sites] - turned).max() <= _SAME_VELOCITY

    def fingerprint(self) -> list[Tensor]:
        return [self.inverse_masses] + ([] if self.free is None else [self.free])


def moving_nuclei(system: BoundHamiltonian) -> MovingNuclei | None:
    return cast(MovingNuclei | None, system.classical.get(NUCLEI))


def ions_of(system: BoundHamiltonian, needed_for: str) -> tuple[Tensor, Tensor]:
    """The charges `(atoms,)` and the positions `(B or 1, atoms, 3)`."""
    for term in system.terms:
        if (charges := term.charges) is not None:
            return charges
    raise ValueError(f"Only a Hamiltonian made by from_atoms has ions, for {needed_for}.")


def in_box(system: BoundHamiltonian, positions: Tensor) -> Tensor:
    """The images of the ions' `positions` that a molecule's position operator sees."""
    if system.centres is None or (grid := system.space.cell_grid) is None:
        return positions
    centres = system.centres[:, None]
    return centres + grid.cell.wrapped(positions - centres)


def forces(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """-dE/dR at fixed rho, plus Z E(t) from the uniform fields, float64 `(B, atoms, 3)`.

    Plane waves do not move with the atoms, so these are the forces of Ehrenfest dynamics, and
    those of Hellmann and Feynman in a thermal state.
    """
    context = system.context(t, density)
    force = _from_fields(system, context)
    force = sum((x for term in system.terms if (x := term.forces(context)) is not None), force)
    reduction = system.space.reduction
    return system.space.across.broadcast(reduction.symmetric_forces(force) if reduction else force)


def total_energy(
    system: BoundHamiltonian, t: Tensor, state: Factors, density: Density | None = None
) -> Tensor:
    """That of every term and classical variable, `(B,)`. `system` is placed at `state`."""
    zero = state.phi.real.new_zeros(len(state.phi))
    energy = sum(system.energies(t, density or system.density(state)).values(), zero)
    return sum((x.energy(system, t, state).to(zero) for x in system.classical.values()), energy)


def work_done(system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
    """The work from outside since the start of the run, float64 `(B,)`."""
    context = system.context(t, system.density(state))
    work = NuclearState.of(state.classical).work + _in_fields(system, t, state)
    return sum((term.energy(context) for term in _drives(system)), work)


def at_state(system: BoundHamiltonian, state: Factors) -> BoundHamiltonian:
    """`system` with its ions where `state` has them, if it comes from a run in which they moved."""
    if NUCLEI not in state.classical:
        return system
    given = ions_of(system, "a state whose nuclei have moved")[1]
    positions = NuclearState.of(state.classical).positions
    if positions.shape[1] != given.shape[1]:
        raise ValueError(
            f"The state has {positions.shape[1]} nuclei, and this Hamiltonian has "
            f"{given.shape[1]}. Build the state for this Hamiltonian."
        )
    return system.at(collapse(positions))


def reconciled(system: BoundHamiltonian, state: Factors) -> tuple[BoundHamiltonian, Factors]:
    """`system` at the nuclei of `state`, or `state` without them if they are to stand still."""
    moved = at_state(system, state)
    if moved is system or NUCLEI in system.classical:
        return moved, state
    if (ions_of(moved, NUCLEI)[1] - ions_of(system, NUCLEI)[1]).abs().max() > _SAME_PLACE:
        raise ValueError(
            "The state's nuclei have moved away from those of this Hamiltonian. Add "
            "Nuclei() to go on, or hold them with from_atoms(..., positions=state.positions)."
        )
    return system, state.without(NUCLEI)


def _drives(system: BoundHamiltonian) -> list[BoundTerm]:
    """The terms that read the time. For a mean field among them, U is its energy."""
    return [x for x in system.terms if not x.static and (x.envelopes or not x.nonlinear)]


def _in_fields(system: BoundHamiltonian, t: Tensor, state: Factors) -> Tensor:
    """The energy `(B,)` of the ions in the fields that have the length gauge."""
    force = _from_fields(replace(system, vector_potential=None), Context(t, system.density(state)))
    return -(force * in_box(system, NuclearState.of(state.classical).positions)).sum((1, 2))


def _from_fields(system: BoundHamiltonian, context: Context) -> Tensor:
    """Z E(t), `(B or 1, atoms, 3)`."""
    charges = ions_of(system, "forces to act on")[0]
    fields = [x for term in system.terms if (x := term.electric_field(context)) is not None]
    fields += [-system.vector_potential.rate(context.t)] if system.vector_potential else []
    return charges[:, None] * sum(fields, torch.zeros_like(charges[:1]).expand(1, 3))[:, None]
