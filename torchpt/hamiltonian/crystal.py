"""The inputs of `Hamiltonian.from_atoms`, checked and turned into a basis and its terms."""

import math
import warnings
from typing import Any

import numpy as np

from torchpt.atoms.free_atom import free_atom
from torchpt.atoms.ions import Ions
from torchpt.atoms.symmetry import symmetric_grid
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.kernels import Coulomb
from torchpt.basis.plane_waves import PlaneWaves, least_grid
from torchpt.core import inputs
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
_MOST_WAVES = 1 << 28  # over all k-points


def kohn_sham_terms(ions: Ions, functional: Functional) -> list[Term]:
    ionic = [LocalPseudopotential(ions), NonlocalPseudopotential(ions)]
    exact = [HybridExchange(functional.exact)] if functional.exact else []
    electronic = [Hartree(Coulomb()), ExchangeCorrelation(functional, ions), *exact]
    return [Kinetic(), *ionic, *electronic, Ewald(ions)]


def plane_waves(
    ions: Ions, cutoff: Any, mesh: tuple[int, ...], kshift: Any, fft: Any, spins: int
) -> PlaneWaves:
    """The basis for a k-point `mesh`, which is empty for one k-point without a block axis."""
    if inputs.as_real("cutoff", cutoff).numel() > 1:
        raise ValueError(
            "cutoff sets the basis, so it is one number. Build a Hamiltonian for each."
        )
    cutoff, structure = inputs.positive_number("cutoff", cutoff), ions.structure
    shift = inputs.as_real("kshift", kshift).detach().cpu().numpy()
    if shift.shape not in ((), (3,)):
        raise ValueError(f"kshift is {kshift!r}. Give one number or three, in steps of the mesh.")
    least = least_grid(structure.cell, cutoff)
    shape = least if fft is None else three_counts("fft", fft)
    points = max(math.prod(least), math.prod(shape))
    if points > _MOST_POINTS or math.prod(least) // 16 * math.prod(mesh) > _MOST_WAVES:
        raise ValueError(
            f"A grid of {max(least, shape)} with {math.prod(mesh)} k-points does not fit in "
            f"memory. Check that cutoff={cutoff:g} is in hartree and the cell in angstrom."
        )
    warn_of_cutoff(ions, cutoff)
    shape = symmetric_grid(structure, least) if fft is None else shape
    kpoints = structure.cell.mesh(mesh or (1, 1, 1), shift)
    centre = None if kpoints.any() else structure.molecule_centre()
    return PlaneWaves(CellGrid(structure.cell, tuple(shape), cutoff, centre), kpoints, spins)


def three_counts(name: str, value: Any) -> tuple[int, ...]:
    """One positive whole number for each axis, given three or one for all."""
    counts = inputs.as_real(name, value).detach().cpu().numpy()
    if counts.shape not in ((), (3,)) or (counts < 1).any() or (counts % 1).any():
        raise ValueError(f"{name} is {value!r}. Give three positive whole numbers, or one for all.")
    return tuple(int(n) for n in np.broadcast_to(counts, 3))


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
