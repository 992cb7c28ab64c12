"""The comment line of an XYZ file, which may hold a cell, a unit, a charge or a spin."""

import re
from typing import Any

import numpy as np

from torchpt.runfile.structures.reading import UnclearError
from torchpt.runfile.text import NUMBER, number

# An energy's "a.u." follows a number, and a length unit among other keys is a key's own value.
_BOHR = re.compile(
    r"(?i)\bbohrs?\b|atomic units|(?<![\d.])(?<![\d.] )(?<![\w=/])(?-i:a\.?u\b|A\.U\.)"
)
_BOHR_KEY = re.compile(r"(?i)\b(units?|length\w*|pos\w*)\s*[={]\s*\"?(bohr|a\.?u\b|atomic)")
_LATTICE = re.compile(r"(?i)\blattice\s*=\s*(\[\s*\[.*?\]\s*\]|[\"'{\[].*?[\"'}\]])")
_CHARGE = re.compile(
    rf"(?i)(?<!\w)(?:(?:tot(?:al)?|net)_)?(?:charge|chrg)\s*(?:=\s*[\"']?({NUMBER})|:\s*([-+]?\d+))"
    r"(?![-+.\w])"
)
_OTHER_CHARGE = re.compile(
    r"(?i)(?<![a-z])(charge|chrg)\W{1,3}[.0]*[1-9]\S*|^\s*[-+]?[1-9] +[1-9]\s*$"
)
_SPIN = re.compile(
    rf"(?i)(?<!\w)(spin|(?:spin_)?mult(?:iplicity)?|uhf|magmom)\s*[=:]\s*[\"']?({NUMBER})"
)


def check_unit(comment: str) -> None:
    if _BOHR.search(re.split("(?i)properties", comment)[0]) or _BOHR_KEY.search(comment):
        raise UnclearError(
            f"Its comment {comment.strip()[:60]!r} speaks of atomic units, and XYZ files are "
            "in angstrom. Convert the positions, or remove those words if they are."
        )


def for_ase(comment: str) -> str:
    """The keys of the extended format as ASE spells them, without the free text around them."""
    keys = []
    if lattice := _LATTICE.search(comment):
        keys.append(f'Lattice="{" ".join(re.findall(NUMBER, lattice[1]))}"')
    if columns := re.search(r"(?i)\bproperties\s*=\s*[\"']?([^\s\"']+)", comment):
        keys.append(f"Properties={columns[1]}")
    flags = re.search(r"(?i)\bpbc\s*=\s*([\"'{\[].*?[\"'}\]]|\S+)", comment)
    if lattice and flags:
        values = ["FT"[word[0] in "tT1"] for word in re.findall(r"(?i)[tf01]\w*", flags[1])]
        if len(values) not in (1, 3):
            raise UnclearError(f'{flags[0][:40]} is not three flags. Write, say, pbc="T T F".')
        keys.append(f'pbc="{" ".join(values * (3 // len(values)))}"')
    return " ".join(keys)


def apply(comment: str, atoms: Any) -> list[str]:
    """Give `atoms` the total charge, and name what else the comment says of them."""
    notes = []
    if charge := _CHARGE.search(comment):
        total, given = number(charge[1] or charge[2]), atoms.get_initial_charges()
        if abs(given.sum() - total) > 1e-9:
            atoms.set_initial_charges(np.full(len(atoms), total / len(atoms)))
    elif charge := _OTHER_CHARGE.search(comment):
        notes.append(f"{charge[0].strip()!r} is ignored. Write a total charge as charge=-1.")
    for spin in _SPIN.finditer(comment):
        single = abs(number(spin[2])) <= ("mult" in spin[1].lower()) + 0.01
        if not single and not atoms.get_initial_magnetic_moments().any():
            notes.append(f'{spin[0]} is ignored. Give spin = "polarized", and state.magnetization.')
    if not atoms.cell.any() and re.search(r"(?i)\bcell\s*[=(]|\bpbc\s*=\W*t", comment):
        notes.append('The cell or pbc in its comment is ignored. Write Lattice="..." there.')
    return notes
