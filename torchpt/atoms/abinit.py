"""What ABINIT's pseudopotential formats share: two lines of header, and numbered tables."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.fortran import integers, numbers

# ABINIT's ixc. A negative one holds two numbers of libxc, of three digits each.
_FUNCTIONALS = {
    **dict.fromkeys((1, 2, 7, -20, -1009, -1012, -1013, -9001, -12001, -13001), "lda"),
    **dict.fromkeys((11, -101130, -130101), "pbe"),
    **dict.fromkeys((-116133, -133116), "pbesol"),
    **dict.fromkeys((-106131, -131106), "blyp"),
}


@dataclass(frozen=True)
class Header:
    """The format's `code`, and its zatom, zion, pspxc, lmax, lloc and mmax."""

    code: int
    element: str
    charge: float
    functional: str
    highest: int
    local_order: int
    points: int

    @classmethod
    def read(cls, lines: Iterator[str]) -> "Header":
        """From the two `lines` that follow the title."""
        number, charge = numbers(next(lines, ""), "the line of zatom and zion", 2)
        line = next(lines, "")
        (code,) = integers(line, "the line of pspcod", 1)
        if code not in (6, 8):
            kind = "a PAW data set" if code in (7, 17) else f"in ABINIT's format {code}, not 6 or 8"
            raise ValueError(f"it is {kind}")
        _, ixc, highest, local_order, points = integers(line, "the line of pspcod", 5)
        symbols = require("ase.data").chemical_symbols
        if (
            number not in range(1, len(symbols))
            or highest not in range(5)
            or not 0 < points < 10**6
        ):
            raise ValueError("its zatom, lmax or mmax is out of range")
        functional = _FUNCTIONALS.get(ixc, f"ixc {ixc}")
        return cls(
            code, symbols[int(number)], float(charge), functional, highest, local_order, points
        )


def filled(lines: Iterable[str]) -> Iterator[str]:
    """The lines that are not blank. Fortran also takes commas between numbers."""
    return (line.replace(",", " ") for line in lines if line.strip())


def table(
    lines: Iterator[str], what: str, points: int, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """The radii and `(columns, points)` values in the next rows, which are numbered from 1."""
    rows = (" ".join(line.split()[: columns + 2]) for line in itertools.islice(lines, points))
    found = numbers(" ".join(rows), what, points * (columns + 2)).reshape(points, -1).T
    if (found[0] != np.arange(1, points + 1)).any():
        raise ValueError(f"the rows of {what} are not numbered from 1 to {points}")
    return found[1], found[2:]
