"""The space group of a crystal, from spglib, and the density's grid that it allows."""

import itertools
import math
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.extra import require
from torchpt.atoms.neighbours import nearest, separation
from torchpt.atoms.structure import Structure
from torchpt.basis.crystal_basis import Operation
from torchpt.core.constants import BOHR

Motion: TypeAlias = tuple[np.ndarray, np.ndarray]

ROUNDING = 1e-3
"""The angstrom within which a structure counts as a symmetric one whose digits were rounded."""

_PRECISION = 1e-4  # bohr, which covers coordinates typed to five digits
_EXACT = 1e-8  # bohr; a reduction by a rougher symmetry would change the results
_LARGEST_DENOMINATOR = 12


def symmetric_grid(structure: Structure, least: Sequence[int]) -> tuple[int, ...]:
    """The smallest fast grid of `least` points or more that the space group maps onto itself.

    An operation x -> R x + t does so if the axes that R mixes have equally many points, and t is
    a whole number of steps. Operations whose t is no simple fraction, as when the origin is at an
    arbitrary point, fit no grid. A batch gets a grid that suits the operations that all its
    geometries share, and those of each one too if that no more than doubles it.
    """
    geometries = _fractions(structure, structure.positions)
    kinds = [structure.elements.index(symbol) for symbol in structure.symbols]
    lattice = structure.cell.vectors
    groups = [space_group(lattice, fractions, kinds, _PRECISION) for fractions in geometries]
    each = _grid_for([motion for group in groups for motion in group], least)
    if len(geometries) == 1:
        return each
    common = _shared(lattice, geometries, kinds, _PRECISION)
    shared = _grid_for([(x.rotation, x.translation) for x in common], least)
    return each if math.prod(each) <= 2 * math.prod(shared) else shared


def _grid_for(operations: list[Motion], least: Sequence[int]) -> tuple[int, ...]:
    rotations, translations = map(np.array, zip(*operations, strict=True))
    denominators = simple_denominators(translations, _PRECISION)
    fitting = denominators.all(1)
    linked = (rotations[fitting] != 0).any(0) | np.eye(3, dtype=bool)
    linked, divisors = linked | linked.T, np.lcm.reduce(denominators[fitting], initial=1).tolist()
    groups = [np.flatnonzero(row).tolist() for row in linked @ linked]
    return tuple(
        _fast_multiple(math.lcm(*(divisors[i] for i in group)), max(least[i] for i in group))
        for group in groups
    )


def simple_denominators(values: np.ndarray, slack: float) -> np.ndarray:
    """The least small denominator of a fraction within `slack` of each of `values`, or else 0."""
    tried = np.arange(1, _LARGEST_DENOMINATOR + 1)
    near = abs((values[..., None] * tried + 0.5) % 1 - 0.5) < slack * tried
    return (near.argmax(-1) + 1) * near.any(-1)


def common_operations(structure: Structure, positions: Tensor) -> list[Operation]:
    """The operations that keep every geometry of `positions`, and the atoms' magnetic moments."""
    moments = structure.moments.reshape(-1, len(structure.symbols)).T.tolist()
    kinds = kinds_of(zip(structure.symbols, map(tuple, moments), strict=True))
    return _shared(structure.cell.vectors, _fractions(structure, positions), kinds, _EXACT)


def rotations_lost_to_rounding(structure: Structure) -> int:
    """How many rotations one geometry would gain if its atoms moved by `ROUNDING`."""
    kinds = kinds_of(zip(structure.symbols, structure.moments.tolist(), strict=True))
    crystal = structure.cell.vectors, _fractions(structure, structure.positions)[0], kinds
    near, exact = (
        {r.tobytes() for r, _ in space_group(*crystal, x)} for x in (ROUNDING / BOHR, _EXACT)
    )
    return len(near - exact)


def kinds_of(labels: Iterable[Hashable]) -> list[int]:
    """A number for each atom, which is the same where the labels are."""
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(label, len(numbers)) for label in labels]


def _shared(
    lattice: np.ndarray, geometries: np.ndarray, kinds: Sequence[int], precision: float
) -> list[Operation]:
    found, find = [], nearest(lattice, geometries[0])
    for rotation, translation in space_group(lattice, geometries[0], kinds, precision):
        images = geometries @ rotation.T + translation
        sites = find(images[0])
        if separation(lattice, images, geometries[:, sites]).max() <= 3 * precision:
            found.append(Operation(rotation, translation, sites))
    return found


def _fractions(structure: Structure, positions: Tensor) -> np.ndarray:
    """Each geometry in fractional coordinates, `(n, atoms, 3)`."""
    fractions = structure.cell.fractional(positions.detach().to(torch.device("cpu")))
    return fractions.reshape(-1, len(structure.symbols), 3).numpy()


def space_group(
    lattice: np.ndarray, fractions: np.ndarray, kinds: Sequence[int], precision: float
) -> list[Motion]:
    """The pairs (R, t), in fractional coordinates, that keep one geometry."""
    group = ask_spglib("get_symmetry", (lattice, fractions, kinds), symprec=precision)
    if group is None:
        return [(np.eye(3, dtype=np.intc), np.zeros(3))]
    return list(zip(group["rotations"], group["translations"], strict=True))


def ask_spglib(name: str, *arguments: Any, **options: Any) -> Any:
    """Call a function of spglib, which gives `None` if it fails."""
    # It warns of a change in how it reports errors.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(require("spglib"), name)(*arguments, **options)


def _fast_multiple(divisor: int, least: int) -> int:
    """The first multiple of `divisor` from `least` on that adds no prime factor above 5."""
    counts = itertools.count(math.ceil(least / divisor))
    return divisor * next(n for n in counts if pow(30, n.bit_length(), n) == 0)
