"""The primitive cell of a crystal, with as many of the given axes as it can keep."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpt.atoms.constraints import as_constraints, free_directions
from torchpt.atoms.neighbours import close_pairs, nearest, separation
from torchpt.atoms.symmetry import ROUNDING, ask_spglib, kinds_of


@dataclass(frozen=True)
class Primitive:
    """A crystal in its smallest cell, turned in space as before.

    Attributes:
        atoms: The `ase.Atoms`, with their masses, moments, velocities and constraints.
        kept: Which of the given atoms those are.
        mixed: The axes whose lattice vectors are no longer along the given ones.
    """

    atoms: Any
    kept: list[int]
    mixed: list[int]


def primitive(atoms: Any, most: int) -> Primitive:
    """Atoms count as images of one another only if all that they carry is equal.

    A cell that would still have more than `most` atoms is left as it is.
    """
    given = atoms.cell.array
    crystal = given, atoms.get_scaled_positions(), np.array(_sorts(atoms))
    if (repeats := _repeats(*crystal)) == 1 or len(atoms) > most * repeats:
        return Primitive(atoms, list(range(len(atoms))), [])
    found = ask_spglib("standardize_cell", crystal, True, True, ROUNDING)
    if found is None:
        raise ValueError("primitive needs a crystal with no overlapping atoms. Check them.")
    if len(found[1]) == len(atoms):
        return Primitive(atoms, list(range(len(atoms))), [])
    vectors, mixed = _along_axes(np.rint(given @ np.linalg.inv(found[0])), given)
    lattice = vectors @ given
    fractions = atoms.positions @ np.linalg.inv(lattice)
    owners, (first, second) = np.arange(len(atoms)), close_pairs(lattice, fractions, 0.1)
    np.minimum.at(owners, second, first)
    kept, misses = np.unique(owners), np.zeros_like(fractions)
    np.add.at(misses, owners, (fractions - fractions[owners] + 0.5) % 1 - 0.5)
    share = len(kept) / len(atoms)

    bare = atoms.copy()
    bare.set_constraint()
    smaller = bare[kept]
    smaller.cell = lattice
    smaller.positions = (fractions + share * misses)[kept] @ lattice
    smaller.wrap()
    smaller.set_initial_charges(np.full(len(kept), atoms.get_initial_charges().mean()))
    smaller.set_constraint(as_constraints(free_directions(atoms)[kept]))
    return Primitive(smaller, kept.tolist(), mixed)


def _sorts(atoms: Any) -> list[int]:
    """A number for each atom, which is the same for those that only their places tell apart."""
    carried = [atoms.numbers, atoms.get_masses(), atoms.get_velocities(), free_directions(atoms)]
    carried.append(atoms.get_initial_magnetic_moments())
    for heights in (atoms.get_scaled_positions() * atoms.cell.lengths()).T[~atoms.pbc]:
        order = heights.argsort()  # no translation crosses an axis that is not periodic
        carried.append(np.cumsum(np.diff(heights[order], prepend=0) > ROUNDING)[order.argsort()])
    table = np.hstack([x.reshape(len(atoms), -1) for x in carried]).round(8) + 0.0
    return kinds_of(map(tuple, table.tolist()))


def _repeats(lattice: np.ndarray, fractions: np.ndarray, sorts: np.ndarray) -> int:
    """The number of translations that keep the crystal. spglib takes minutes if that is few."""
    counts, slack = np.bincount(sorts), 2 * ROUNDING
    most, rarest = np.gcd.reduce(counts), fractions[sorts == counts.argmin()]
    steps = rarest - rarest[0]
    tried = np.flatnonzero(separation(lattice, most * steps, 0 * steps) < most * slack)
    known, find = np.arange(len(steps)) == 0, nearest(lattice, fractions)

    def keeps(step: np.ndarray, some: slice) -> bool:
        images = fractions[some] + step
        sites = find(images)
        near = separation(lattice, images, fractions[sites]) < slack
        return bool((near & (sorts[sites] == sorts[some])).all())

    for index in tried:
        if not known[index] and keeps(steps[index], slice(8)) and keeps(steps[index], slice(None)):
            sums = nearest(lattice, steps)(steps + steps[index])
            while not known[sums[known]].all():
                known[sums[known]] = True
    return int(known.sum())


def _along_axes(multiples: np.ndarray, lattice: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Primitive vectors as fractions of the given ones, and the axes that they mix.

    The rows of `multiples` are the given vectors in a primitive basis. An axis is kept if the
    lattice is a stack of layers across it, each straight above the last.
    """
    standard = np.linalg.inv(multiples)
    steps = np.gcd.reduce(multiples.astype(int), axis=1)
    layers = standard * steps
    mixed = np.flatnonzero(abs(layers - layers.round()).max(0) > 1e-9).tolist()
    if len(mixed) == 3:
        return standard, mixed
    vectors = np.diag(1 / steps)
    sums = np.array(list(itertools.product((0, 1, -1), repeat=3))) @ standard
    flat = sums * np.isin(range(3), mixed)
    flat = flat[np.linalg.norm(flat @ lattice, axis=1).round(6).argsort(kind="stable")]
    own = [x for x in standard if abs(np.delete(x, mixed)).max() < 1e-9]
    for pair in itertools.permutations([*own, *flat], len(mixed)):
        vectors[mixed] = np.reshape(pair, (-1, 3))
        if np.isclose(np.linalg.det(vectors), abs(np.linalg.det(standard))):
            return vectors, mixed
    return standard, [0, 1, 2]
