"""The states at save times, from the start and the slopes of each step that holds one."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.algebra import phase, scale_
from torchpt.methods.block import search_rows, to_device
from torchpt.methods.explicit.scheme import interpolation

_ALONE = 1 << 14  # numbers, from which a step's outputs are written at once, while in the cache


class DenseOutput:
    """Fills `values` `(count, B, K, N, Ng)` with the states at `times` `(B or 1, Q)`.

    Each member's values begin with its time number `first`, `(B or 1,)`. A time that is within
    `slack` of the end of a step belongs to that step. `reached` `(B or 1, 1)` is the next number.

    For a few steps at a time: `plan` them, `collect` those that are needed, and `flush`.
    """

    def __init__(
        self,
        times: np.ndarray,
        first: np.ndarray,
        count: int,
        like: Tensor,
        slack: float,
        empty: Callable[[Sequence[int], Tensor], Tensor] = memory.empty,
    ) -> None:
        self.times, self.first, self.slack = times, first[:, None], slack
        self._room = empty((count + 1, *like.shape), like)  # the last takes the padding
        self.values, self.reached = self._room[:count], self.first
        self._held: list[Tensor] = []
        self._terms = like

    def plan(
        self, starts: np.ndarray, sizes: np.ndarray, origins: np.ndarray, rates: Tensor
    ) -> list[bool]:
        """Take note of the next steps `(B or 1, S)`, and say which hold an output of any member.

        In each step the orbitals lack the phase -`rates` (t - its entry of `origins`).
        """
        ends = np.where(sizes > 0, starts + sizes + self.slack, -np.inf)
        passed = search_rows(self.times, np.maximum.accumulate(ends, 1))
        height = max(len(passed), len(self.reached), len(origins))
        bounds = np.zeros((height, sizes.shape[1] + 1), int)
        bounds[:, 1:] = passed
        bounds = np.minimum(np.maximum(bounds, self.reached), self.first + len(self.values))
        self._next, counts = bounds[:, -1:], bounds[:, 1:] - bounds[:, :-1]
        self._shared, self._done, self._rates = height == 1, 0, rates
        steps, rows = np.nonzero(counts.T)
        if not len(steps):
            return [False] * sizes.shape[1]
        moved, pairs = partial(to_device, rates.device), counts[rows, steps]
        if self._shared:  # one product for each step, with a row for each output
            numbers, steps = np.arange(bounds[0, 0], bounds[0, -1])[:, None], steps.repeat(pairs)
            rows, self._places = 0 * steps, numbers[:, 0] - self.first[0]
        else:  # one for each pair of a step and a member, with as many rows as any has outputs
            slots = np.arange(pairs.max())
            numbers = np.minimum(bounds[rows, steps, None] + slots, self.times.shape[1] - 1)
            columns = numbers - self.first[rows % len(self.first)]
            columns = np.where(slots < pairs[:, None], columns, len(self.values))
            self._places, self._members = columns * height + rows[:, None], moved(rows)
        times = self.times[(rows % len(self.times))[:, None], numbers]
        start, size, origin = (x[rows % len(x), steps][:, None] for x in (starts, sizes, origins))
        self._weights = interpolation(moved((times - start) / size)).to(self._room.dtype.to_real())
        self._lags = moved(origin - times)[..., None, None, None]
        lengths = counts[0] if self._shared else np.count_nonzero(counts, 0)
        pieces = self._weights[:, 0] if self._shared else self._members
        self._pieces = iter(pieces.split(lengths[lengths > 0].tolist()))
        return (lengths > 0).tolist()

    def collect(self, terms: Tensor) -> None:
        """Take the next needed step's `terms` `(12, copies B, K, N, Ng)`, in rows or in columns."""
        if terms is not self._terms:
            self._terms, self._in_columns = terms, not terms.is_contiguous()
            stored = terms.movedim(-1, 1).flatten(0, 1) if self._in_columns else terms
            self._stored = torch.view_as_real(stored).view(len(terms), -1), stored.flatten(2)
        piece, (flat, stored) = next(self._pieces), self._stored
        if self._shared:
            self._held.append(piece @ flat)
        else:
            some = stored if len(piece) == stored.shape[1] else stored.index_select(1, piece)
            self._held.append(some.transpose(0, 1).clone(memory_format=torch.contiguous_format))
        if self._held[-1].numel() > _ALONE:
            self.flush()

    def flush(self) -> None:
        """Write the outputs of the steps that were collected."""
        if not self._held:
            return
        held = self._held[0] if len(self._held) == 1 else torch.cat(self._held)
        own = slice(self._done, self._done + len(held))
        self._held, self._done, places, rates = [], own.stop, self._places[own], self._rates
        if not self._shared and len(rates) > 1:
            rates = rates.index_select(0, self._members[own])[:, None]
        turns, shape = phase(self._lags[own] * rates).to(self._room.dtype), self._room.shape[1:]
        if self._shared:
            values = torch.view_as_complex(held.view(len(held), -1, 2))
            values = values.as_strided((len(held), *shape), self._terms.stride())
            target = self._room[places[0] : places[-1] + 1]
            if torch.is_grad_enabled():
                target.copy_(values * turns)
            else:
                torch.mul(values, turns, out=target)
            return
        terms = torch.view_as_real(held).view(len(held), len(self._terms), -1)
        values = torch.view_as_complex((self._weights[own] @ terms).unflatten(-1, (-1, 2)))
        if self._in_columns:
            values = values.unflatten(-1, (shape[3], *shape[1:3])).movedim(2, -1)
        values = scale_(values.view(*values.shape[:2], *shape[1:]), turns).flatten(0, 1)
        self._room.flatten(0, 1).index_copy_(0, to_device(held.device, places.ravel()), values)

    def keep(self, kept: np.ndarray) -> None:
        """Move on the members `(B,)` that keep the planned steps."""
        self.reached = np.where(kept[:, None], self._next, self.reached)
        if (self.reached == self.reached[0]).all():
            self.reached = self.reached[:1]
