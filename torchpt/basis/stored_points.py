"""The k-points of a mesh that are stored, and the way from one such set to another."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.reduction import Reduction
from torchpt.basis.share import Share
from torchpt.core import memory


@dataclass(frozen=True)
class StoredPoints:
    """Those of a mesh of `cells` that any `reduction` keeps, and of those any `share`.

    Values are levels, sigma or orbitals `(B, K, ...)`, with a block for each of `spins`.
    """

    cells: int
    spins: int
    reduction: Reduction | None
    share: Share | None

    @property
    def table(self) -> np.ndarray:
        """The k-points of the mesh that each process stores, `(processes or 1, L)`."""
        points = self.reduction.kept if self.reduction else np.arange(self.cells)
        return np.asarray(points[self.share.table] if self.share else points[None])

    @property
    def parents(self) -> np.ndarray:
        """For each k-point of the mesh, the one that gives it, among those that any stores."""
        return self.reduction.parent if self.reduction else np.arange(self.cells)

    @property
    def stars(self) -> np.ndarray:
        """The k-points of the mesh that come from this process's own."""
        if self.share is None:
            return np.arange(self.cells)
        return np.flatnonzero(self.share.homes[0][self.parents] == self.share.processes.rank)

    def at(self, points: np.ndarray, values: Tensor, orbitals: bool) -> Tensor:
        """`values` at some `points` of the mesh, whose parents are on this process."""
        sources = self.parents[points]
        if self.share is not None:
            sources = self.share.homes[1][sources]
        return self._images(points, values, sources, orbitals)

    def moved(self, values: Tensor, target: "StoredPoints", orbitals: bool) -> Tensor:
        """`values` on the blocks of `target`, from whichever processes have their parents."""
        if np.array_equal(table := target.table, self.table):
            return values
        own = table[target.share.processes.rank if target.share else 0]
        if self.share is None:
            return self.at(own, values, orbitals)
        wanted = np.broadcast_to(self.parents[table], (self.share.processes.size, len(own)))
        return self._images(own, self.share.fetch(values, [*wanted]), np.arange(len(own)), orbitals)

    def _images(
        self, points: np.ndarray, values: Tensor, sources: np.ndarray, orbitals: bool
    ) -> Tensor:
        """At `points` of the mesh, whose parents have the places `sources` in `values`."""
        need = values.numel() * values.element_size() * self.spins * len(points) / values.shape[1]
        remedy = "Use observables in place of phi, or keep fewer states."
        memory.require(need * orbitals, values.device, f"phi on {len(points):,} k-points", remedy)
        if self.reduction is not None:
            images = self.reduction.orbitals_at if orbitals else self.reduction.values_at
            return images(points, values, sources)
        index = torch.as_tensor(sources, device=values.device)
        return values.unflatten(1, (self.spins, -1)).index_select(2, index).flatten(1, 2)
