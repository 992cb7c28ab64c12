"""The states at save times, from the start and the slopes of each step that holds one."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.algebra import phase, scale_
from torchpt.methods.block import search_rows, to_device
from torchpt.methods.explicit.scheme import interpolation


class DenseOutput:
    """Fills `values` `(count, B, K, N, Ng)` with the states at `times` `(B or 1, Q)`.

    Each member's values begin with its time number `first`, `(B or 1,)`. A time that is within
    `slack` of the end of a step belongs to that step. `reached` `(B or 1, 1)` is the next number.

    For a few steps at a time: `plan` them, `collect` those that are needed, and `flush`.
    """

    def __init__(
        self, times: np.ndarray, first: np.ndarray, count: int, like: Tensor, slack: float
    ) -> None:
        self.times, self.first, self.slack = times, first[:, None], slack
        self._room = memory.empty((count + 1, *like.shape), like)  # the last takes the padding
        self.values, self.reached = self._room[:count], self.first
        self._held: list[Tensor] = []

    def plan(
        self, starts: np.ndarray, sizes: np.ndarray, origin: np.ndarray, rates: Tensor
    ) -> list[bool]:
        """Take note of the next steps `(B or 1, S)`, and say which hold an output of any member.

        In those steps the orbitals lack the phase -`rates` (t - `origin`).
        """
        ends = np.where(sizes > 0, starts + sizes + self.slack, -np.inf)
        passed = search_rows(self.times, np.maximum.accumulate(ends, 1))
        bounds = np.zeros(
            (max(len(passed), len(self.reached), len(origin)), sizes.shape[1] + 1), int
        )
        bounds[:, 1:] = passed
        bounds = np.minimum(np.maximum(bounds, self.reached), self.first + len(self.values))
        self._next, counts = bounds[:, -1:], bounds[:, 1:] - bounds[:, :-1]
        self._shared, self._done = len(bounds) == 1, 0
        steps, rows = np.nonzero(counts.T)
        if not len(steps):
            return [False] * sizes.shape[1]
        moved, pairs = partial(to_device, rates.device), counts[rows, steps]
        if self._shared:  # one product for each step, with a row for each output
            numbers, steps = np.arange(bounds[0, 0], bounds[0, -1])[:, None], steps.repeat(pairs)
            rows, self._places = 0 * steps, numbers[:, 0] - self.first[0]
            rates = rates[None]
        else:  # one for each pair of a step and a member, with as many rows as any has outputs
            slots = np.arange(pairs.max())
            numbers = np.minimum(bounds[rows, steps, None] + slots, self.times.shape[1] - 1)
            columns = numbers - self.first[rows % len(self.first)]
            columns = np.where(slots < pairs[:, None], columns, len(self.values))
            self._places, members = columns * len(bounds) + rows[:, None], moved(rows)
            rates = rates.index_select(0, members)[:, None]
        times, own = (
            self.times[(rows % len(self.times))[:, None], numbers],
            (rows % len(sizes), steps),
        )
        shares = (times - starts[own][:, None]) / sizes[own][:, None]
        self._weights = interpolation(moved(shares)).to(self._room.dtype.to_real())
        lags = moved(origin[rows % len(origin), None] - times)[..., None, None]
        self._turns = phase(lags * rates).to(self._room.dtype)[..., None]
        lengths = counts[0] if self._shared else np.count_nonzero(counts, 0)
        pieces = self._weights[:, 0] if self._shared else members
        self._pieces = iter(pieces.split(lengths[lengths > 0].tolist()))
        return (lengths > 0).tolist()

    def collect(self, terms: Tensor, flat: Tensor) -> None:
        """Take the next needed step's `terms` `(12, B, K, N, Ng)`, also given as real vectors."""
        piece = next(self._pieces)
        self._held.append(piece @ flat if self._shared else terms.transpose(0, 1)[piece])

    def flush(self, terms: Tensor) -> None:
        """Write the outputs of the steps that were collected, from memory laid out like `terms`."""
        if not self._held:
            return
        held = self._held[0] if len(self._held) == 1 else torch.cat(self._held)
        own = slice(self._done, self._done + len(held))
        self._held, self._done, places = [], own.stop, self._places[own]
        if self._shared:
            values = torch.view_as_complex(held.view(len(held), -1, 2))
            values = values.as_strided((len(held), *self.values.shape[1:]), terms.stride())
            target = self._room[places[0] : places[-1] + 1]
            if torch.is_grad_enabled():
                target.copy_(values * self._turns[own])
            else:
                torch.mul(values, self._turns[own], out=target)
            return
        values = self._weights[own] @ torch.view_as_real(held.contiguous()).flatten(2)
        values = torch.view_as_complex(values.view(*values.shape[:2], *held.shape[2:], 2))
        values = scale_(values, self._turns[own]).flatten(0, 1)
        self._room.flatten(0, 1).index_copy_(0, to_device(held.device, places.ravel()), values)

    def keep(self, kept: np.ndarray) -> None:
        """Move on the members `(B,)` that keep the planned steps."""
        self.reached = np.where(kept[:, None], self._next, self.reached)
        if (self.reached == self.reached[0]).all():
            self.reached = self.reached[:1]
