"""Atomic structures from CIF, POSCAR and XYZ files, through ASE.

The content tells the format. Where ASE would guess, and could build another crystal than the
file means, the file is refused.
"""

import functools
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.runfile.text import NUMBER, decode

_CIF = re.compile(r"(?im)^\s*_(?:cell_length_a|atom_site_)")
_XYZ = re.compile(r"\s*\d+[ \t]*\n.*\n[ \t]*\w+(?:[ \t]+\S+){3}")
_POSCAR = re.compile(rf"(?m)^[ \t]*{NUMBER}.*\n(?:[ \t]*{NUMBER}(?:[ \t]+{NUMBER}){{2}}.*\n){{3}}")
_OPERATIONS = re.compile(r"_space_group_symop[._]operation_xyz|_symmetry_equiv_pos_as_xyz")
# The space groups of the International Tables that have two origins, and rhombohedral axes.
_TWO_ORIGINS = {48, 50, 59, 68, 70, 85, 86, 88, 125, 126, 129, 130, 133, 134, 137, 138, 141, 142}
_TWO_ORIGINS |= {201, 203, 222, 224, 227, 228}
_RHOMBOHEDRAL = {146, 148, 155, 160, 161, 166, 167}


class _UnclearError(ValueError):
    """A file that ASE would read, but perhaps wrongly."""


@functools.lru_cache(maxsize=2)
def read_structures(data: bytes, name: str) -> list[Any]:
    """The `ase.Atoms` in a file, in angstrom. They are shared, so change only copies."""
    require("ase")
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]\d+\s)", "e", decode(data, name) + "\n")
    read: Callable[[str], list[Any]]
    if _CIF.search(text):
        kind, read = "CIF", _cif
    elif _XYZ.match(text) and not _POSCAR.search(text[:1000]):
        kind, read = "XYZ", _xyz
    elif _POSCAR.search(text[:10_000]):
        kind, read = "POSCAR", _poscar
    else:
        raise ValueError(
            f"{name} is not a CIF, POSCAR or XYZ file with decimal points. Convert it, as with "
            "`ase convert`, or write its atoms into the run file."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = read(text)
    except _UnclearError as error:
        raise ValueError(f"{name}: {error}") from None
    except Exception as error:  # ASE's readers raise nearly anything
        cause = f"{type(error).__name__}: {str(error)[:120]}".strip(": ")
        raise ValueError(
            f"{name} is not a whole and valid {kind} file ({cause}). Check its elements, and that "
            "no line is missing."
        ) from error
    if not found or not all(len(atoms) and np.isfinite(atoms.positions).all() for atoms in found):
        raise ValueError(f"{name} has no atoms with finite positions. Give a whole {kind} file.")
    return found


def _xyz(text: str) -> list[Any]:
    lines, frames = text.strip().split("\n"), []
    while lines:
        count, comment = int(lines[0]), lines[1]
        rows, lines = lines[2 : 2 + count], lines[2 + count :]
        if re.search(r"(?i)\bbohrs?\b|\ba\.u\.|atomic units", comment.split("Properties")[0]):
            raise _UnclearError(
                f"Its comment {comment.strip()[:60]!r} speaks of atomic units, and XYZ files are "
                "in angstrom. Convert the positions, or remove those words if they are."
            )
        if not re.search(r"(?i)\b(lattice|properties)\s*=", comment):
            comment, rows = "", [_with_symbol(row) for row in rows]
        comment = re.sub(r"(?i)\blattice(?=\s*=)", "Lattice", comment)
        frame = io.StringIO("\n".join([str(count), comment, *rows, ""]))
        frames.append(require("ase.io").read(frame, format="extxyz"))
        while lines and not lines[0].strip():
            del lines[0]
    return frames


def _with_symbol(row: str) -> str:
    """A row of a plain XYZ file, whose element may be an atomic number or a label like "Si1"."""
    label, *position = row.split()[:4]
    symbols = require("ase.data").chemical_symbols
    symbol = symbols[int(label)] if label.isdigit() else label.rstrip("0123456789")
    return " ".join([symbol, *position])


def _poscar(text: str) -> list[Any]:
    start = _POSCAR.search(text)
    assert start is not None
    title = text[: start.start()].strip().split("\n")[-1]
    lines = [re.split("[!#]", line)[0] for line in text[start.start() :].split("\n")]
    if lines[4].split()[0].isdigit():  # VASP 4 leaves the elements to the POTCAR, or to the title
        lines.insert(4, title)
    elements = [re.split("[_/]", word)[0].capitalize() for word in lines[4].split()]
    known = require("ase.data").atomic_numbers
    if len(elements) != len(lines[5].split()) or not all(x in known for x in elements):
        raise _UnclearError(
            f"{lines[4].strip()[:60]!r} is not one element for each of the counts "
            f"{lines[5].strip()[:60]!r}. Put their symbols on the line above the counts."
        )
    lines[4] = " ".join(elements)
    mode = 6 + lines[6].strip().lower().startswith("s")
    if lines[mode].strip()[:1].lower() not in ("d", "c", "k", "f"):
        raise _UnclearError("Put a line with Direct or Cartesian above the positions.")
    end = mode + 1 + sum(map(int, lines[5].split()))
    if len("".join(lines[end : end + 1]).split()) >= 3 and re.match(rf"\s*{NUMBER}", lines[end]):
        raise _UnclearError(f"It has more positions than its counts, {lines[5].strip()!r}, say.")
    atoms = require("ase.io").read(io.StringIO("\n".join(["", *lines[:end], ""])), format="vasp")
    atoms.set_constraint()
    return [atoms]


def _cif(text: str) -> list[Any]:
    cif, found = require("ase.io.cif"), []
    first = re.search(r"(?im)^[ \t]*data_", text)
    text = text[first.start() :] if first else f"data_\n{text}"
    for block in cif.parse_cif(io.StringIO(text)):
        if block.has_structure():
            tags = dict(block)
            tags |= _cif_elements(tags)
            if not any(map(_OPERATIONS.fullmatch, tags)):
                tags |= _cif_setting(tags)
            found.append(cif.CIFBlock(block.name, tags).get_atoms())
            _check_formula(tags, found[-1])
    return found


def _cif_elements(tags: dict[str, Any]) -> dict[str, Any]:
    """ASE takes "SI" for sulphur."""
    if "_atom_site_type_symbol" in tags:
        return {"_atom_site_type_symbol": [x.capitalize() for x in tags["_atom_site_type_symbol"]]}
    for label in tags["_atom_site_label"]:
        if label[1:2].isupper() and label[:2].capitalize() in require("ase.data").atomic_numbers:
            raise _UnclearError(
                f"The site {label} may be {label[0]} or {label[:2].capitalize()}. Add a column "
                "_atom_site_type_symbol, or write the label in that letter case."
            )
    return {}


def _cif_setting(tags: dict[str, Any]) -> dict[str, Any]:
    """The setting of a space group that is given by its name or number alone."""
    names = [str(x) for tag, x in tags.items() if "name_h-m" in tag and x not in (".", "?")]
    numbers = [x for tag, x in tags.items() if re.search("it_number|int_tables_number", tag)]
    name, _, choice = (part.strip() for part in "".join(names[:1]).partition(":"))
    group = require("ase.spacegroup").Spacegroup(int(numbers[0]) if numbers else name or 1)
    choice = choice or str(tags.get("_symmetry_space_group_setting", ""))
    remedy = "List its symmetry operations, as in a loop of _space_group_symop_operation_xyz."

    def plain(symbol: str) -> str:
        symbol = re.sub(r"^(\w) 1 (\S+) 1$", r"\1\2", symbol)  # the full monoclinic symbol
        return re.sub("[-_ ]", "", symbol).lower()

    if name and plain(name) != plain(group.symbol):
        raise _UnclearError(f"{name} is not the standard setting, {group.symbol}. {remedy}")
    if group.no in _TWO_ORIGINS and choice not in ("1", "2"):
        raise _UnclearError(
            f"The space group {group.symbol} has two origins. Name it as '{group.symbol} :1' or "
            f"'{group.symbol} :2'. Or else: {remedy}"
        )
    if group.no in _RHOMBOHEDRAL:
        choice = "1" if np.isclose(tags["_cell_angle_alpha"], 90) else "2"
    setting = 2 if choice == "2" else 1
    return {"_symmetry_space_group_setting": setting, "_space_group_it_number": group.no}


def _check_formula(tags: dict[str, Any], atoms: Any) -> None:
    """Refuse sites that lack an element of the formula, as X-ray structures lack hydrogen."""
    formula = str(tags.get("_chemical_formula_sum", ""))
    shared = {x for site in atoms.info.get("occupancy", {}).values() for x in site}
    for element in re.findall("[A-Z][a-z]?", formula if re.search(r"[a-z\d ]", formula) else ""):
        if element in require("ase.data").atomic_numbers and element not in {
            *atoms.symbols,
            *shared,
        }:
            raise _UnclearError(
                f"Its formula is {formula.strip()}, and no site holds {element}. Add those atoms, "
                "or correct _chemical_formula_sum."
            )
