"""How a run file was read when a stored run began, so that it resumes as the same problem.

An output folder records `CURRENT`. Up to revision 2,

- a structure was not idealised, and `primitive` took spglib's cell whatever the given axes were,
- a structure file gave no constraints or charge, a CIF file no moments and a POSCAR no velocities,
- `spin` was "restricted" unless it was given.

A folder that records nothing is of revision 1, in which also

- the initial state was built in any length-gauge field that was on at the start,
- a molecule had no core potentials, and its smearing let the spin change, and
- a table's units were read only from labels in the last two lines above its numbers.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.symmetry import ROUNDING, ask_spglib
from torchpt.runfile import units
from torchpt.runfile.structures.reading import Reading

CURRENT = 3

MISREAD = (
    "This run was begun by a release that misread {}, so its results are of another crystal. Run "
    "the file anew, with --overwrite or in another folder."
)
OTHER_AXES = (
    "This run was begun by a release in which primitive turned the axes that this key goes by, and "
    "it goes on with those. Run the file anew."
)

_FIRST_UNITS = re.compile(
    r"(?i)a\.?u\.?|hartree|ha|ry|k|[mk]?ev|thz|cm\^?-1|(1/)?(bohr|[pnuμ]m|å|angstroms?)|[afpn]?s"
    r"|1/(cm|ev|ha)|v/([cn]?m|å|angstroms?)|[km]v/cm|(w/|[gtp]?w/c)m(\^|\*\*)?2|rad|deg|°"
)


def earlier_atoms(reading: Reading, name: str) -> tuple[Any, list[str]]:
    """The atoms of a structure file up to revision 2, and a note if they lacked anything."""
    if (atoms := reading.earlier) is None:
        raise ValueError(MISREAD.format(name))
    now = reading.atoms
    carried = ("masses", "momenta", "initial_magmoms", "initial_charges")
    lacks = any(now.has(key) and np.any(now.arrays[key]) and not atoms.has(key) for key in carried)
    note = (
        "This run was begun by a release that ignored some of its velocities, moments, charges or "
        "constraints, and goes on without them. A new run uses them."
    )
    return atoms, reading.notes + [note] * bool(lacks or now.constraints)


def earlier_primitive(atoms: Any) -> Any:
    """The primitive cell up to revision 2."""
    given = atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers
    cell, fractions, numbers = ask_spglib("standardize_cell", given, True, True, ROUNDING)
    return require("ase").Atoms(numbers, cell=cell, scaled_positions=fractions, pbc=True)


def first_units(lines: list[str], split: Callable[[str], list[str]], width: int) -> list[str]:
    """The unit of each column as revision 1 read it from the `lines` above the numbers."""
    stated = ["au"] * width
    for given in lines[-2:]:
        line = unicodedata.normalize("NFKC", re.sub(r"^[\s#%!@/]+", "", given))
        found = [unit.strip() for unit in re.findall(r"[(\[]([^)\]]{1,30})[)\]]", line)]
        found = [unit for unit in found if unit.lower() not in ("x", "t", "r")]
        if len(cells := split(line)) == width:
            ends = (re.split(r"\s*[/_]\s*|\s+", cell, maxsplit=1)[1:] for cell in cells)
            found = cells if all(map(_known, cells)) else found or [x for e in ends for x in e]
        if len(found) == width and any(map(_known, found)):
            stated = [units.canonical(unit) if _known(unit) else "au" for unit in found]
    return stated


def _known(text: str) -> bool:
    return bool(_FIRST_UNITS.fullmatch(text.replace(" ", "").replace("\N{MINUS SIGN}", "-")))
