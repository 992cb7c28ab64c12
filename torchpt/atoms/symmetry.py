"""The density's grid that a crystal's symmetry allows."""

import itertools
import math
import warnings
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from torchpt.atoms.extra import require
from torchpt.atoms.structure import Structure

_PRECISION = 1e-4  # bohr, which covers coordinates typed to five digits
_LARGEST_DENOMINATOR = 12


def symmetric_grid(structure: Structure, least: Sequence[int]) -> tuple[int, ...]:
    """The smallest fast grid of `least` points or more that the space group maps onto itself.

    An operation x -> R x + t does so if the axes that R mixes have equally many points, and t is
    a whole number of steps. Operations whose t is no simple fraction, as when the origin is at an
    arbitrary point, fit no grid. A batch gets a grid that suits each of its geometries.
    """
    linked, divisors = np.eye(3, dtype=bool), [1, 1, 1]
    for rotation, translation in operations(structure):
        fractions = [Fraction(x).limit_denominator(_LARGEST_DENOMINATOR) for x in translation]
        if np.abs(np.array(fractions, dtype=float) - translation).max() < _PRECISION:
            linked |= (rotation != 0) | (rotation.T != 0)
            divisors = [
                math.lcm(d, f.denominator) for d, f in zip(divisors, fractions, strict=True)
            ]
    groups = [np.flatnonzero(row).tolist() for row in linked @ linked]
    return tuple(
        _fast_multiple(math.lcm(*(divisors[i] for i in group)), max(least[i] for i in group))
        for group in groups
    )


def operations(structure: Structure) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pairs (R, t), in fractional coordinates, that keep any one of the geometries."""
    cell, kinds = structure.cell, [structure.elements.index(s) for s in structure.symbols]
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for fractions in cell.fractional(structure.positions).reshape(-1, len(kinds), 3).numpy():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about how it reports errors
            group = require("spglib").get_symmetry((cell.vectors, fractions, kinds), _PRECISION)
        if group is not None:
            found += zip(group["rotations"], group["translations"], strict=True)
    return found


def _fast_multiple(divisor: int, least: int) -> int:
    """The first multiple of `divisor` from `least` on that adds no prime factor above 5."""
    counts = itertools.count(math.ceil(least / divisor))
    return divisor * next(n for n in counts if pow(30, n.bit_length(), n) == 0)
