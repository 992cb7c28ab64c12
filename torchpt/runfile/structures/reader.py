"""Tells the format of a structure file from its content, and words the errors of its reader."""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from torchpt.atoms.extra import require
from torchpt.core.compressed import decompress
from torchpt.runfile.structures.cif import read_cif
from torchpt.runfile.structures.poscar import POSCAR, read_poscar
from torchpt.runfile.structures.reading import Reading, UnclearError, Unread
from torchpt.runfile.structures.xyz import read_xyz
from torchpt.runfile.text import NUMBER, decode

T = TypeVar("T")

_CIF = re.compile(r"(?im)^[ \t]*(?:loop_[ \t]+)?_(?:cell[._]length_a|atom_site[._])")
_XYZ = re.compile(rf"(?i)\s*\d+[ \t]*\n(?:.*properties\s*=|.*\n[ \t]*\S+(?:[ \t]+{NUMBER}){{3}})")


class Frames(Sequence[Reading]):
    """The structures in a file. Each is read when it is first asked for, and is then shared."""

    def __init__(self, name: str, kind: str, split: Callable[[], list[Unread]]) -> None:
        self.name, self.kind = name, kind
        self._frames = list(map(functools.cache, self._worded(split)))
        if not self._frames:
            raise ValueError(f"{name} has no atoms. Give a whole {kind} file.")

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: Any) -> Any:
        reading = self._worded(self._frames[index])
        if not len(reading.atoms) or not np.isfinite(reading.atoms.positions).all():
            raise ValueError(
                f"{self.name} has no atoms with finite positions. Give a whole {self.kind} file."
            )
        return reading

    def _worded(self, read: Callable[[], T]) -> T:
        try:
            with warnings.catch_warnings(action="ignore"):
                return read()
        except UnclearError as error:
            raise ValueError(f"{self.name}: {error}") from None
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # the libraries' readers raise nearly anything
            cause = f"{type(error).__name__}: {str(error)[:120]}".strip(": ")
            raise ValueError(
                f"{self.name} is not a whole and valid {self.kind} file ({cause}). Check its "
                "elements, and that no line is missing."
            ) from error


@functools.lru_cache(maxsize=2)
def read_structures(data: bytes, name: str) -> Frames:
    """Those of a file, which may be compressed. Change only copies of their atoms."""
    require("ase")
    try:
        data = decompress(data)
    except ValueError as error:
        raise ValueError(f"{name} cannot be read: {error}. Unpack it, or copy it again.") from None
    text = decode(data, name) + "\n"
    if _CIF.search(text):
        return Frames(name, "CIF", lambda: read_cif(text))
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+\s)", "e", text)  # Fortran's exponents
    if _XYZ.match(text):
        return Frames(name, "XYZ", lambda: read_xyz(text))
    if POSCAR.search(text[:10_000]):
        return Frames(name, "POSCAR", lambda: read_poscar(text))
    raise ValueError(
        f"{name} is not a CIF, POSCAR or XYZ file with decimal points. Convert it, as with "
        "`ase convert`, or write its atoms into the run file."
    )
