"""The states at save times, from a Chebyshev series over each step that holds one."""

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.methods.block import search_rows, to_device
from torchpt.methods.explicit.scheme import DEGREE


class DenseOutput:
    """Fills `values` `(count, B, K, N, Ng)` with the states at `times` `(B or 1, Q)`.

    Each member's values begin with its time number `first`, `(B or 1,)`. A time that is within
    `slack` of the end of a step belongs to that step.
    """

    def __init__(
        self, times: np.ndarray, first: np.ndarray, count: int, like: Tensor, slack: float
    ) -> None:
        self.times, self.first, self.slack = times, first[:, None], slack
        self._room = memory.empty((count + 1, *like.shape), like)  # the last takes the padding
        self.values, self.reached = self._room[:count], self.first

    def plan(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Take note of the next steps `(B or 1, S)`, and say which hold an output of any member."""
        stop = self.first + len(self.values)
        ends = np.where(sizes > 0, starts + sizes + self.slack, -np.inf)
        passed = search_rows(self.times, np.maximum.accumulate(ends, 1))
        bounds = np.column_stack([np.broadcast_to(self.reached, (len(passed), 1)), passed])
        self.bounds = np.minimum(np.maximum(bounds, self.reached), stop)
        self.starts, self.sizes, self.counts = starts, sizes, np.diff(self.bounds)
        self.needed: np.ndarray = self.counts.any(0)
        return self.needed

    def keep(self, kept: np.ndarray) -> None:
        """Move on the members `(B or 1,)` that keep those steps."""
        self.reached = np.where(kept[:, None], self.bounds[:, -1:], self.reached)
        if (self.reached == self.reached[0]).all():
            self.reached = self.reached[:1]

    def fill(self, steps: slice, series: Tensor) -> None:
        """From the `series` `(S, DEGREE + 1, B, K, N, Ng)` of those of `steps` that are needed."""
        which, device = steps.start + np.flatnonzero(self.needed[steps]), series.device
        bounds, counts = self.bounds[:, which].T[..., None], self.counts[:, which].T[..., None]
        slots, rows = np.arange(counts.max()), np.arange(counts.shape[1])[:, None]
        numbers = np.minimum(bounds + slots, self.times.shape[1] - 1)  # (S, B or 1, slots)
        times = self.times[0, numbers] if len(self.times) == 1 else self.times[rows, numbers]
        sizes = np.maximum(self.sizes[:, which].T[..., None], 1e-300)
        shares = np.clip(times - self.starts[:, which].T[..., None], 0, sizes) / sizes
        angles = to_device(device, np.arccos(2 * shares - 1))[..., None]
        weights = (angles * torch.arange(DEGREE + 1, device=device)).cos_().to(series.real.dtype)
        columns = np.where(slots < counts, numbers - self.first, len(self.values))
        # Members with the same steps count as one, with longer rows.
        series = series.unflatten(2, (len(rows), -1)).transpose(1, 2)
        # Orbitals in columns are turned into rows before or after the product, where they are fewer.
        late = series.stride(-1) != 1 and len(slots) < series.shape[2] and len(rows) == 1
        stored = (series.movedim(-1, 3) if late else series).contiguous()
        values = weights @ torch.view_as_real(stored).flatten(3)
        values = torch.view_as_complex(values.view(-1, *stored.shape[3:], 2))
        room, places = self._room.view(-1, *series.shape[3:]), (columns * len(rows) + rows).ravel()
        room.index_copy_(0, to_device(device, places), values.movedim(1, -1) if late else values)
