"""How a run file was read when a stored run began, so that it resumes as the same problem.

An output folder records `CURRENT`. One that records nothing is of revision 1, in which

- the initial state was built in any length-gauge field that was on at the start,
- a molecule had no core potentials, and its smearing let the spin change, and
- a table's units were read only from labels in the last two lines above its numbers.
"""

import re
import unicodedata
from collections.abc import Callable

from torchpt.runfile import units

CURRENT = 2

_FIRST_UNITS = re.compile(
    r"(?i)a\.?u\.?|hartree|ha|ry|k|[mk]?ev|thz|cm\^?-1|(1/)?(bohr|[pnuμ]m|å|angstroms?)|[afpn]?s"
    r"|1/(cm|ev|ha)|v/([cn]?m|å|angstroms?)|[km]v/cm|(w/|[gtp]?w/c)m(\^|\*\*)?2|rad|deg|°"
)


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
