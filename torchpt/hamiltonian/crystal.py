"""The inputs of `Hamiltonian.from_atoms`, checked and turned into a basis and its terms."""

import math
import warnings
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from torchpt.atoms.free_atom import free_atom
from torchpt.atoms.ions import Ions
from torchpt.atoms.structure import VACUUM, Structure, total_charge
from torchpt.atoms.symmetry import ROUNDING, rotations_lost_to_rounding, symmetric_grid
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.kernels import Coulomb
from torchpt.basis.plane_waves import PlaneWaves, least_grid, wave_count
from torchpt.basis.space import Space
from torchpt.core import inputs, memory
from torchpt.core.constants import BOHR
from torchpt.core.errors import InputWarning
from torchpt.hamiltonian.term import Term
from torchpt.hamiltonian.terms.exchange_correlation import ExchangeCorrelation
from torchpt.hamiltonian.terms.hartree import Hartree
from torchpt.hamiltonian.terms.hybrid_exchange import HybridExchange
from torchpt.hamiltonian.terms.ionic import Ewald, LocalPseudopotential
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.projectors import NonlocalPseudopotential
from torchpt.hamiltonian.xc.functional import Functional

_EV = 27.211386  # per hartree
# Errors in hartree per electron: of a cut-off that is far too low, a fair one and a converged one.
_CRUDE, _FAIR, _CONVERGED = 4e-2, 1e-3, 1e-4
_MOST_POINTS = 1 << 27  # one orbital on such a grid takes 2 GB
_MOST_WAVES = 1 << 32  # over all k-points, which take about a minute to count
_LARGEST_STAR = 48
_MESH_BYTES = 1000  # of a k-point's coordinates, and of its images while the stars are found
_WAVE_BYTES = 96  # four tables of three coordinates, while the basis is built
_POINT_BYTES = 64  # the modes of the grid, and the potentials on it


def kohn_sham_terms(ions: Ions, functional: Functional) -> list[Term]:
    ionic = [LocalPseudopotential(ions), NonlocalPseudopotential(ions)]
    exact = [HybridExchange(functional.exact, ions)] if functional.exact else []
    electronic = [Hartree(Coulomb()), ExchangeCorrelation(functional, ions), *exact]
    return [Kinetic(), *ionic, *electronic, Ewald(ions)]


def plane_waves(
    ions: Ions, cutoff: Any, mesh: tuple[int, ...], kshift: Any, fft: Any, spins: int, parts: int
) -> PlaneWaves:
    """The basis for a k-point `mesh`, which is empty for one k-point without a block axis.

    Only one of so many `parts` of the mesh needs to fit in memory.
    """
    if inputs.as_real("cutoff", cutoff).numel() > 1:
        raise ValueError(
            "cutoff sets the basis, so it is one number. Build a Hamiltonian for each."
        )
    cutoff, structure = inputs.positive_number("cutoff", cutoff), ions.structure
    shift = mesh_shift(kshift)
    least = least_grid(structure.cell, cutoff)
    shape = least if fft is None else three_counts("fft", fft)
    blocks = spins * math.ceil(math.prod(mesh) / parts)
    _check_size(ions, cutoff, max(least, shape, key=math.prod), math.prod(mesh), blocks)
    structure.check_positions(ions.given)
    warn_of_cutoff(ions, cutoff)
    shape = symmetric_grid(structure, least) if fft is None else shape
    kpoints = structure.cell.mesh(mesh or (1, 1, 1), shift)
    molecule = not kpoints.any() and ions.is_molecule
    if molecule and (vacuum := structure.middles(inputs.as_real("", ions.given))[1].min()) < VACUUM:
        warnings.warn(
            f"positions leave a molecule only {vacuum * BOHR:.2g} angstrom from its images, which "
            "spoils its dipole and the length gauge. Use a larger box.",
            InputWarning,
            stacklevel=3,
        )
    return PlaneWaves(CellGrid(structure.cell, tuple(shape), cutoff, molecule), kpoints, spins)


def most_parts(reduces: bool, processes: int = 1) -> int:
    """A bound on the mesh over what a process stores of it, where symmetry `reduces` it or not."""
    return processes * (_LARGEST_STAR if reduces else 1)


def _check_size(ions: Ions, cutoff: float, grid: tuple[int, ...], cells: int, blocks: int) -> None:
    """Refuse a crystal whose tables and one state do not fit even on so many `blocks`."""
    structure, points = ions.structure, math.prod(grid)
    if points > _MOST_POINTS or wave_count(structure.cell, cutoff) * cells > _MOST_WAVES:
        raise ValueError(
            f"A grid of {grid} with {cells} k-points does not fit in "
            f"memory. Check that cutoff={cutoff:g} is in hartree and the cell in angstrom."
        )
    waves = blocks * wave_count(structure.cell, cutoff)
    channels = (c for x in structure.symbols for c in ions.pseudopotentials[x].channels)
    projectors = sum(len(c.couplings) * (2 * c.angular_momentum + 1) for c in channels)
    vectors = len(structure.symbols) + projectors + sum(ions.charges) / 2
    memory.require(
        waves * (_WAVE_BYTES + 16 * vectors) + _POINT_BYTES * points + _MESH_BYTES * cells,
        inputs.CPU,
        f"A crystal of {len(structure.symbols):,} atoms, {cells:,} k-points and the grid {grid}",
        f"Use fewer of them, or a cut-off below {cutoff:g} hartree.",
    )


def unused(structure: Structure, mesh: tuple[int, ...], spin: str) -> Iterator[tuple[str, str]]:
    """What the atoms carry that a run with these arguments goes against, by the argument."""
    if spin == "restricted" and structure.moments.any():
        text = 'The atoms\' initial magnetic moments are ignored, since spin is "restricted".'
        yield "spin", f'{text} Give spin="polarized" for a magnetic state, or remove the moments.'
    vacuum = structure.middles(structure.positions)[1].reshape(-1, 3).min(0)
    for axis in np.flatnonzero(np.logical_not(structure.periodic)):
        name = f"Axis {axis + 1} of the atoms is not periodic"
        if vacuum[axis] < VACUUM:
            text = f"{name}, but only {vacuum[axis] * BOHR:.2g} angstrom part them from their"
            yield "cell", f"{text} images, and so it runs as if it were. Add vacuum along it."
        elif mesh and mesh[axis] > 1 and not structure.isolated:
            counts = [n if x else 1 for n, x in zip(mesh, structure.periodic, strict=True)]
            text = f"{name}, so its {mesh[axis]} k-points lie along the vacuum and only cost time."
            yield "kpoints", f"{text} Give one count for each axis, as in {counts}."


def warn_of_atoms(
    atoms: Any, structure: Structure, mesh: tuple[int, ...], spin: str, reduces: bool
) -> None:
    """Warn of what `from_atoms` ignores. A mesh that `reduces` gains from exact symmetry."""
    # ASE marks no axis as periodic unless it is told to, so that says nothing of a solid.
    texts = [
        x for key, x in unused(structure, mesh, spin) if key == "spin" or not structure.isolated
    ]
    frames = atoms if isinstance(atoms, list | tuple) else [atoms]
    for charge in [x for x in map(total_charge, frames) if x][:1]:
        texts.append(
            f"The atoms have the total charge {charge:+g}, which is ignored: H.electrons counts "
            f"the neutral cell. Give thermal_state H.electrons {'+-'[charge > 0]} {abs(charge):g}."
        )
    results = getattr(frames[0].calc, "results", {})
    if np.abs(results.get("magmoms", 0)).max() > 0.1 and not structure.moments.any():
        texts.append(
            "The magnetic moments that the atoms' calculator holds are ignored. To start from "
            'them, give them to atoms.set_initial_magnetic_moments, and use spin="polarized".'
        )
    for key in ("spin", "multiplicity"):
        if isinstance(value := frames[0].info.get(key), Real) and float(value) > 1:
            texts.append(
                f'The atoms\' info["{key}"] is ignored, since codes differ on what it counts. Give '
                'spin="polarized" and a magnetization, and remove it.'
            )
    single = structure.positions.ndim == 2
    if reduces and single and math.prod(mesh) > 1 and rotations_lost_to_rounding(structure):
        texts.append(
            f"The atoms are within {ROUNDING:g} angstrom of a structure with more symmetry, which "
            "needs fewer k-points. If their coordinates were rounded, call "
            f"ase.spacegroup.symmetrize.refine_symmetry(atoms, {ROUNDING:g}) first."
        )
    for text in texts:
        warnings.warn(text, InputWarning, stacklevel=3)


def warn_of_jump(terms: Iterable[Term], space: Space, positions: inputs.Values) -> None:
    """Warn if exchange is not truncated alike at all of the `positions` `(..., atoms, 3)`."""
    for term in terms:
        if isinstance(term, HybridExchange):
            points = inputs.as_real("positions", positions).numpy(force=True)
            term.warn_of_jump(space, points.reshape(-1, *points.shape[-2:]))


def three_counts(name: str, value: Any) -> tuple[int, ...]:
    """One positive whole number for each axis, given three or one for all."""
    counts = inputs.as_real(name, value).detach().cpu().numpy()
    if counts.shape not in ((), (3,)) or (counts < 1).any() or (counts % 1).any():
        raise ValueError(f"{name} is {value!r}. Give three positive whole numbers, or one for all.")
    return tuple(int(n) for n in np.broadcast_to(counts, 3))


def mesh_shift(kshift: Any) -> np.ndarray:
    """A user's `kshift`, checked."""
    shift = inputs.as_real("kshift", kshift).detach().cpu().numpy()
    if shift.shape not in ((), (3,)):
        raise ValueError(f"kshift is {kshift!r}. Give one number or three, in steps of the mesh.")
    return shift


def warn_of_cutoff(ions: Ions, cutoff: float) -> None:
    atoms = {element: free_atom(pseudo) for element, pseudo in ions.pseudopotentials.items()}
    element = max(atoms, key=lambda element: atoms[element].cutoff_for(_CRUDE))
    fair = max(atom.cutoff_for(_FAIR) for atom in atoms.values())
    converged = max(atom.cutoff_for(_CONVERGED) for atom in atoms.values())
    if cutoff < atoms[element].cutoff_for(_CRUDE):
        warnings.warn(
            f"cutoff={cutoff:g} hartree is far too low for the pseudopotential of {element}. Use "
            f"about {math.ceil(fair)}, or a softer pseudopotential.",
            InputWarning,
            stacklevel=4,
        )
    elif cutoff >= max(100, min(2.5 * converged, converged + 140)):
        warnings.warn(
            f"cutoff={cutoff:g} is in hartree, and these pseudopotentials need no more than about "
            f"{math.ceil(converged)}. If you meant eV, give cutoff={cutoff / _EV:.3g}.",
            InputWarning,
            stacklevel=4,
        )
