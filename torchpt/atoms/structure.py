"""The nuclei of a crystal, read from ASE's `Atoms` and checked."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.constraints import free_directions, unserved_constraints
from torchpt.atoms.extra import require
from torchpt.atoms.neighbours import close_pairs, separation, widest_gaps
from torchpt.basis.cell import Cell
from torchpt.core import inputs
from torchpt.core.constants import BOHR, HARTREE

DALTON = 1822.888486209  # In electron masses (CODATA 2018).
ASE_VELOCITY = (HARTREE * DALTON) ** -0.5
"""ASE's unit, the square root of an eV per dalton, in atomic units."""
_CLOSEST = 0.5  # bohr; the shortest bond, that of H2, is 1.4
VACUUM = 5.0
"""The bohr that part a molecule or a sheet from its images, which is more than any bond."""


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms in a cell, or a batch of their geometries.

    Attributes:
        positions: Cartesian bohr, `(*batch, atoms, 3)`.
        moments: The magnetic moments `(*batch, atoms)` that a ground state starts from.
        periodic: The axes that are marked periodic. The computation is periodic along all.
        masses, velocities: In atomic units, `(*batch, atoms)` and `(*batch, atoms, 3)`.
        free: The projector `(*batch, atoms, 3, 3)` on the directions in which each atom may move.
        unserved: The names of ASE's constraints that `free` cannot express.
    """

    cell: Cell
    symbols: tuple[str, ...]
    positions: Tensor
    moments: Tensor
    periodic: tuple[bool, ...]
    masses: Tensor
    velocities: Tensor
    free: Tensor
    unserved: tuple[str, ...]

    @classmethod
    def of(cls, atoms: Any) -> "Structure":
        """From one `ase.Atoms`, or from a list of them, which gives one batch axis."""
        kind = require("ase").Atoms
        frames = list(atoms) if isinstance(atoms, list | tuple) else [atoms]
        if not frames or not all(isinstance(frame, kind) for frame in frames):
            raise ValueError(
                f"atoms is {atoms!r}. Give an ase.Atoms or a list of them, such as "
                "ase.build.bulk('Si') or ase.io.read('crystal.cif')."
            )
        first = frames[0]
        for index, frame in enumerate(frames):
            _check_sites(frame)
            if frame.get_chemical_symbols() != first.get_chemical_symbols():
                raise ValueError(
                    f"Geometry {index} is {frame.symbols} and geometry 0 is {first.symbols}. A "
                    "batch has the same elements in the same order. Build a Hamiltonian for each."
                )
            if not np.allclose(frame.cell.array, first.cell.array, rtol=0, atol=1e-9):
                raise ValueError(
                    f"Geometry {index} has another cell than geometry 0. A batch shares one cell, "
                    "which fixes its plane waves. Build a Hamiltonian for each cell."
                )
        pick = 0 if isinstance(atoms, kind) else slice(None)
        positions = np.stack([frame.positions for frame in frames])[pick] / BOHR
        moments = np.stack([collinear_moments(frame) for frame in frames])[pick]
        masses = np.stack([frame.get_masses() for frame in frames])[pick]
        velocities = np.stack([frame.get_velocities() for frame in frames])[pick]
        return cls(
            Cell(first.cell.array / BOHR),
            tuple(first.get_chemical_symbols()),
            inputs.as_real("The atoms' positions", positions),
            inputs.as_real("The atoms' magnetic moments", moments),
            tuple(np.any([frame.pbc for frame in frames], axis=0).tolist()),
            inputs.as_tensor("The atoms' masses", masses * DALTON),
            inputs.as_tensor("The atoms' velocities", velocities * ASE_VELOCITY),
            torch.from_numpy(np.stack([free_directions(frame) for frame in frames])[pick]),
            tuple(dict.fromkeys(x for frame in frames for x in unserved_constraints(frame))),
        )

    @property
    def isolated(self) -> bool:
        """Whether no axis is marked periodic."""
        return not any(self.periodic)

    @property
    def elements(self) -> list[str]:
        """Each element once, in the order of appearance."""
        return list(dict.fromkeys(self.symbols))

    def sites(self, element: str) -> list[int]:
        """The atoms of one element."""
        return [index for index, symbol in enumerate(self.symbols) if symbol == element]

    def middles(self, positions: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The middle `(*batch, 3)` of each geometry, and the vacuum across each axis, in bohr.

        Atoms that have been wrapped into the cell count as one piece, about the first of them.
        """
        fractions = self.cell.fractional(positions.detach()).numpy(force=True)
        heights = 1 / self.cell.extent(1.0)
        low, high = fractions.min(-2), fractions.max(-2)
        plain = (1 - high + low) * heights
        widest, ends = widest_gaps(self.cell.vectors, fractions)
        joined = ends + (1 - widest / heights) / 2
        joined += np.rint(fractions[..., 0, :] - joined)
        whole = plain >= np.minimum(VACUUM, widest - 1e-9)
        middles = np.where(whole, (low + high) / 2, joined)
        return middles @ self.cell.vectors, np.where(whole, plain, widest)

    def check_positions(self, positions: inputs.Values) -> None:
        """Refuse `positions` that do not fit these atoms, or in which two of them overlap."""
        points, count = inputs.as_real("positions", positions), len(self.symbols)
        if points.shape[-2:] != (count, 3):
            raise ValueError(
                f"positions has shape {tuple(points.shape)}. Give Cartesian bohr as "
                f"(..., {count}, 3), one row per atom."
            )
        if len(self.cell.translations(_CLOSEST, inputs.CPU)) > 1:
            raise ValueError("The cell is so small that atoms overlap their images. Use angstrom.")
        geometries = self.cell.fractional(points.detach()).numpy(force=True).reshape(-1, count, 3)
        for member, fractions in enumerate(geometries):
            for i, j in close_pairs(self.cell.vectors, fractions, _CLOSEST).T:
                distance = separation(self.cell.vectors, fractions[i], fractions[j])
                raise ValueError(
                    f"Atoms {i} ({self.symbols[i]}) and {j} ({self.symbols[j]}) overlap"
                    f"{f' in geometry {member}' * (len(geometries) > 1)}: they, or their images, "
                    f"are {distance * BOHR:.2g} angstrom apart. Remove the duplicate, or check "
                    "that fractional coordinates were not given as Cartesian ones."
                )


def collinear_moments(atoms: Any) -> np.ndarray:
    """The initial magnetic moments as numbers. Vectors along one line give their signed lengths.

    Without spin-orbit coupling the direction of that line has no effect.
    """
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim == 1 or not moments.any():
        return moments.reshape(len(atoms), -1)[:, 0]
    lengths = np.linalg.norm(moments, axis=1)
    axis = moments[lengths.argmax()] / lengths.max()
    axis = axis * np.sign(axis[abs(axis).argmax()])
    if np.linalg.norm(np.cross(moments, axis), axis=1).max() > 1e-3 * lengths.max():
        raise ValueError(
            "The magnetic moments are vectors that lie along no one line, and spin is collinear. "
            "Give one number for each atom."
        )
    return (moments @ axis).round(10)


def total_charge(atoms: Any) -> float:
    """The sum of the initial charges, or else `info["charge"]`.

    Partial charges that nearly sum to a whole number are taken as rounded.
    """
    charges, stated = atoms.get_initial_charges(), atoms.info.get("charge")
    total = float(stated if isinstance(stated, Real) and not charges.any() else charges.sum())
    return (
        round(total) if abs(total - round(total)) < (0.02 if np.ptp(charges) else 1e-9) else total
    )


def neutral(atoms: Any) -> Any:
    """A copy of `atoms` with no charge."""
    atoms = atoms.copy()
    atoms.set_initial_charges(None)
    atoms.info.pop("charge", None)
    return atoms


def _check_sites(atoms: Any) -> None:
    if len(atoms) == 0:
        raise ValueError("There are no atoms. Give at least one.")
    vectors = atoms.cell.array
    if not np.isfinite(vectors).all() or not (
        abs(np.linalg.det(vectors)) > 1e-6 * atoms.cell.lengths().prod()
    ):
        raise ValueError(
            "The atoms have no cell of three independent vectors. Set atoms.cell, or put a "
            "molecule in a box with atoms.center(vacuum=4.0). For a sheet or a wire name its open "
            "axes, as in atoms.center(vacuum=4.0, axis=2)."
        )
    if not atoms.numbers.all():
        raise ValueError("An atom is the unknown element 'X'. Remove it, or give it an element.")
    # ASE keeps the occupancies of a CIF file in `info`, and those of a PDB file in `arrays`.
    shares = [x for site in atoms.info.get("occupancy", {}).values() for x in site.values()]
    shares += list(atoms.arrays.get("occupancy", ()))
    if any(share not in (".", "?") and abs(float(share) - 1) > 1e-3 for share in shares):
        raise ValueError(
            "Some sites have partial occupancies. Build an ordered supercell in which each site "
            "holds one atom, and delete atoms.info['occupancy']."
        )
