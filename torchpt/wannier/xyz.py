"""Reads `_centres.xyz`: a count, a comment, the centres as rows `X`, and the atoms."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpt.wannier.text import (
    CUT_OFF,
    MOST_ATOMS,
    check_last_number,
    fault,
    parse,
    short_text,
    uncommented,
)


@dataclass(frozen=True, eq=False)
class Points:
    path: Path
    positions: np.ndarray
    """`(points, 3)`, Cartesian, in angstrom."""
    lines: np.ndarray


def read_xyz(path: Path) -> tuple[Points, Points]:
    """The centres and the atoms."""
    text = short_text(path)
    texts = uncommented(text).split("\n")
    if not (stated := re.fullmatch(r"[0-9]{1,9}", texts[0].strip())):
        raise fault(path, 1, "it should hold only the number of centres and atoms. Put that first.")
    if (count := int(stated[0])) > MOST_ATOMS:
        raise fault(path, 1, f"{count:,} centres and atoms are past the limit of {MOST_ATOMS:,}.")
    filled = ((line, row.split()) for line, row in enumerate(texts[2:], 3) if row.strip())
    rows = list(itertools.islice(filled, count + 1))
    if len(rows) < count:
        cause = f"the file is cut off: it has {len(rows)} of its {count} rows. {CUT_OFF}"
        raise fault(path, rows[-1][0] if rows else 1, cause)
    if len(rows) > count:
        cause = f"the file goes on after the {count} rows of line 1. Correct that count."
        raise fault(path, rows[count][0], cause)
    positions = np.empty((count, 3))
    for position, (line, words) in zip(positions, rows, strict=True):
        values = parse(" ".join(words[1:4]), path, line)[0]
        if len(values) != 3:
            cause = "it should have X or an element, and three coordinates."
            remedy = f"The file is cut off. {CUT_OFF}" if line == len(texts) else "Correct it."
            raise fault(path, line, f"{cause} {remedy}")
        position[:] = values
    check_last_number(text, path, len(texts))
    lines = np.array([line for line, _ in rows], int)
    own = np.array([words[0].lower() == "x" for _, words in rows], bool)
    return Points(path, positions[own], lines[own]), Points(path, positions[~own], lines[~own])
