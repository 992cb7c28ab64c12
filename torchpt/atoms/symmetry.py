"""The space group of a crystal, from spglib, and the density's grid that it allows."""

import itertools
import math
import warnings
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.extra import require
from torchpt.atoms.structure import Structure
from torchpt.basis.reduction import Operation

_PRECISION = 1e-4  # bohr, which covers coordinates typed to five digits
_EXACT = 1e-8  # bohr; a reduction by a rougher symmetry would change the results
_LARGEST_DENOMINATOR = 12


def symmetric_grid(structure: Structure, least: Sequence[int]) -> tuple[int, ...]:
    """The smallest fast grid of `least` points or more that the space group maps onto itself.

    An operation x -> R x + t does so if the axes that R mixes have equally many points, and t is
    a whole number of steps. Operations whose t is no simple fraction, as when the origin is at an
    arbitrary point, fit no grid. A batch gets a grid that suits each of its geometries.
    """
    linked, divisors = np.eye(3, dtype=bool), [1, 1, 1]
    kinds = [structure.elements.index(symbol) for symbol in structure.symbols]
    geometries = _fractions(structure, structure.positions)
    found = (pair for x in geometries for pair in _space_group(structure, x, kinds, _PRECISION))
    for rotation, translation in found:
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


def common_operations(structure: Structure, positions: Tensor) -> list[Operation]:
    """The operations that keep every geometry of `positions`, and the atoms' magnetic moments."""
    geometries = _fractions(structure, positions)
    moments = structure.moments.reshape(-1, len(structure.symbols)).T.tolist()
    labels = list(zip(structure.symbols, map(tuple, moments), strict=True))
    kinds = [labels.index(label) for label in labels]

    def apart(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.linalg.norm(((left - right + 0.5) % 1 - 0.5) @ structure.cell.vectors, axis=-1)

    found = []
    for rotation, translation in _space_group(structure, geometries[0], kinds, _EXACT):
        images = geometries @ rotation.T + translation
        sites = apart(images[0, :, None], geometries[0]).argmin(1)
        if apart(images, geometries[:, sites]).max() <= 3 * _EXACT:
            found.append(Operation(rotation, translation, sites))
    return found


def _fractions(structure: Structure, positions: Tensor) -> np.ndarray:
    """Each geometry in fractional coordinates, `(n, atoms, 3)`."""
    fractions = structure.cell.fractional(positions.detach().to(torch.device("cpu")))
    return fractions.reshape(-1, len(structure.symbols), 3).numpy()


def _space_group(
    structure: Structure, fractions: np.ndarray, kinds: Sequence[int], precision: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pairs (R, t), in fractional coordinates, that keep one geometry."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it reports errors
        crystal = (structure.cell.vectors, fractions, kinds)
        group = require("spglib").get_symmetry(crystal, precision)
    if group is None:
        return [(np.eye(3, dtype=np.intc), np.zeros(3))]
    return list(zip(group["rotations"], group["translations"], strict=True))


def _fast_multiple(divisor: int, least: int) -> int:
    """The first multiple of `divisor` from `least` on that adds no prime factor above 5."""
    counts = itertools.count(math.ceil(least / divisor))
    return divisor * next(n for n in counts if pow(30, n.bit_length(), n) == 0)
