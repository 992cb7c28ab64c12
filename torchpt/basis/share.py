"""Which of the stored k-points each process of a group holds.

All hold equally many, so that whatever goes by the size of a tensor is decided alike on all. One
that has fewer of its own fills up with *copies* of others, which count for nothing in any sum.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpt.core.processes import Processes


@dataclass(frozen=True, eq=False)
class Share:
    """This process's part of some k-points, each of which has a block for each of `spins`.

    Attributes:
        table: The k-points that each process holds, `(processes, L)`.
        owned: Which of those are not copies. Each k-point is owned once.
    """

    processes: Processes
    table: np.ndarray
    owned: np.ndarray
    spins: int

    @classmethod
    def dealt(cls, processes: Processes, count: int, spins: int) -> "Share":
        """Of `count` k-points, dealt out in turn, so that each process has some of every kind."""
        size = processes.size
        places = np.arange(size)[:, None] + size * np.arange(math.ceil(count / size))
        return cls(processes, places % count, places < count, spins)

    @classmethod
    def boxed(
        cls, processes: Processes, counts: Sequence[int], spins: int
    ) -> tuple["Share", np.ndarray, np.ndarray]:
        """Of a mesh, in equal boxes that wrap around. It also gives this one's corner and sides."""
        sides = _sides(counts, processes.size)
        corners = np.array([*itertools.product(*map(range, 0 * sides, counts, sides))])
        used = np.arange(processes.size) < len(corners)
        corners = corners[np.arange(processes.size) % len(corners)]
        places = corners.T[..., None] + np.indices(sides.tolist()).reshape(len(sides), 1, -1)
        table = np.ravel_multi_index(tuple(places), tuple(counts), mode="wrap")
        owned = (places < np.reshape(counts, (-1, 1, 1))).all(0) & used[:, None]
        return cls(processes, table, owned, spins), corners[processes.rank], sides

    @property
    def points(self) -> np.ndarray:
        """The k-points of this process, `(L,)`."""
        return np.asarray(self.table[self.processes.rank])

    @property
    def own(self) -> np.ndarray:
        """Which of those are not copies."""
        return np.asarray(self.owned[self.processes.rank])

    @cached_property
    def homes(self) -> tuple[np.ndarray, np.ndarray]:
        """The process that owns each k-point, and its place there."""
        owners, places = self.owned.nonzero()
        order = self.table[self.owned].argsort()
        return owners[order], places[order]

    @property
    def count(self) -> int:
        """That of the k-points of all processes."""
        return len(self.homes[0])

    @property
    def blocks(self) -> np.ndarray:
        """The number of each of this process's blocks among those of all."""
        return (self.count * np.arange(self.spins)[:, None] + self.points).ravel()

    def keep(self, values: Tensor, axis: int = 1) -> Tensor:
        """This process's blocks, of `values` that have all along `axis`."""
        return values.index_select(axis, torch.as_tensor(self.blocks, device=values.device))

    def gather(self, values: Tensor) -> Tensor:
        """`values` `(B, K, ...)` with the blocks of all processes."""
        every = self.processes.gather(values).unflatten(2, (self.spins, -1)).movedim(0, 2)
        owners, places = self.homes
        index = torch.as_tensor(owners * self.table.shape[1] + places, device=values.device)
        return every.flatten(2, 3).index_select(2, index).flatten(1, 2)

    def fetch(
        self, values: Tensor, wanted: Sequence[np.ndarray], device: torch.device | None = None
    ) -> Tensor:
        """From `values` `(B, K, ...)`, the blocks of the k-points that each process has `wanted`.

        The owners send theirs in turn, so none holds more than one other share at a time. What
        this process wanted comes on `device`, or else on that of the `values`.
        """
        (owners, places), rank = self.homes, self.processes.rank
        own, mine = values.unflatten(1, (self.spins, -1)), wanted[rank]
        found = own.new_empty(*own.shape[:2], len(mine), *own.shape[3:], device=device)
        asked = {int(x) for n, some in enumerate(wanted) for x in np.unique(owners[some]) if x != n}
        for source in sorted(asked | {rank}):
            theirs = self.processes.broadcast(own, source) if source in asked else own
            (to,) = np.nonzero(owners[mine] == source)
            some = theirs.index_select(2, torch.as_tensor(places[mine[to]], device=own.device))
            found.index_copy_(2, torch.as_tensor(to, device=found.device), some.to(found.device))
        return found.flatten(1, 2)


def _sides(counts: Sequence[int], processes: int) -> np.ndarray:
    """Those of the smallest box of which so many cover the mesh, cut across its first axes.

    A box has two k-points at least, since an axis of one block means that all share a tensor.
    """
    options = [np.unique(-(-n // np.arange(1, min(n, processes) + 1))) for n in counts]
    sides = np.array([*itertools.product(*options)])
    sides = sides[(-(-np.array(counts) // sides)).prod(1) <= processes]
    best = sides[sides.prod(1).argmin()]
    best[np.argmax(counts)] += best.prod() == 1
    return np.asarray(best)
