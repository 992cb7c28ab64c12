"""Goedecker-Teter-Hutter pseudopotentials, from the tables that PySCF ships.

The formulas are those of Hartwigsen, Goedecker and Hutter, Phys. Rev. B 58, 3641 (1998).
"""

import functools
import math
import re
from pathlib import Path

import numpy as np
from scipy.special import erf

from torchpt.atoms.extra import require
from torchpt.atoms.pseudopotential import Channel, Pseudopotential, radii

# The functional that each table was made for, as `xc` names it.
TABLES = {"pade": "lda", "pbe": "pbe", "pbesol": "pbesol", "blyp": "blyp", "bp": "bp86"}
TABLES |= {"olyp": "olyp", "hcth120": "hcth120", "hcth407": "hcth407"}
NAME = re.compile(r"gth-?([a-z0-9]+?)(?:-?q(\d+))?", re.IGNORECASE)


@functools.cache
def load_gth(element: str, name: str) -> Pseudopotential:
    """The entry of `element` in a table such as "gth-pbe", or "gth-pade-q3" for 3 electrons."""
    match = NAME.fullmatch(name)
    table = match[1].lower().replace("lda", "pade") if match else ""
    if match is None or table not in TABLES:
        known = ", ".join(f"'gth-{table}'" for table in TABLES)
        raise ValueError(f"Unknown GTH table {name!r}. Use one of {known}, or a UPF or psp8 file.")
    # PySCF's own look-up by name may turn to other tables, and differs between its versions.
    path = Path(require("pyscf").__path__[0], "pbc", "gto", "pseudo", f"gth-{table}.dat")
    charges = re.findall(rf"^{element} +\S+-q(\d+)", path.read_text(), re.MULTILINE)
    if not charges or match[2] not in (None, *charges):
        offered = " or ".join(f"'gth-{table}-q{charge}'" for charge in charges)
        raise ValueError(
            f"There is no pseudopotential {name!r} for {element}. Give "
            f"pseudopotentials={{{element!r}: ...}} with {offered or 'another table'}, or with a "
            "UPF or psp8 file."
        )
    suffix = match[2] or (charges[0] if len(charges) == 1 else None)
    reader = require("pyscf.gto.basis.parse_cp2k_pp")
    entry = reader.load(str(path), element, suffix and f"q{suffix}")
    shells, radius, _, coefficients, _, *rows = entry
    r, charge = radii().clip(1e-30), float(sum(shells))
    x = r / radius
    polynomial = np.polynomial.polynomial.polyval(x * x, [*coefficients, 0])
    local = np.exp(-x * x / 2) * polynomial - charge * erf(x / math.sqrt(2)) / r
    filled = ((order, *row) for order, row in enumerate(rows) if row[1])
    channels = [Channel(n, _projectors(r, n, w, count), np.array(h)) for n, w, count, h in filled]
    return Pseudopotential.from_mesh(element, charge, TABLES[table], r, local, channels)


def _projectors(r: np.ndarray, order: int, width: float, count: int) -> np.ndarray:
    """r p_i(r) for the normalised Gaussians p_i = r^(l + 2 i) exp(-r^2 / 2 width^2)."""
    x = r / width
    powers = range(order, order + 2 * count, 2)
    scales = {n: math.sqrt(2 / (width * math.gamma(n + 1.5))) for n in powers}
    return np.stack([x ** (n + 1) * np.exp(-x * x / 2) * scale for n, scale in scales.items()])
