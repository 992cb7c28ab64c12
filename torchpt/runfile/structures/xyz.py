"""Plain and extended XYZ files, through ASE."""

import io
import re
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.runfile.structures.reading import (
    Reading,
    UnclearError,
    check_count,
    element_of,
    is_species,
    set_isotopes,
)

_COLUMNS = re.compile(r"(?i)\bproperties\s*=\s*[\"']?([^\s\"']+)")
_CHARGE = re.compile(r"(?i)(?<!\S)(?:total_)?charge\s*[=:]\s*[\"']?([-+]?\d+(?:\.\d*)?)")
_SPIN = re.compile(r"(?i)(?<!\S)(?:spin|(?:spin_)?mult(?:iplicity)?|uhf)\s*[=:]\s*[\"']?(\d+)")
# Columns that a run uses, and those that only describe the atoms or hold another code's results.
_USED = {"numbers", "positions", "masses", "momenta", "initial_magmoms", "initial_charges"}
_SILENT = re.compile(r"(?i).*(force|energ|stress|virial|label|name|tag|kind|type|occupancy).*|id")


def read_xyz(text: str) -> list[Reading]:
    lines, start, frames = text.strip().split("\n"), 0, []
    while start < len(lines):
        check_count(count := int(lines[start]))
        frames.append(_frame(lines[start + 1], lines[start + 2 : start + 2 + count], count))
        start += 2 + count
        vectors = []  # ASE's other way to write a cell
        while start < len(lines) and re.match(r"\s*(VEC\d.*)?$", lines[start]):
            vectors += [lines[start].split()[1:4]] * bool(lines[start].strip())
            start += 1
        for axis, vector in enumerate(vectors):
            frames[-1].atoms.cell[axis], frames[-1].atoms.pbc[axis] = list(map(float, vector)), True
    return frames


def _frame(comment: str, rows: list[str], count: int) -> Reading:
    if re.search(r"(?i)\bbohrs?\b|\ba\.u\.|atomic units", comment.split("Properties")[0]):
        raise UnclearError(
            f"Its comment {comment.strip()[:60]!r} speaks of atomic units, and XYZ files are "
            "in angstrom. Convert the positions, or remove those words if they are."
        )
    table, notes = [row.split() for row in rows], []
    columns = _COLUMNS.search(comment)
    if not columns and any(len(row) > 4 for row in table):
        notes.append("What follows an atom's position is ignored. Name it in Properties=.")
        table = [row[:4] for row in table]
    species = []
    if (column := _column_of_species(columns[1]) if columns else 0) is not None:
        species = [_species(row[column]) for row in table]
        for row, name in zip(table, species, strict=True):
            row[column] = element_of(name)
    header = comment if columns or re.search(r"(?i)\blattice\s*=", comment) else ""
    header = re.sub(r"(?i)\b(lattice|properties)(?=\s*=)", lambda x: x[0].capitalize(), header)
    header = re.sub(r"(?i)\bpbc(?=\s*=)", "pbc", header)
    frame = io.StringIO("\n".join([str(count), header, *map(" ".join, table), ""]))
    atoms = require("ase.io").read(frame, format="extxyz")
    earlier = atoms.copy()
    earlier.set_constraint()
    earlier.set_initial_charges(None)
    set_isotopes(atoms, species)
    notes += _use_columns(atoms) + _use_comment(atoms, comment)
    return Reading(atoms, notes, earlier)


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
    name = symbols[int(label)] if label.isdigit() else re.split(r"[\d_]", label)[0].capitalize()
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


def _use_comment(atoms: Any, comment: str) -> list[str]:
    """Take the total charge, and name a spin state, whose convention differs between codes."""
    if charge := _CHARGE.search(comment):
        given = atoms.get_initial_charges()
        atoms.set_initial_charges(given + (float(charge[1]) - given.sum()) / len(atoms))
    spin = _SPIN.search(comment)
    if spin and int(spin[1]) > ("mult" in spin[0].lower()):
        return [f'{spin[0]} is ignored. Give spin = "polarized", and magnetization in [state].']
    return []
