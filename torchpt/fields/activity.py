"""Where functions of time change, and where they are not smooth, for adaptive steps."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.batch import Batched

_FEW = 64  # edges, which may be copied for each member


@dataclass(frozen=True)
class Knots(Batched):
    """Edges that all members share, at the sorted `times` `(1, n)` plus their `delay` `(B or 1,)`.

    A member with an infinite delay has none of them.
    """

    times: Tensor
    delay: Tensor


@dataclass(frozen=True)
class Activity(Batched):
    """Where an envelope changes. The first four fields are `(B or 1, pieces)`.

    From `start` to `stop`, samples no more than `scale` apart cannot miss a feature. It is not
    smooth at its edges: the `corners`, and the knots of the `tables`. Times may be infinite.
    """

    start: Tensor
    stop: Tensor
    scale: Tensor
    corners: Tensor
    tables: tuple[Knots, ...] = ()

    @classmethod
    def joined(cls, parts: Iterable["Activity"]) -> "Activity":
        """That of several envelopes together."""
        columns: list[list[Tensor]] = []
        tables: list[Knots] = []
        for part in parts:
            edges = part.corners
            if len(edges) == 1 and edges.shape[1] > _FEW:
                tables.append(Knots(edges.sort().values, edges.new_zeros(1)))
                edges = edges[:, :0]
            columns.append([part.start, part.stop, part.scale, edges])
            tables += part.tables
        start, stop, scale, edges = map(_side_by_side, zip(*columns, strict=True))
        start, stop, scale = torch.broadcast_tensors(start, stop, scale)
        return cls(start, stop, scale, edges, tuple(tables))

    @property
    def edges(self) -> Tensor:
        """All of them, `(B or 1, edges)`. That copies a table for each delay."""
        return self.thinned_edges(math.inf)

    def thinned_edges(self, most: float) -> Tensor:
        """The `edges`, with each table thinned to about the `most` for all members together."""
        members = max(len(x) for x in (self.corners, *(table.delay for table in self.tables)))
        strides = (max(math.ceil(members * x.times.shape[1] / most), 1) for x in self.tables)
        pairs = zip(self.tables, strides, strict=True)
        knots = (x.times[:, ::n] + x.delay[:, None] for x, n in pairs)
        return _side_by_side([self.corners, *knots])

    def count_edges(self, start: float, stop: float) -> int:
        """The most that any member has between two times."""
        counts = ((self.corners > start) & (self.corners < stop)).sum(1)
        for table in self.tables:
            times, delay = table.times[0].detach().contiguous(), table.delay.detach()
            first = torch.searchsorted(times, start - delay, right=True)
            counts = counts + (torch.searchsorted(times, stop - delay) - first).clamp(min=0)
        return int(counts.max())


def _side_by_side(parts: Iterable[Tensor]) -> Tensor:
    tensors = list(parts)
    members = max(map(len, tensors))
    return torch.cat([x.expand(members, -1) for x in tensors], 1)
