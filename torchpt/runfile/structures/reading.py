"""What the readers of structure files share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from torchpt.atoms.extra import require

MOST_ATOMS = 4000
"""The most atoms that are read. Only a file that `primitive` shrinks can run with so many."""

ISOTOPES = {"D": 2.01355, "T": 3.01550}
"""The masses of the deuteron and the triton, in daltons."""


class UnclearError(ValueError):
    """A file that may mean more than one crystal, or one that cannot be run."""


@dataclass(frozen=True)
class Reading:
    """One structure of a file.

    Attributes:
        atoms: An `ase.Atoms` in angstrom, with all that a run can use.
        notes: A sentence for each thing in the file that is ignored, changed or in doubt.
        earlier: The atoms before revision 3 of run files, or `None` if they were another crystal.
    """

    atoms: Any
    notes: list[str]
    earlier: Any


Unread: TypeAlias = Callable[[], Reading]


def is_species(symbol: str) -> bool:
    """Whether `symbol` is an element, or an isotope of hydrogen."""
    return symbol in ISOTOPES or require("ase.data").atomic_numbers.get(symbol, 0) > 0


def element_of(species: str) -> str:
    return "H" if species in ISOTOPES else species


def set_isotopes(atoms: Any, species: list[str]) -> None:
    """Give the atoms that are written as D or T their masses."""
    if ISOTOPES.keys() & set(species) and not atoms.has("masses"):
        usual = zip(species, atoms.get_masses(), strict=True)
        atoms.set_masses(np.array([ISOTOPES.get(name, mass) for name, mass in usual]))


def check_count(count: int) -> None:
    if count > MOST_ATOMS:
        raise UnclearError(
            f"It has {count:,} atoms or more, and at most {MOST_ATOMS:,} are read. Use a smaller "
            "cell."
        )
