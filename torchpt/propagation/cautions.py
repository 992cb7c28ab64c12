"""Warnings about a run: unused velocities, atoms at the walls, odd states and a small basis."""

import math
import warnings
from dataclasses import replace

import torch

from torchpt.analysis.leakage import LEAKAGE
from torchpt.atoms.structure import VACUUM
from torchpt.basis.operator import Operator
from torchpt.core.algebra import trace
from torchpt.core.batch import per_member
from torchpt.core.errors import AccuracyWarning, InputWarning
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.core.probes import irregular_times
from torchpt.core.state import State
from torchpt.equilibrium.thermal import ThermalState
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.relaxation import Relaxation
from torchpt.propagation.job import Job
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.solvers import small
from torchpt.solvers.dense import eigvalsh

_FULL = 1.01  # an occupation that no error of the steps explains
_INVERTED = 0.02  # of the way from the least energy that its occupations allow to the most
_EARLY, _SAMPLES = 1e-4, 64  # the share of the peak of A that matters, and the times that find it
_LEAKY = 3e-5  # hartree per electron. The current is off by 20 to 600 times the leakage.
_NEARER = 0.1  # bohr, by which an atom must have come closer to a wall than it started


def warn_of_velocities(hamiltonian: Hamiltonian, job: Job) -> None:
    """Warn if the atoms carry velocities, and nothing moves them."""
    ions = hamiltonian._ions
    if ions and NUCLEI not in job.problem.system.classical and ions.structure.velocities.any():
        warnings.warn(
            "The velocities of the atoms are ignored, and they stand still. Add tp.Nuclei() to "
            "move them, or clear them with atoms.set_momenta(None).",
            InputWarning,
            stacklevel=4,
        )


@torch.no_grad()
def warn_of_inversion(hamiltonian: Hamiltonian, job: Job) -> None:
    """Warn if the state of a `Relaxation` is far from filling the levels from below."""
    system = job.problem.system
    if system.relaxation is None or (filling := system.relaxation.occupations) is None:
        return
    state = next(x.state for x in hamiltonian.terms if isinstance(x, Relaxation))
    if state is None or isinstance(state, ThermalState):
        return
    state = state.to(filling.device, system.dtype)
    density = system.density(system.space.factors(state, job.batch))
    matrices = system.since(-math.inf).bands(job.problem.time, density)
    levels = small.eigh(matrices)[0]
    least, most = (system.space.per_cell((x * filling).sum(2)) for x in (levels, levels.flip(2)))
    excess = density.mean(Operator(matrix=matrices)) - least
    rounding = 100 * torch.finfo(levels.dtype).eps * (least.abs() + most.abs())
    for member in (excess > _INVERTED * (most - least) + rounding).nonzero()[:1, 0].tolist():
        cause = (
            "the state of Relaxation does not fill the levels of H from below. Only its "
            "occupations are used, with the largest on the lowest level, so rho does not relax to "
            "that state. Give a thermal state, or pump with a Lindblad term."
        )
        warnings.warn(_of_member(job, member, cause), stacklevel=4)


@torch.no_grad()
def warn_of_early_pulse(state: State, job: Job) -> None:
    """Warn if a model's thermal state was solved without the A that a pulse has at the start."""
    system, start, t = job.problem.system.since(-math.inf), job.problem.state, job.problem.time
    potential = system.vector_potential
    if not (system.bloch and potential and isinstance(state, ThermalState)):
        return
    shift = potential(t).norm(dim=1)
    peak = potential(irregular_times(*job.problem.span, _SAMPLES, t.device)).norm(dim=-1)
    if not (early := shift > _EARLY * peak.nan_to_num(0).expand(_SAMPLES, -1).amax(0)).any():
        return
    levels = state.energies.expand(*job.batch, *system.space.blocks, -1)
    levels = system.space.keep(levels.reshape(len(start.phi), -1, levels.shape[-1]))

    def misfit(system: BoundHamiltonian) -> torch.Tensor:
        applied = Operator(matrix=system.bands(t, system.density(start)))(start.phi)
        return system.space.norm(applied - levels[..., None] * start.phi)

    dark = replace(system, vector_potential=replace(potential, pulses=()))
    early = early & (misfit(system) > 10 * misfit(dark))
    for member in early.nonzero()[:1, 0].tolist():
        cause = (
            f"the vector potential is {shift[member % len(shift)]:.2g} at the first time, and the "
            "thermal state was solved without it, so it acts as a kick. Start before the pulse, "
            "or use thermal_state(H + field, ..., time=the first time)."
        )
        warnings.warn(_of_member(job, member, cause), stacklevel=4)


@torch.no_grad()
def warn_of_overfilling(run: Run) -> None:
    """Warn if jumps have put more than one electron into a level."""
    job, space = run.job, run.job.problem.system.space
    if not job.problem.system.jumps:
        return
    sigma = run.records.latest["sigma"]
    sigma = sigma.nan_to_num(0, 0, 0) * per_member(run.stats.status == 0, sigma)
    if (space.max(trace(sigma).real) <= _FULL).all():
        return
    largest, member = space.max(eigvalsh(sigma)).max(0)
    if largest > _FULL:
        cause = (
            f"a level ends with the occupation {largest:.3g}, since a Lindblad term has no Pauli "
            "blocking. That is right for bosons. For electrons, use Hermitian jumps, or a basis "
            "of many-body states."
        )
        warnings.warn(_of_member(job, int(member), cause), stacklevel=5)


@torch.no_grad()
def warn_of_walls(job: Job, result: Result) -> None:
    """Warn if a molecule's position operator is used, and an atom has come near where it jumps."""
    system, start, end = job.problem.system, job.problem.state, result.final.positions
    if system.centres is None or system.space.cell_grid is None or end is None:
        return
    context = system.context(job.problem.time, system.density(start))
    names = [x for x in job.observer.probes.values() if isinstance(x, str)]
    in_field = any(term.electric_field(context) is not None for term in system.terms)
    if not (in_field or {"dipole", "total_dipole"} & set(names)):
        return
    first, cell = NuclearState.of(start.classical).positions[:, None], system.space.cell_grid.cell
    known = result._names.known.items()
    path = next((result.observables[k] for k, name in known if name == "positions"), end)
    moved = path.reshape(len(first), -1, *first.shape[2:]) - first
    places = cell.wrapped(first - system.centres[:, None, None]) + torch.cat([0 * first, moved], 1)
    room = (0.5 - cell.fractional(places).abs()) / places.new_tensor(cell.extent(1.0))
    near = (room < VACUUM / 2) & (room < room[:, :1] - _NEARER)
    for member, _, atom, _ in near.nonzero()[:1].tolist():
        cause = (
            f"atom {atom + 1} (counted from 1) has come within {VACUUM / 2:g} bohr of the wall of "
            "the box, where the position operator jumps. The dipole and a field in the length "
            "gauge are wrong once electrons reach it. Use more vacuum, or the velocity gauge and "
            "the current."
        )
        warnings.warn(_of_member(job, member, cause), stacklevel=5)


def warn_of_leakage(job: Job, result: Result) -> None:
    """Warn if so much has left a reduced basis that the current may be off by a percent."""
    if (basis := job.problem.system.space.reduced_basis) is None:
        return
    largest, member = result.stats[LEAKAGE].flatten().max(0)
    if largest > _LEAKY:
        cause = (
            f"{largest:.1e} hartree per electron leak out of the {basis.size} functions of the "
            "reduced basis, so the current may be off by a percent. Give a larger size, such as "
            f"{round(1.5 * basis.size)}. If that does not lower the leakage, raise the cut-off."
        )
        warnings.warn(_of_member(job, int(member), cause, AccuracyWarning), stacklevel=4)


def _of_member(
    job: Job, member: int, cause: str, kind: type[InputWarning | AccuracyWarning] = InputWarning
) -> Warning:
    """It names the member only if there are several."""
    return kind(cause, member, job.describe(member) if math.prod(job.batch) > 1 else "")
