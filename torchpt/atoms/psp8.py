"""ABINIT's pseudopotential format 8, which ONCVPSP and PseudoDojo write. It is in hartree."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.fortran import integers, numbers
from torchpt.atoms.pseudopotential import Channel, Pseudopotential

# ABINIT's ixc. A negative one holds two numbers of libxc, of three digits each.
_FUNCTIONALS = {
    **dict.fromkeys((1, 2, 7, -20, -1009, -1012, -1013, -9001, -12001, -13001), "lda"),
    **dict.fromkeys((11, -101130, -130101), "pbe"),
    **dict.fromkeys((-116133, -133116), "pbesol"),
    **dict.fromkeys((-106131, -131106), "blyp"),
}


def parse_psp8(text: str) -> Pseudopotential:
    """Read the text of a file. A ValueError completes the sentence "it cannot be used: ..."."""
    # The first line is a title. Fortran also takes commas between numbers.
    lines = (line.replace(",", " ") for line in text.splitlines()[1:] if line.strip())
    number, charge = numbers(next(lines, ""), "the line of zatom and zion", 2)
    line = next(lines, "")
    (code,) = integers(line, "the line of pspcod", 1)
    if code != 8:
        kind = "a PAW data set" if code in (7, 17) else f"in ABINIT's format {code}, not 8"
        raise ValueError(f"it is {kind}")
    _, ixc, highest, local_order, points = integers(line, "the line of pspcod", 5)
    symbols = require("ase.data").chemical_symbols
    if number not in range(1, len(symbols)) or highest not in range(5) or not 0 < points < 10**6:
        raise ValueError("its zatom, lmax or mmax is out of range")
    _, core_charge = numbers(next(lines, ""), "the line of rchrg and fchrg", 2)
    counts = integers(next(lines, ""), "the line of nproj", highest + 1)
    (extension,) = integers(next(lines, ""), "the line of extension_switch", 1)
    if extension in (2, 3):
        raise ValueError("it has spin-orbit projectors")
    if extension not in (0, 1) or min(counts) < 0:
        raise ValueError("its extension_switch or nproj is out of range")

    channels, local, meshes = [], None, []
    blocks = [(order, n) for order, n in enumerate(counts) if n or order == local_order]
    for order, count in blocks + [(local_order, 0)] * (local_order > highest):
        what = f"the block of l = {order}"
        label, *energies = numbers(next(lines, ""), f"the heading of {what}", count + 1)
        if label != order:
            raise ValueError(f"{what} is headed l = {label:g}")
        r, values = _table(lines, what, points, max(count, 1))
        meshes.append(r)
        if count:
            channels.append(Channel(order, values, np.diag(energies)))
        else:
            local = values[0]
    if local is None:
        raise ValueError("it has no local potential")
    core = None
    if core_charge > 0:
        r, values = _table(lines, "the core charge", points, 1)
        core = values[0] / (4 * math.pi)
    if any(np.abs(mesh - r).max() > 1e-8 for mesh in meshes):
        raise ValueError("its blocks are on different radial meshes")
    functional = _FUNCTIONALS.get(ixc, f"ixc {ixc}")
    element = symbols[int(number)]
    return Pseudopotential.from_mesh(element, float(charge), functional, r, local, channels, core)


def _table(
    lines: Iterator[str], what: str, points: int, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """The radii and `(columns, points)` values in the next rows, which are numbered from 1."""
    rows = (" ".join(line.split()[: columns + 2]) for line in itertools.islice(lines, points))
    table = numbers(" ".join(rows), what, points * (columns + 2)).reshape(points, -1).T
    if (table[0] != np.arange(1, points + 1)).any():
        raise ValueError(f"the rows of {what} are not numbered from 1 to {points}")
    return table[1], table[2:]
