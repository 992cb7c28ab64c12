"""The keys of a `crystal` that place its atoms: written out or read from a file, then reduced."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, model_validator

from torchpt.atoms.extra import require
from torchpt.atoms.idealise import idealised
from torchpt.atoms.neighbours import close_pairs, separation
from torchpt.atoms.primitive import primitive
from torchpt.atoms.structure import Structure, collinear_moments
from torchpt.core import inputs
from torchpt.core.constants import BOHR
from torchpt.runfile import revisions
from torchpt.runfile.arrays import Attachment
from torchpt.runfile.structures.reader import read_structures
from torchpt.runfile.system_spec import MAX_ATOMS, RealMatter
from torchpt.runfile.text import suggest
from torchpt.runfile.toml_table import PerAxis, build
from torchpt.runfile.values import FixedLength, FixedNumber, Scope, Value, Whole, value_of

_UNMOVED = 1e-9  # angstrom; a smaller change costs no symmetry, and so is not made
_WORTH_SAYING = 1e-6  # angstrom, which changes no result
_SHORT_BOND = 0.55  # of the sum of two covalent radii. The bond in Cr2 has 0.6.

_Coordinate = Annotated[Value, value_of("coordinate")]
_CellEntry = Annotated[Value, value_of("coordinate", fixed=True)]


def attachment(given: Any) -> Attachment:
    return Attachment.model_validate(given if isinstance(given, dict) else {"file": given})


def _cell_entries(given: Any) -> list[Any]:
    rows = given if isinstance(given, list) else [given]
    if len(rows) == 3 and all(isinstance(row, list) and len(row) == 3 for row in rows):
        return [entry for row in rows for entry in row]
    if len(rows) not in (1, 3, 6) or any(isinstance(row, list) for row in rows):
        raise ValueError(
            "Give the three lattice vectors as rows, the edge of a cube, the three edges of a box, "
            "or three edges and three angles in degrees."
        )
    return rows


@dataclass
class Placed:
    """The atoms that a run gets.

    Attributes:
        geometries: The `ase.Atoms` of each member, or one if they all have the same.
        notes: A key and a sentence for each thing that was ignored or changed.
        kept: Which of the given atoms are left, if `primitive` removed any.
        mixed: The axes that `primitive` turned away from the given ones.
    """

    geometries: list[Any]
    notes: list[tuple[str, str]] = field(default_factory=list)
    kept: list[int] | None = None
    mixed: list[int] = field(default_factory=list)


class Geometry(RealMatter):
    file: Annotated[Attachment, PlainValidator(attachment)] | None = None
    frame: Whole | None = None
    atoms: list[tuple[str, _Coordinate, _Coordinate, _Coordinate]] = Field([], max_length=MAX_ATOMS)
    coordinates: Literal["fractional", "cartesian"] | None = None
    cell: Annotated[list[_CellEntry], BeforeValidator(_cell_entries)] | None = None
    unit: Literal["angstrom", "bohr"] | None = None
    vacuum: FixedLength | None = None
    primitive: StrictBool = False
    moments: PerAxis[FixedNumber] | None = None

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        if bool(self.file) == bool(self.atoms):
            raise ValueError(
                'Give either file = "..." with a CIF, POSCAR or XYZ file, or atoms as '
                '[["Si", 0, 0, 0], ...].'
            )
        if self.file and (self.coordinates or (self.unit and not self.cell)):
            raise ValueError("A file has its own coordinates and unit. Remove those keys.")
        if self.atoms and self.frame:
            raise ValueError("frame picks a structure from a file. Remove it.")
        if self.atoms and not (self.cell or (self.vacuum and self.coordinates != "fractional")):
            raise ValueError("The atoms have no cell. Give cell, or for a molecule vacuum.")
        if self.atoms and not self.coordinates:
            raise ValueError(
                'Say how the atoms are placed: coordinates = "fractional" or "cartesian".'
            )
        if (self.atoms or self.cell) and not self.unit:
            raise ValueError('Give unit = "angstrom" or "bohr", for the cell and the atoms.')
        if self.cell and self.vacuum:
            raise ValueError("Give either cell or vacuum.")
        return self

    def moves(self, scope: Scope) -> bool:
        """Whether the sweep moves an atom."""
        return any(x.parameters & scope.swept for _, *position in self.atoms for x in position)

    def placed(self, scope: Scope, most: int | None = None, *, idealise: bool = False) -> Placed:
        """The atoms of the members up to `most`. `idealise` restores a rounded symmetry."""
        scale = BOHR if self.unit == "bohr" else 1.0
        cell = None if self.cell is None else _cell(build(self.cell, scope), scale)
        placed = self._read(scope) if self.file else Placed(self._written(scope, cell, scale, most))
        for atoms in placed.geometries:
            self._enclose(atoms, cell, scope)
        count = len(placed.geometries[0])
        moments = np.array(build(self.moments, scope) if self.moments else [], dtype=float)
        early = len(moments) in (1, count) and scope.revision > 2  # so that `primitive` sees them
        for atoms in placed.geometries if early else ():
            _set_moments(atoms, moments)
        if self.primitive:
            _reduce(placed, scope.revision)
        for atoms in placed.geometries:
            if len(atoms) > MAX_ATOMS:
                raise ValueError(f"It has {len(atoms):,} atoms, and the limit is {MAX_ATOMS}.")
            if len(moments) and not early:
                if len(moments) not in (1, len(atoms)):
                    raise ValueError(
                        f"Give one of the moments, or one for each of the {count} atoms that are "
                        "given."
                    )
                _set_moments(atoms, moments)
        if idealise and scope.revision > 2 and not self.moves(scope):
            self._idealise(placed)
        return placed

    def slips_of_bonds(self, atoms: Any) -> Iterator[str]:
        """Atoms of a file that are far too close, as a wrong element or setting leaves them."""
        radii, lattice = require("ase.data").covalent_radii[atoms.numbers], atoms.cell.array
        fractions = atoms.get_scaled_positions()
        pairs = close_pairs(lattice, fractions, 2 * _SHORT_BOND * radii.max())
        lengths = separation(lattice, *fractions[pairs])
        for pair in np.flatnonzero(lengths < _SHORT_BOND * radii[pairs].sum(0))[: bool(self.file)]:
            names = " and ".join(f"{atom + 1} ({atoms.symbols[atom]})" for atom in pairs[:, pair])
            yield (
                f"Atoms {names} are only {lengths[pair]:.2g} angstrom apart. Check the file's "
                "elements, unit and space group."
            )

    def slips_of_counts(self, scope: Scope, keys: Sequence[str]) -> Iterator[str]:
        """Those `keys` of the state that count electrons, if `primitive` has removed atoms."""
        if keys and (kept := self.placed(scope, most=1).kept):
            names = " and ".join(keys)
            yield f"{names} must be that of the primitive cell, with its {len(kept)} atoms."

    def slips_of_motion(self, scope: Scope, moving: bool, numbered: bool) -> Iterator[str]:
        """Velocities with nuclei that are not `moving`, and `numbered` atoms that were removed."""
        placed = self.placed(scope, most=1)
        if self.file and not moving and placed.geometries[0].get_velocities().any():
            yield (
                f"The velocities in {self.file.file} are ignored, and the atoms stand still. Add a "
                'term with type = "nuclei" to move them.'
            )
        if numbered and placed.kept:
            yield (
                "Numbers in the nuclei term count the atoms that primitive leaves, which are the "
                f"given atoms {', '.join(str(atom + 1) for atom in placed.kept)}."
            )

    def _read(self, scope: Scope) -> Placed:
        assert self.file is not None
        name = self.file.file
        frames = read_structures(scope.files[name], name)
        frame = len(frames) == 1 if self.frame is None else build(self.frame, scope)
        if not 1 <= frame <= len(frames):
            raise ValueError(
                f"{name} holds {len(frames)} structures. Give frame, from 1 to that, or sweep it."
            )
        reading = frames[frame - 1]
        atoms, notes = reading.atoms, reading.notes
        if scope.revision <= 2:
            atoms, notes = revisions.earlier_atoms(reading, name)
        atoms = atoms.copy()
        if self.moments or not self.has_spin():
            if not self.moments and atoms.get_initial_magnetic_moments().any():
                notes = [*notes, 'Its magnetic moments are ignored, since spin is "restricted".']
            atoms.set_initial_magnetic_moments(None)
        try:
            _set_moments(atoms, collinear_moments(atoms))
        except ValueError:
            raise ValueError(
                f"{name} has magnetic moments that lie along no one line, and spin is collinear. "
                'Give moments, or spin = "restricted" to run without them.'
            ) from None
        return Placed([atoms], [("file", f"{name}: {note}") for note in notes])

    def has_spin(self) -> bool:
        """Whether the moments of a file may be used."""
        return True

    def _written(self, scope: Scope, cell: Any, scale: float, most: int | None) -> list[Any]:
        known = require("ase.data").chemical_symbols[1:]
        symbols = [symbol.capitalize() for symbol, *_ in self.atoms]
        for symbol in (symbol for symbol in symbols if symbol not in known):
            raise ValueError(f"Unknown element {symbol[:20]!r}. {suggest(symbol, known)}")
        entries = [scope.tensor(x) for _, *position in self.atoms for x in position]
        if (self.vacuum or self.primitive) and self.moves(scope):
            raise ValueError(
                "With vacuum or primitive the cell would follow the swept atoms. Give cell instead."
            )
        flat = inputs.as_real("atoms", torch.stack(torch.broadcast_tensors(*entries), -1))
        places = flat.reshape(-1, len(symbols), 3)[:most].numpy()
        places = places @ cell.array if self.coordinates == "fractional" else places * scale
        return [require("ase").Atoms(symbols, positions) for positions in places]

    def _enclose(self, atoms: Any, cell: Any, scope: Scope) -> None:
        """Give the atoms the keys `cell` or `vacuum`, which leave a file's lattice as it is."""
        name, own = self.file and self.file.file, atoms.cell.array.any(1)
        periodic = atoms.pbc & own
        if (cell is not None and own.all()) or (self.vacuum and periodic.all()):
            raise ValueError(f"{name} has a cell. Remove the key cell or vacuum.")
        if cell is not None:
            if scope.revision > 2 and abs(cell.array - atoms.cell.array)[own].max(initial=0) > 1e-3:
                raise ValueError(
                    f"cell goes against the lattice vectors in {name}. Give vacuum in its place."
                )
            atoms.set_cell(cell)
            atoms.pbc = periodic if periodic.any() and scope.revision > 2 else True
        elif self.vacuum:
            if scope.revision <= 2 and periodic.any():
                raise ValueError(revisions.MISREAD.format(name))
            vacuum = inputs.positive_number("vacuum", build(self.vacuum, scope)) * BOHR
            _add_vacuum(atoms, periodic, vacuum)
        elif not own.all():
            lack = "has no cell" if not own.any() else "is a sheet or a wire, with no third vector"
            remedy = "Give" if own.any() else "Give cell and unit, or for a molecule"
            raise ValueError(f'{name} {lack}. {remedy}, say, vacuum = "4 angstrom".')

    def _idealise(self, placed: Placed) -> None:
        (atoms,) = placed.geometries
        ideal = idealised(atoms)
        changes = np.vstack(
            [ideal.positions - atoms.positions, ideal.cell.array - atoms.cell.array]
        )
        if (most := np.linalg.norm(changes, axis=1).max()) > _UNMOVED:
            placed.geometries = [ideal]
        if most > _WORTH_SAYING:
            text = (
                f"The atoms and the cell are moved by up to {most:.0e} angstrom, to restore the "
                "symmetry that rounding took. symmetry = false keeps them as they are."
            )
            placed.notes.append(("file" if self.file else "atoms", text))


def _set_moments(atoms: Any, moments: np.ndarray) -> None:
    atoms.set_initial_magnetic_moments(None)  # which may have been vectors
    atoms.set_initial_magnetic_moments(np.resize(moments, len(atoms)))


def _add_vacuum(atoms: Any, periodic: np.ndarray, vacuum: float) -> None:
    """Leave `vacuum` angstrom on each side of the atoms, along the axes that are not periodic."""
    if (boxed := ~periodic & atoms.cell.array.any(1)).any():  # and perhaps wrapped into that box
        atoms.cell = atoms.cell.complete()
        middle = Structure.of(atoms).middles(torch.from_numpy(atoms.positions / BOHR))[0] * BOHR
        atoms.wrap(pbc=boxed, center=atoms.cell.scaled_positions(middle))
    atoms.center(vacuum, axis=np.flatnonzero(~periodic).tolist())
    atoms.pbc = periodic


def _reduce(placed: Placed, revision: int) -> None:
    (atoms,) = placed.geometries
    Structure.of(atoms)  # which refuses what spglib cannot take
    if not atoms.pbc.any():
        raise ValueError("primitive needs a periodic crystal, and this is a molecule. Remove it.")
    if revision <= 2:
        placed.geometries = [earlier := revisions.earlier_primitive(atoms)]
        turned = np.cross(earlier.cell.array, atoms.cell.array)
        placed.mixed = np.flatnonzero(abs(turned).max(1) > 1e-6).tolist()
        return
    found = primitive(atoms, MAX_ATOMS)
    placed.geometries, placed.mixed = [found.atoms], found.mixed
    placed.kept = found.kept if len(found.kept) < len(atoms) else None


def _cell(entries: tuple[float, ...], scale: float) -> Any:
    """ASE's `Cell`, in angstrom, from any of the forms that `_cell_entries` allows."""
    values = np.array(entries * 3 if len(entries) == 1 else entries)
    try:
        cell = require("ase.cell").Cell.new(values.reshape(3, 3) if len(values) == 9 else values)
        valid = cell.volume > 1e-6 * cell.lengths().prod()
    except AssertionError:  # of angles that no three vectors have
        valid = False
    if not valid or (len(values) < 9 and values.min() <= 0):
        raise ValueError(f"cell = {list(entries)} is not three independent vectors. Correct it.")
    cell.array *= scale
    return cell
