"""Plain and extended XYZ files, through ASE."""

import io
import re
from functools import partial
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.structure import neutral
from torchpt.runfile.structures import xyz_comment
from torchpt.runfile.structures.reading import (
    Reading,
    UnclearError,
    Unread,
    check_count,
    element_of,
    is_species,
    set_isotopes,
)
from torchpt.runfile.text import NUMBER

_COLUMNS = re.compile(r"(?i)\bproperties\s*=\s*[\"']?([^\s\"']+)")
# Columns that a run uses, and those that only describe the atoms or hold another code's results.
_USED = {"numbers", "positions", "masses", "momenta", "initial_magmoms", "initial_charges"}
_SILENT = re.compile(r"(?i).*(force|energ|stress|virial|label|name|tag|kind|type|occupancy).*|id")


def read_xyz(text: str) -> list[Unread]:
    lines, start, frames = text.strip().split("\n"), 0, list[Unread]()
    while start < len(lines):
        check_count(count := int(lines[start]))
        stop = start + 2 + count
        if stop > len(lines):
            raise UnclearError(
                f"It ends before the {count} atoms of line {start + 1}. Complete it."
            )
        while stop < len(lines) and not lines[stop].strip().isdigit():
            stop += 1
        frames.append(partial(_frame, lines[start + 1], lines[start + 2 : stop], count))
        start = stop
    return frames


def _frame(comment: str, rows: list[str], count: int) -> Reading:
    xyz_comment.check_unit(comment)
    table, vectors, notes = _sorted_rows(rows, count)
    header = xyz_comment.for_ase(comment)
    columns = _COLUMNS.search(header)
    if not columns and any(len(row) > 4 for row in table):
        notes.append("What follows an atom's position is ignored. Name it in Properties=.")
        table = [row[:4] for row in table]
    labels, species = [], []
    if (column := _column_of_species(columns[1]) if columns else 0) is not None:
        species = list(map(_species, labels := [row[column] for row in table]))
        for row, name in zip(table, species, strict=True):
            row[column] = element_of(name)
    frame = io.StringIO("\n".join([str(len(table)), header, *map(" ".join, table), ""]))
    atoms = require("ase.io").read(frame, format="extxyz")
    for axis, vector in vectors.items():
        atoms.cell[axis], atoms.pbc[axis] = vector, True
    atoms.info.pop("charge", None)
    earlier = neutral(atoms)
    earlier.set_constraint()
    set_isotopes(atoms, species)
    notes += _use_columns(atoms) + _doubts(labels, atoms, comment)
    return Reading(atoms, notes + xyz_comment.apply(comment, atoms), earlier)


def _sorted_rows(
    rows: list[str], count: int
) -> tuple[list[list[str]], dict[int, list[float]], list[str]]:
    """The atoms' rows, any lattice vectors among them (VEC1 or Tv) by axis, and a note."""
    table, vectors, notes = [], dict[int, list[float]](), list[str]()
    for index, row in enumerate(map(str.split, rows)):
        if row and (vector := re.fullmatch(r"(?i)VEC([123])|Tv", row[0])):
            vectors[int(vector[1] or len(vectors) + 1) - 1] = list(map(float, row[1:4]))
        elif index < count:
            table.append(row)
        elif row and not notes:
            if re.match(rf"[A-Za-z]{{0,2}}\d*( {NUMBER}){{3}}( |$)", " ".join(row)):
                raise UnclearError(
                    f"It has more atoms than the {count} that it says. Correct that."
                )
            notes.append("The lines after the atoms are ignored.")
    return table, vectors, notes


def _doubts(labels: list[str], atoms: Any, comment: str) -> list[str]:
    """Where the `labels` may be a force field's types or a protein's names, and no elements."""
    if any(label.isdigit() for label in labels):
        usual = require("ase.data").atomic_masses[atoms.numbers]
        if "Atoms. Timestep" in comment or (abs(np.log(atoms.get_masses() / usual)) > 1.2).any():
            raise UnclearError("Its atoms are numbered types. Write their chemical symbols.")
        if "He" in atoms.symbols:
            return ["Its numbers are read as atomic numbers, so 2 is helium."]
    names = [x for x in labels if re.fullmatch(r"[CHNOS][ADEGO]\d*", x)]
    if names and {"C", "H"} & set(atoms.symbols):
        return [f"The atom {names[0]} is read as the element {_species(names[0])}."]
    if charged := [x for x in labels if x[-1] in "+-"]:
        return [f"The charge in {charged[0]} is ignored. Give the total as charge= in the comment."]
    return []


def _column_of_species(properties: str) -> int | None:
    fields, column = properties.split(":"), 0
    for name, width in zip(fields[::3], fields[2::3], strict=True):
        if name == "species":
            return column
        column += int(width)
    return None


def _species(label: str) -> str:
    """An element from its symbol in any case, its atomic number, or a label such as "Si1"."""
    symbols = require("ase.data").chemical_symbols
    name = symbols[int(label)] if label.isdigit() else re.split(r"[-+\d_]", label)[0].capitalize()
    if not is_species(name):
        raise UnclearError(f"The atom {label[:20]!r} is no element. Give its chemical symbol.")
    return name


def _use_columns(atoms: Any) -> list[str]:
    """Take masses and moments under their other names, and name the columns that are left."""
    columns = atoms.arrays | getattr(atoms.calc, "results", {})
    atoms.calc, used = None, set(_USED)
    others = {"mass": "masses", "magmoms": "initial_magmoms", "magmom": "initial_magmoms"}
    for name, target in others.items():
        if np.ndim(columns.get(name)) and not atoms.has(target):
            atoms.set_array(target, np.array(columns[name], dtype=float))
            used.add(name)
    notes = []
    for name, values in columns.items():
        by_atom = np.shape(values)[:1] == (len(atoms),) and name != "dipole"
        if by_atom and name not in used and not _SILENT.fullmatch(name) and np.any(values != 0):
            notes.append(f"The column {name} is ignored.")
            if name.lower().startswith("vel"):
                notes[-1] += " Its unit is open: give velocities in the nuclei term, or momenta."
    return notes
