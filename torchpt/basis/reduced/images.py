"""The images of k-points in the first Brillouin zone, where a reduced basis is accurate.

A k-point on the zone's boundary has several, a reciprocal vector apart, and the basis has another
small error at each. To pick one would break the crystal's symmetry and leave a current in the
ground state. Such an orbital is therefore shared among all its images, by `Functions.isometry`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.cell import Cell
from torchpt.basis.reduced.functions import Functions
from torchpt.basis.sphere_transform import Constants
from torchpt.core.inputs import CPU

_TIE = 1e-6  # of the largest q^2, within which two images are equally short
_PAIRS = 1 << 22  # of a k-point and a reciprocal vector, that are compared at once


def shortest(cell: Cell, kpoints: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each image's k-point `(L,)` and its fractions `(L, 3)`, both in rising order."""
    vectors, kpoints = cell.reciprocal.vectors, kpoints - np.rint(kpoints)
    reach = np.linalg.norm(kpoints @ vectors, axis=1).max()
    lattice = cell.reciprocal.translations(2.001 * reach, CPU).numpy()
    steps, scale = np.rint(lattice @ np.linalg.inv(vectors)), np.square(vectors).sum(1).min()
    order, ties = np.lexsort(steps.T[::-1]), []
    steps, lattice = steps[order], lattice[order]
    for some in np.array_split(kpoints @ vectors, -(-len(kpoints) * len(lattice) // _PAIRS)):
        excess = 2 * some @ lattice.T + np.square(lattice).sum(1)
        ties.append(excess < excess.min(1, keepdims=True) + _TIE * scale)
    owners, chosen = np.concatenate(ties).nonzero()
    return owners, kpoints[owners] + steps[chosen]


@dataclass(frozen=True)
class Facet:
    """The k-points whose images are the same whole `offsets` `(images, 3)` from their first."""

    offsets: np.ndarray
    points: np.ndarray

    @property
    def inside(self) -> bool:
        """Whether they are within the zone, and so their own only images."""
        return len(self.offsets) == 1


class Images:
    """The L images of `kpoints`, facet by facet, and within one k-point by k-point.

    Attributes:
        owners: The k-point of each, `(L,)`.
        fractions: Each as fractions of the reciprocal vectors, `(L, 3)`.
    """

    def __init__(self, functions: Functions, kpoints: np.ndarray) -> None:
        self.functions, cell = functions, functions.sphere.cell
        owners, fractions = shortest(cell, kpoints)
        first, counts = np.unique(owners, return_index=True, return_counts=True)[1:]
        offsets = np.rint(fractions - fractions[first[owners]]).astype(np.int64)
        members: dict[bytes, list[int]] = {}
        for point, (start, count) in enumerate(zip(first, counts, strict=True)):
            members.setdefault(offsets[start : start + count].tobytes(), []).append(point)
        self.facets = [
            Facet(np.frombuffer(key, np.int64).reshape(-1, 3), np.array(points))
            for key, points in members.items()
        ]
        order = [(first[x.points, None] + np.arange(len(x.offsets))).ravel() for x in self.facets]
        self.owners, self.fractions = (x[np.concatenate(order)] for x in (owners, fractions))
        points = np.concatenate([x.points for x in self.facets])
        momenta = self.fractions @ cell.reciprocal.vectors
        self.table = Constants(
            points=points, places=points.argsort(), owners=self.owners, momenta=momenta
        )

    def __len__(self) -> int:
        return len(self.owners)

    def momenta(self, shift: Tensor | None, device: torch.device) -> Tensor:
        """q = k + A, float64 `(B or 1, 1, L, 3)`, for the vector potential `shift`."""
        q = self.table("momenta", device)[None, None]
        return q if shift is None else q + shift[:, None, None]

    def expand(self, orbitals: Tensor) -> Tensor:
        """From `(B, spins, k-points, N, size)` to `(B, spins, L, N, size)`. It keeps norms."""
        if len(self) == orbitals.shape[2]:
            return orbitals
        ordered, pieces = orbitals.index_select(2, self.table("points", orbitals.device)), []
        parts = ordered.split([len(x.points) for x in self.facets], 2)
        for facet, part in zip(self.facets, parts, strict=True):
            if not facet.inside:
                isometry = self.functions.isometry(facet.offsets, part)
                part = (part @ isometry.flatten(0, 1).T).unflatten(-1, isometry.shape[:2])
                part = part.transpose(3, 4).flatten(2, 3)
            pieces.append(part)
        return torch.cat(pieces, 2)

    def contract(self, images: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        if all(x.inside for x in self.facets):
            return images
        parts, pieces = images.split([len(x.points) * len(x.offsets) for x in self.facets], 2), []
        for facet, part in zip(self.facets, parts, strict=True):
            if not facet.inside:
                isometry = self.functions.isometry(facet.offsets, part)
                part = part.unflatten(2, (len(facet.points), -1)).transpose(3, 4).flatten(4)
                part = part @ isometry.flatten(0, 1).conj()
            pieces.append(part)
        return torch.cat(pieces, 2).index_select(2, self.table("places", images.device))

    def summed(self, values: Tensor) -> Tensor:
        """`values` `(B, spins, L, ...)`, summed over each block's images, as `(B, K, ...)`."""
        shape = *values.shape[:2], len(self.table.arrays["points"]), *values.shape[3:]
        owners = self.table("owners", values.device)
        return values.new_zeros(shape).index_add(2, owners, values).flatten(1, 2)
