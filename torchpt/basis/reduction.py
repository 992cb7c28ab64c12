"""The irreducible k-points of a mesh, and the way from them to all of it.

An operation x -> R x + t takes the orbital psi_k(x) to psi(R^-1 (x - t)), at the k-point R^-T k.
If rho and H are invariant under a group of them, the orbitals at one k-point of each star give
every other, and the density is the weighted sum over those, averaged over the group.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.cell import integer_box
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.sphere_transform import Constants


@dataclass(frozen=True, eq=False)
class Operation:
    """x -> R x + t in fractional coordinates, followed by time reversal if `sign` is -1.

    `sites[i]` is the atom that it takes atom i to.
    """

    rotation: np.ndarray
    translation: np.ndarray
    sites: np.ndarray
    sign: int = 1

    def cartesian(self, basis: PlaneWaves) -> np.ndarray:
        """R as it acts on Cartesian vectors."""
        return basis.cell.vectors.T @ self.rotation @ np.linalg.inv(basis.cell.vectors.T)

    def on_momenta(self, q: np.ndarray) -> np.ndarray:
        """The images of the wave vectors `(..., 3)`, as fractions of the reciprocal vectors."""
        return self.sign * q @ np.rint(np.linalg.inv(self.rotation))

    def on_mesh(self, basis: PlaneWaves, counts: Sequence[int]) -> np.ndarray | None:
        """The index of each k-point's image, if the mesh maps onto itself."""
        steps = (self.on_momenta(basis.kpoints) - basis.kpoints[0]) * counts
        return _flat(steps, counts)

    def on_grid(self, basis: PlaneWaves) -> np.ndarray | None:
        """The index of each point's image, if the density's grid maps onto itself."""
        points = integer_box((0, 0, 0), basis.shape) / basis.shape
        return _flat((points @ self.rotation.T + self.translation) * basis.shape, basis.shape)

    def keeps_grid(self, shape: Sequence[int]) -> bool:
        """Whether `on_grid` has an answer."""
        steps = np.c_[self.rotation / np.array(shape), self.translation] * np.array(shape)[:, None]
        return bool(np.abs(steps - np.rint(steps)).max() < 1e-6)


class WaveMap:
    """Takes the orbitals at the k-points `sources` of `basis` to those at `targets`.

    Target n is the image of source n under `operations[n]`. Both spins move alike.
    """

    def __init__(
        self,
        basis: PlaneWaves,
        operations: Sequence[Operation],
        sources: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        signs = np.array([operation.sign for operation in operations])[:, None, None]
        q = signs * (basis.waves[targets] + basis.kpoints[targets, None])
        before = q @ np.stack([operation.rotation for operation in operations])
        waves = np.rint(before - basis.kpoints[sources, None]).astype(int)
        angles = q @ np.stack([operation.translation for operation in operations])[..., None]
        mask = basis.mask(torch.device("cpu")).numpy()[targets]
        self._tensor = Constants(
            index=basis.transform.find(sources, waves)[:, None],
            phases=(np.exp(-2j * math.pi * angles[..., 0]) * mask)[:, None],
            reversed=signs < 0,
        )

    def __call__(self, orbitals: Tensor) -> Tensor:
        """From and to `(B, spins, len(sources), M, size)`."""
        index, phases, flags = (self._tensor(x, orbitals.device) for x in self._tensor.arrays)
        moved = pad(orbitals, (0, 1)).gather(-1, index.expand_as(orbitals))
        moved = moved * phases.to(moved.dtype)
        return torch.where(flags, moved.conj(), moved)


class Reduction:
    """The mesh `counts` of the basis `full`, reduced by a `group` that starts with the identity.

    Attributes:
        basis: The plane waves of the irreducible k-points.
        generators: Operations of which every other is a product.
    """

    def __init__(
        self,
        full: PlaneWaves,
        counts: Sequence[int],
        group: Sequence[Operation],
        generators: Sequence[Operation],
    ) -> None:
        self.generators = generators
        self.full, points = full, np.arange(len(full.kpoints))
        actions = np.stack([x.sign * x.rotation for x in group])
        turns = [group[n] for n in sorted(np.unique(actions, axis=0, return_index=True)[1])]
        images = np.stack([_certain(x.on_mesh(full, counts)) for x in turns])
        kept, parent, stars = np.unique(images.min(0), return_inverse=True, return_counts=True)
        leading = (images[:, kept[parent]] == points).argmax(0)
        self.basis = full.at(full.kpoints[kept])
        self._unfold = WaveMap(full, [turns[n] for n in leading], kept[parent], points)
        orbits = _orbits([_certain(x.on_grid(full)) for x in generators])
        rotations = np.stack([x.cartesian(full) for x in group])
        signs = np.array([x.sign for x in group])[:, None, None]
        spin = np.arange(full.spins)[:, None]
        self._tensor = Constants(
            kept=(kept + len(points) * spin).ravel(),
            parent=(parent + len(kept) * spin).ravel(),
            stars=np.tile(stars, full.spins),
            orbits=orbits,
            sizes=np.bincount(orbits),
            currents=(signs * rotations).mean(0),
            rotations=rotations,
            sites=np.stack([x.sites for x in group]),
            reversed=np.tile([turns[n].sign < 0 for n in leading], full.spins),
        )

    def stars(self, device: torch.device) -> Tensor:
        """How many k-points each irreducible block stands for, `(K,)`."""
        return self._tensor("stars", device)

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
        """The orbitals `(B, K, M, size)` on the whole mesh."""
        copies = orbitals.index_select(1, self._tensor("parent", orbitals.device))
        return self._unfold(copies.unflatten(1, (self.full.spins, -1))).flatten(1, 2)

    def symmetric_density(self, charge: Tensor) -> Tensor:
        """The mean of `charge` `(B, spins, points)` over the group."""
        orbits, sizes = (self._tensor(name, charge.device) for name in ("orbits", "sizes"))
        sums = charge.new_zeros(*charge.shape[:2], len(sizes)).index_add(2, orbits, charge)
        return (sums / sizes).index_select(2, orbits)

    def symmetric_current(self, current: Tensor) -> Tensor:
        """The mean of `current` `(B, 3)` over the group."""
        return current @ self._tensor("currents", current.device).T.to(current.dtype)

    def symmetric_forces(self, forces: Tensor) -> Tensor:
        """The mean of `forces` `(B, atoms, 3)` over the group."""
        rotations, sites = (self._tensor(name, forces.device) for name in ("rotations", "sites"))
        return (forces[:, sites] @ rotations.to(forces.dtype)).mean(1)


def _flat(steps: np.ndarray, shape: Sequence[int]) -> np.ndarray | None:
    """The flat index of the points `(n, 3)` on a periodic grid, if all of them lie on it."""
    whole = np.rint(steps)
    if np.abs(steps - whole).max() > 1e-6:
        return None
    return np.ravel_multi_index(tuple(whole.astype(int).T), tuple(shape), mode="wrap")


def _certain(images: np.ndarray | None) -> np.ndarray:
    assert images is not None
    return images


def _orbits(maps: Sequence[np.ndarray]) -> np.ndarray:
    """A label for each point, shared by those that the permutations `maps` connect."""
    images = np.concatenate(maps)
    points = np.tile(np.arange(len(maps[0])), len(maps))
    links = coo_array((np.ones(len(points), dtype=np.int8), (points, images)))
    return connected_components(links, directed=False)[1].astype(np.int64)
