"""Tells the format of a structure file from its content, and words the errors of its reader."""

import functools
import re
import warnings
from collections.abc import Callable

import numpy as np

from torchpt.atoms.extra import require
from torchpt.core.compressed import decompress
from torchpt.runfile.structures.cif import read_cif
from torchpt.runfile.structures.poscar import POSCAR, read_poscar
from torchpt.runfile.structures.reading import Reading, UnclearError
from torchpt.runfile.structures.xyz import read_xyz
from torchpt.runfile.text import NUMBER, decode

_CIF = re.compile(r"(?im)^[ \t]*(?:loop_[ \t]+)?_(?:cell[._]length_a|atom_site[._])")
_XYZ = re.compile(rf"(?i)\s*\d+[ \t]*\n(?:.*properties\s*=|.*\n[ \t]*\S+(?:[ \t]+{NUMBER}){{3}})")


@functools.lru_cache(maxsize=2)
def read_structures(data: bytes, name: str) -> list[Reading]:
    """The structures in a file, which may be compressed. They are shared, so change only copies."""
    require("ase")
    try:
        data = decompress(data)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read: {error}. Unpack it, or copy it again.") from None
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]\d+\s)", "e", decode(data, name) + "\n")
    read: Callable[[str], list[Reading]]
    if _CIF.search(text):
        kind, read = "CIF", read_cif
    elif _XYZ.match(text):
        kind, read = "XYZ", read_xyz
    elif POSCAR.search(text[:10_000]):
        kind, read = "POSCAR", read_poscar
    else:
        raise ValueError(
            f"{name} is not a CIF, POSCAR or XYZ file with decimal points. Convert it, as with "
            "`ase convert`, or write its atoms into the run file."
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read(text)
    except UnclearError as error:
        raise ValueError(f"{name}: {error}") from None
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # the libraries' readers raise nearly anything
        cause = f"{type(error).__name__}: {str(error)[:120]}".strip(": ")
        raise ValueError(
            f"{name} is not a whole and valid {kind} file ({cause}). Check its elements, and that "
            "no line is missing."
        ) from error
    if not found or not all(len(x.atoms) and np.isfinite(x.atoms.positions).all() for x in found):
        raise ValueError(f"{name} has no atoms with finite positions. Give a whole {kind} file.")
    return found
