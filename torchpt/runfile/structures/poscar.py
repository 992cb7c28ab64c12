"""VASP's POSCAR and CONTCAR files. ASE reads the cell and the positions."""

import io
import itertools
import re
from functools import partial
from typing import Any

import numpy as np

from torchpt.atoms.extra import require
from torchpt.runfile.structures.reading import (
    Reading,
    UnclearError,
    Unread,
    check_count,
    element_of,
    is_species,
    set_isotopes,
)
from torchpt.runfile.text import NUMBER, number

_VECTOR = rf"[ \t]*{NUMBER}(?:[ \t]+{NUMBER}){{2}}"
POSCAR = re.compile(rf"(?m)^[ \t]*{NUMBER}(?:[ \t!#].*)?\n(?:{_VECTOR}.*\n){{3}}")
"""The scale and the three lattice vectors."""

_FLAG = re.compile(r"(?i)\.?(t|f|true|false)\.?")


def read_poscar(text: str) -> list[Unread]:
    """One frame, or those of an XDATCAR file, in which each may have a header of its own."""
    header, *frames = re.split(r"(?im)^(?=[ \t]*direct[ \t]+configuration)", text)
    if len(frames) < 2:
        return [partial(_frame, text)]
    found: list[Unread] = []
    for frame in frames:
        end = len(frame)
        if scale := re.search(rf"(?m)^.*\n[ \t]*{NUMBER}[ \t]*$", frame):
            end = scale.start()
        found.append(partial(_frame, header + frame[:end]))
        header = frame[end:] or header
    return found


def _frame(text: str) -> Reading:
    start = POSCAR.search(text)
    assert start is not None
    title = text[: start.start()].strip().split("\n")[-1]
    lines = [re.split("[!#]", line)[0].strip() for line in text[start.start() :].split("\n")]
    # VASP wraps both lists after 20 elements.
    names = list(itertools.takewhile(lambda line: line[:1].isalpha(), lines[4:]))
    leading = (re.match(r"(\d+(\s+|$))+", line) for line in lines[4 + len(names) :])
    totals = [x[0].strip() for x in itertools.takewhile(bool, leading) if x]
    counts, rest = list(map(int, " ".join(totals).split())), lines[4 + len(names) + len(totals) :]
    check_count(count := sum(counts))
    selective = rest[0].lower().startswith("s")
    mode, *rest = rest[selective:]
    if not counts or not re.match("(?i)[dckf]", mode):
        raise UnclearError(
            "Below the lattice vectors put a line of elements, one of their counts, and one with "
            "Direct or Cartesian."
        )
    rows, rest = [row.split() for row in rest[:count]], rest[count:]
    if rest and re.match(_VECTOR, rest[0]):
        raise UnclearError(f"It has more positions than its counts, {' '.join(totals)!r}, say.")
    species = _species(" ".join(names), title, counts, rows)
    head = [" ".join(map(element_of, species)), "1 " * count, mode]
    plain = "\n".join(["", *lines[:4], *head, *(" ".join(row[:3]) for row in rows), ""])
    atoms = require("ase.io").read(io.StringIO(plain), format="vasp")
    earlier, notes = atoms.copy(), []
    set_isotopes(atoms, species)
    notes += _set_velocities(atoms, rest)
    if selective:
        atoms.set_constraint(_constraints(rows))
    elif any(_FLAG.fullmatch(word) for row in rows if len(row) > 5 for word in row[3:4]):
        notes.append("The flags T and F are ignored, since no line says Selective dynamics.")
    return Reading(atoms, notes, earlier)


def _species(names: str, title: str, counts: list[int], rows: list[list[str]]) -> list[str]:
    """Each atom's element. VASP 4 has no line for them, so they end the rows, or are the title."""

    def plain(word: str) -> str:
        return re.split(r"[_/.\d+-]", word)[0].capitalize()

    for word in re.findall(r"\bH\d*\.\d+", names or title):
        raise UnclearError(
            f"{word} is a hydrogen of fractional charge, which is not served. Use H."
        )
    labels = [plain(row[-1]) if len(row) in (4, 7) else "" for row in rows]
    labelled = all(map(is_species, labels))
    words = [plain(word) for word in names.split()] if names else _in_title(title, counts)
    if len(words) != len(counts) or not all(map(is_species, words)):
        if labelled and not names:
            return labels
        raise UnclearError(
            f"{(names or title)[:60]!r} is not one element for each of the counts {counts}. Put "
            "their symbols on the line above the counts."
        )
    species = np.repeat(words, counts).tolist()
    for row, (name, label) in enumerate(zip(species, labels, strict=False), 1):
        if labelled and element_of(name) != element_of(label):
            raise UnclearError(
                f"Atom {row} is {name} by the counts, and its line says {label}. Correct one."
            )
    return species


def _in_title(title: str, counts: list[int]) -> list[str]:
    """The elements that a title begins with, unless it has numbers that go against the `counts`."""
    parts = []
    for word in title.split():
        word = re.split("[_/]", word)[0]
        word = word.capitalize() if word.isalpha() and is_species(word.capitalize()) else word
        found = re.findall(r"([A-Z][a-z]?)(\d*)", word)
        if "".join(map("".join, found)) != word or not all(is_species(x) for x, _ in found):
            break
        parts += found
    amounts = [int(amount or 1) for _, amount in parts]
    stated = len(parts) == len(counts) and any(amount for _, amount in parts)
    if stated and len({count / amount for count, amount in zip(counts, amounts, strict=True)}) > 1:
        return []
    return [element for element, _ in parts]


def _constraints(rows: list[list[str]]) -> list[Any]:
    """Selective dynamics. Its flags are along the lattice vectors, whatever the coordinates are."""
    module, found = require("ase.constraints"), []
    for atom, row in enumerate(rows):
        flags = [_FLAG.fullmatch(word) for word in row[3:6]]
        if len(flags) < 3 or not all(flags):
            raise UnclearError(
                f"Atom {atom + 1} needs three flags, T or F, for selective dynamics."
            )
        if any(fixed := [flag[1][0] in "fF" for flag in flags if flag]):
            found.append(module.FixScaled([atom], fixed))
    return found


def _set_velocities(atoms: Any, lines: list[str]) -> list[str]:
    """Read the block after the positions, which is in angstrom per femtosecond."""
    notes = []
    if lines and lines[0].lower().startswith("l"):
        notes.append("The lattice velocities are ignored, since the cell is fixed.")
        lines = lines[8:]
    mode, *rest = lines or [""]
    rest = list(itertools.dropwhile(lambda line: not line, rest))
    rows = list(itertools.takewhile(re.compile(_VECTOR).fullmatch, rest))
    values = np.array([list(map(number, row.split())) for row in rows])
    if not values.any():
        return notes + ["What follows the positions is ignored."] * (not rows and any(lines))
    if len(rows) != len(atoms):
        return [*notes, f"Its {len(rows)} velocities are ignored, as it has {len(atoms)} atoms."]
    if not re.match("(?i)[ck]|$", mode):
        return [*notes, "Its velocities are ignored: direct ones are per time step of VASP."]
    atoms.set_velocities(values / require("ase.units").fs)
    return notes
