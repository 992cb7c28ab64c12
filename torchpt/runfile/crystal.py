"""The `[system]` of type `crystal`: atoms in a cell, written out or read from a file."""

import contextlib
import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, model_validator
from scipy.fft import next_fast_len

from torchpt.atoms import gth
from torchpt.atoms.extra import require
from torchpt.atoms.ions import Ions
from torchpt.atoms.library import choose_pseudopotentials
from torchpt.atoms.structure import BOHR, Structure
from torchpt.basis.plane_waves import least_grid
from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.hamiltonian.crystal import three_counts, warn_of_cutoff
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.xc.names import functional_named
from torchpt.runfile.arrays import Attachment
from torchpt.runfile.structures import read_structures
from torchpt.runfile.system_spec import MAX_ATOMS, FunctionalName, RealMatter, one_or_all
from torchpt.runfile.text import suggest
from torchpt.runfile.toml_table import PerAxis, build
from torchpt.runfile.values import FixedLength, FixedNumber, Number, Scope, Value, Whole, value_of

_SMALL_CELL = 1000.0  # cubic angstrom, below which one k-point is far from enough for a solid
_SAME_SITE = 1e-3  # angstrom, within which a translation counts as a symmetry
_COPY = re.compile(re.escape(tempfile.gettempdir()) + r"[/\\]torchpt-\w+[/\\]\d+[/\\]")
_NO_SLIPS: Any = {"action": "ignore", "category": InputWarning}  # `slips` has given them once

_Coordinate = Annotated[Value, value_of("coordinate")]
_CellEntry = Annotated[Value, value_of("coordinate", fixed=True)]


def _attachment(given: Any) -> Attachment:
    return Attachment.model_validate(given if isinstance(given, dict) else {"file": given})


def _pseudopotential(given: Any) -> str | Attachment:
    return given if isinstance(given, str) and gth.NAME.fullmatch(given) else _attachment(given)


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


class Crystal(RealMatter):
    file: Annotated[Attachment, PlainValidator(_attachment)] | None = None
    frame: Whole | None = None
    atoms: list[tuple[str, _Coordinate, _Coordinate, _Coordinate]] = Field([], max_length=MAX_ATOMS)
    coordinates: Literal["fractional", "cartesian"] | None = None
    cell: Annotated[list[_CellEntry], BeforeValidator(_cell_entries)] | None = None
    unit: Literal["angstrom", "bohr"] | None = None
    vacuum: FixedLength | None = None
    primitive: StrictBool = False
    moments: PerAxis[FixedNumber] | None = None
    cutoff: Annotated[Value, value_of("energy", fixed=True)]
    xc: FunctionalName = "lda"
    kpoints: PerAxis[Whole] | None = None
    kshift: PerAxis[FixedNumber] = Field([Value.parse(0, fixed=True)])
    fft: PerAxis[Whole] | None = None
    pseudopotentials: dict[str, Annotated[Any, PlainValidator(_pseudopotential)]] = Field({})
    spin: Literal["restricted", "polarized"] = "restricted"
    exchange_fraction: Number | None = None
    symmetry: StrictBool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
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
        if self.moments and self.spin != "polarized":
            raise ValueError('Magnetic moments need spin = "polarized". Add it.')
        return self

    def points(self, scope: Scope) -> int:
        waves = (2 * self._cutoff(scope)) ** 1.5 / (6 * math.pi**2) * self._volume(scope)
        mesh = three_counts("kpoints", one_or_all(self.kpoints or [1], scope))
        return math.ceil(waves) * math.prod(mesh)

    def filling(self, scope: Scope) -> dict[str, float]:
        with warnings.catch_warnings(**_NO_SLIPS):
            return {"electrons": math.fsum(self._ions(scope).charges)}

    def slips(self, scope: Scope) -> Iterator[tuple[str, str]]:
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            warn_of_cutoff(self._ions(scope), self._cutoff(scope))
        for text in (str(x.message) for x in caught if x.category is InputWarning):
            yield "cutoff" if text.startswith("cutoff") else "pseudopotentials", _as_named(text)
        atoms = self._geometries(scope)[0]
        if self.kpoints is None and atoms.pbc.any() and atoms.get_volume() < _SMALL_CELL:
            yield "kpoints", "A solid needs a mesh, such as kpoints = 4. Give 1 for Gamma alone."

    def build(self, scope: Scope) -> Hamiltonian:
        geometries, cutoff = self._geometries(scope), self._cutoff(scope)
        fft = one_or_all(self.fft, scope) if self.fft else None
        if self._moves(scope) and not fft:  # the grid must not follow the symmetry of a chunk
            least = least_grid(Structure.of(geometries[0]).cell, cutoff)
            fft = tuple(next_fast_len(count, real=True) for count in least)
        with self._choices(scope) as choices, warnings.catch_warnings(**_NO_SLIPS):
            return Hamiltonian.from_atoms(
                geometries if len(geometries) > 1 else geometries[0],
                cutoff,
                xc=self.xc,
                kpoints=one_or_all(self.kpoints, scope) if self.kpoints else None,
                kshift=one_or_all(self.kshift, scope),
                fft=fft,
                pseudopotentials=choices,
                spin=self.spin,
                exchange_fraction=build(self.exchange_fraction, scope),
                symmetry=self.symmetry,
            )

    def _moves(self, scope: Scope) -> bool:
        """Whether the sweep moves an atom."""
        return any(x.parameters & scope.swept for _, *position in self.atoms for x in position)

    def _cutoff(self, scope: Scope) -> float:
        return inputs.positive_number("cutoff", build(self.cutoff, scope))

    def _volume(self, scope: Scope) -> float:
        return self._geometries(scope, most=1)[0].get_volume() / BOHR**3

    def _ions(self, scope: Scope) -> Ions:
        structure = Structure.of(self._geometries(scope, most=1)[0])
        xc = functional_named(self.xc)
        with self._choices(scope) as choices:
            kind = xc.name, xc.gradient_corrected
            chosen = choose_pseudopotentials(structure.elements, choices, *kind)
        return Ions(structure, chosen, structure.positions)

    @contextlib.contextmanager
    def _choices(self, scope: Scope) -> Iterator[dict[str, str | Path]]:
        """The pseudopotentials, with their stored files laid out on this machine's disk."""
        choices: dict[str, str | Path] = {}
        with tempfile.TemporaryDirectory(prefix="torchpt-") as folder:
            for index, (element, choice) in enumerate(self.pseudopotentials.items()):
                if isinstance(choice, Attachment):
                    content, choice = scope.files[choice.file], choice.file.replace("\\", "/")
                    choice = Path(folder, str(index), Path(choice).name)
                    choice.parent.mkdir()
                    choice.write_bytes(content)
                choices[element.capitalize()] = choice
            try:
                yield choices
            except ValueError as error:
                raise ValueError(_as_named(str(error))) from error

    def _geometries(self, scope: Scope, most: int | None = None) -> list[Any]:
        """The `ase.Atoms` of each member up to `most`, or one if they all have the same."""
        scale = BOHR if self.unit == "bohr" else 1.0
        cell = None if self.cell is None else _cell(build(self.cell, scope), scale)
        geometries = [self._read(scope)] if self.file else self._written(scope, cell, scale, most)
        for atoms in geometries:
            if self.file and atoms.cell.rank == 3 and (self.cell or self.vacuum):
                raise ValueError(f"{self.file.file} has a cell. Remove the key cell or vacuum.")
            if cell is not None:
                atoms.set_cell(cell)
                atoms.pbc = True
            elif self.vacuum:
                atoms.center(inputs.positive_number("vacuum", build(self.vacuum, scope)) * BOHR)
            elif self.file and atoms.cell.rank < 3:
                raise ValueError(
                    f"{self.file.file} has no cell. Give cell and unit, or for a molecule, say, "
                    'vacuum = "4 angstrom".'
                )
        if self.primitive:
            geometries = [_primitive(atoms) for atoms in geometries]
        for atoms in geometries:
            if len(atoms) > MAX_ATOMS:
                raise ValueError(f"It has {len(atoms):,} atoms, and the limit is {MAX_ATOMS}.")
            if self.moments:
                if len(self.moments) not in (1, len(atoms)):
                    raise ValueError(
                        f"Give one of the moments, or one for each of {atoms.symbols}."
                    )
                moments = np.resize(build(self.moments, scope), len(atoms))
                atoms.set_initial_magnetic_moments(moments)
        return geometries

    def _read(self, scope: Scope) -> Any:
        assert self.file is not None
        frames = read_structures(scope.files[self.file.file], self.file.file)
        frame = len(frames) == 1 if self.frame is None else build(self.frame, scope)
        if not 1 <= frame <= len(frames):
            raise ValueError(
                f"{self.file.file} holds {len(frames)} structures. Give frame, from 1 to that, or "
                "sweep it."
            )
        return frames[frame - 1].copy()

    def _written(self, scope: Scope, cell: Any, scale: float, most: int | None) -> list[Any]:
        known = require("ase.data").chemical_symbols[1:]
        symbols = [symbol.capitalize() for symbol, *_ in self.atoms]
        for symbol in (symbol for symbol in symbols if symbol not in known):
            raise ValueError(f"Unknown element {symbol[:20]!r}. {suggest(symbol, known)}")
        entries = [scope.tensor(x) for _, *position in self.atoms for x in position]
        if (self.vacuum or self.primitive) and self._moves(scope):
            raise ValueError(
                "With vacuum or primitive the cell would follow the swept atoms. Give cell instead."
            )
        flat = inputs.as_real("atoms", torch.stack(torch.broadcast_tensors(*entries), -1))
        places = flat.reshape(-1, len(symbols), 3)[:most].numpy()
        places = places @ cell.array if self.coordinates == "fractional" else places * scale
        return [require("ase").Atoms(symbols, positions) for positions in places]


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


def _primitive(atoms: Any) -> Any:
    """The smallest cell of the same crystal, with its axes in space unchanged."""
    Structure.of(atoms)  # which refuses partial occupancies before they are dropped
    given = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    # spglib warns of a change in how it reports errors.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        found = require("spglib").standardize_cell(given, True, True, _SAME_SITE)
    if found is None or atoms.get_initial_magnetic_moments().any() or not atoms.pbc.all():
        raise ValueError(
            "primitive needs a periodic crystal with no overlapping atoms, and no magnetic moments "
            "in its file. Remove it."
        )
    return require("ase").Atoms(found[2], cell=found[0], scaled_positions=found[1], pbc=True)


def _as_named(message: str) -> str:
    """`message` with the copies of files under the names that they were given."""
    return _COPY.sub("", message)
