"""The irreducible k-points of a mesh, and the way from them to all of it.

An operation x -> R x + t takes the orbital psi_k(x) to psi(R^-1 (x - t)), at the k-point R^-T k.
If rho and H are invariant under a group of them, the orbitals at one k-point of each star give
every other, and the density is the weighted sum over those, averaged over the group.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchpt.basis.crystal_basis import CrystalBasis, Operation
from torchpt.basis.sphere_transform import Constants

_PIECE = 1 << 18  # functions, over all k-points, for which a map is made at once


class Reduction:
    """The mesh `counts` of the basis `full`, reduced by a `group` that starts with the identity.

    It makes no table of the functions of the whole mesh, unless `unfold` is called.

    Attributes:
        kept: The index in the mesh of each irreducible k-point.
        parent: For each k-point of the mesh, the place in `kept` of the one that gives it.
        stars: How many k-points each irreducible block stands for, `(K,)`.
        generators: Operations of which every other is a product.
    """

    def __init__(
        self,
        full: CrystalBasis,
        counts: Sequence[int],
        group: Sequence[Operation],
        generators: Sequence[Operation],
    ) -> None:
        self.group, self.generators = group, generators
        self.full, points = full, np.arange(len(full.kpoints))
        actions = np.stack([x.sign * x.rotation for x in group])
        turns = [group[n] for n in sorted(np.unique(actions, axis=0, return_index=True)[1])]
        images = np.stack([_certain(x.on_mesh(full, counts)) for x in turns])
        kept, parent, stars = np.unique(images.min(0), return_inverse=True, return_counts=True)
        leading = (images[:, kept[parent]] == points).argmax(0)
        self.kept, self.parent, self._leading = kept, parent, [turns[n] for n in leading]
        self.stars = np.tile(stars, full.spins)
        rotations = np.stack([x.cartesian(full) for x in group])
        signs = np.array([x.sign for x in group])[:, None, None]
        spin = np.arange(full.spins)[:, None]
        self._tensor = Constants(
            kept=(kept + len(points) * spin).ravel(),
            parent=(parent + len(kept) * spin).ravel(),
            currents=(signs * rotations).mean(0),
            rotations=rotations,
            sites=np.stack([x.sites for x in group]),
            reversed=np.tile([x.sign < 0 for x in self._leading], full.spins),
        )

    def __getstate__(self) -> dict[str, Any]:
        """Without what is made at first use, since a pickled state has its reduction with it."""
        return {name: x for name, x in vars(self).items() if not hasattr(Reduction, name)}

    @cached_property
    def basis(self) -> CrystalBasis:
        """That of the irreducible k-points."""
        return self.full.at(self.full.kpoints[self.kept])

    @cached_property
    def _unfold(self) -> Callable[[Tensor], Tensor]:
        points = np.arange(len(self.parent))
        return self.full.mapping(self._leading, self.kept[self.parent], points)

    @cached_property
    def _orbits(self) -> Constants:
        orbits = _orbits([_certain(x.on_grid(self.full)) for x in self.generators])
        return Constants(orbits=orbits, sizes=np.bincount(orbits))

    def section(self) -> dict[str, Tensor]:
        """The group, for a checkpoint."""
        names = (field.name for field in fields(Operation))
        return {x: torch.from_numpy(np.stack([getattr(y, x) for y in self.group])) for x in names}

    def is_by(self, group: Sequence[Operation]) -> bool:
        """Whether that is its group, in any order."""
        return len(group) == len(self.group) and all(map(self.has, group))

    def has(self, operation: Operation) -> bool:
        """Whether the group moves space as `operation` does, whichever atoms there are."""
        return any(
            x.sign == operation.sign
            and np.array_equal(x.rotation, operation.rotation)
            and np.abs((x.translation - operation.translation + 0.5) % 1 - 0.5).max() < 1e-9
            for x in self.group
        )

    def fold(self, values: Tensor) -> Tensor:
        """The irreducible blocks of `(B, all blocks, ...)`."""
        return values.index_select(1, self._tensor("kept", values.device))

    def to_mesh(self, values: Tensor) -> Tensor:
        """Copy `(B, K, ...)` to each star. That suits levels, and sigma under time reversal too."""
        values = values.index_select(1, self._tensor("parent", values.device))
        if not values.is_complex():
            return values
        flags = self._tensor("reversed", values.device)[:, None, None]
        return torch.where(flags, values.conj(), values)

    def unfold(self, orbitals: Tensor) -> Tensor:
        """The orbitals `(B, K, M, size)` on the whole mesh, by a map that is kept."""
        copies = orbitals.index_select(1, self._tensor("parent", orbitals.device))
        return self._unfold(copies.unflatten(1, (self.full.spins, -1))).flatten(1, 2)

    def values_at(self, points: np.ndarray, values: Tensor, sources: np.ndarray) -> Tensor:
        """`to_mesh` at the `points` of the mesh alone, whose parents are `sources` in `values`."""
        index = torch.as_tensor(sources, device=values.device)
        values = values.unflatten(1, (self.full.spins, -1)).index_select(2, index)
        if values.is_complex():
            flags = self._tensor.arrays["reversed"][points, None, None]
            values = torch.where(
                torch.as_tensor(flags, device=values.device), values.conj(), values
            )
        return values.flatten(1, 2)

    def orbitals_at(self, points: np.ndarray, orbitals: Tensor, sources: np.ndarray) -> Tensor:
        """The same for `unfold`. It works in pieces, and keeps no map."""
        full, given = self.full, orbitals.unflatten(1, (self.full.spins, -1))
        found = given.new_empty(*given.shape[:2], len(points), *given.shape[3:])
        order = self.parent[points].argsort(kind="stable")  # so that a piece has few sources
        pieces = min(math.ceil(len(order) * full.size / _PIECE), len(order))
        for places in np.array_split(order, pieces) if pieces else ():
            targets = points[places]
            parents = self.parent[targets]
            used, index = np.unique(np.r_[self.kept[parents], targets], return_inverse=True)
            operations = [self._leading[n] for n in targets]
            move = full.at(full.kpoints[used]).mapping(operations, *np.split(index, 2))
            to, of = (torch.as_tensor(x, device=given.device) for x in (places, sources[places]))
            found.index_copy_(2, to, move(given.index_select(2, of)))
        return found.flatten(1, 2)

    def symmetric_density(self, charge: Tensor) -> Tensor:
        """The mean of `charge` `(B, spins, points)` over the group."""
        orbits, sizes = (self._orbits(name, charge.device) for name in ("orbits", "sizes"))
        sums = charge.new_zeros(*charge.shape[:2], len(sizes)).index_add(2, orbits, charge)
        return (sums / sizes).index_select(2, orbits)

    def symmetric_current(self, current: Tensor) -> Tensor:
        """The mean of `current` `(B, 3)` over the group."""
        return current @ self._tensor("currents", current.device).T.to(current.dtype)

    def symmetric_forces(self, forces: Tensor) -> Tensor:
        """The mean of `forces` `(B, atoms, 3)` over the group."""
        rotations, sites = (self._tensor(name, forces.device) for name in ("rotations", "sites"))
        return (forces[:, sites] @ rotations.to(forces.dtype)).mean(1)


def group_of(section: Mapping[str, Tensor]) -> list[Operation]:
    """The operations in a `Reduction.section`."""
    columns = (section[field.name].numpy() for field in fields(Operation))
    return [Operation(*row) for row in zip(*columns, strict=True)]


def _certain(images: np.ndarray | None) -> np.ndarray:
    assert images is not None
    return images


def _orbits(maps: Sequence[np.ndarray]) -> np.ndarray:
    """A label for each point, shared by those that the permutations `maps` connect."""
    images = np.concatenate(maps)
    points = np.tile(np.arange(len(maps[0])), len(maps))
    links = coo_array((np.ones(len(points), dtype=np.int8), (points, images)))
    return connected_components(links, directed=False)[1].astype(np.int64)
