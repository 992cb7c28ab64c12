"""A user's function of time whose values are arrays, such as H(t) or V(x, t).

It is written for one time, with torch or without. It is given many at once where that works.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched, tile
from torchpt.core.bulk import in_bulk, nearly_equal
from torchpt.core.layout import BatchLayout
from torchpt.core.probes import GOLDEN, irregular_times
from torchpt.core.user_function import UserFunction
from torchpt.fields.envelope import in_rows
from torchpt.fields.waves import is_wave

_VALUES = 1 << 16  # of one call for many times, which then stay in the cache

_Kind: TypeAlias = Literal["array", "vmap", "loop"]
Reduce: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From the values `(M, entries, *event)` at times `(M, entries or 1)` to `(M, entries, ...)`."""


@dataclass(frozen=True)
class _Way:
    """Times `(M, *shape)` go in as one array, through `torch.vmap`, or one by one."""

    kind: _Kind
    shape: tuple[int, ...] = ()


_ONE_BY_ONE = _Way("loop")


@dataclass(frozen=True)
class ArrayFunction(Batched):
    """`function(*fixed, t)`, with values `(*shape, *event)`.

    Attributes:
        members: The place of each member among the flat entries of `shape`.
        rest: The time for entries that no member needs.
        plain: The function on floats and NumPy arrays, if it is not written for tensors.
        single: Whether its values are in single precision.
        shared, each: How it takes many times, if all entries have the same or each has its own.
        wave: It is made of sines and polynomials of t alone.
    """

    function: UserFunction
    fixed: list[Tensor]
    shape: tuple[int, ...]
    event: tuple[int, ...]
    members: Tensor
    rest: float
    plain: Callable[..., Any] | None
    single: bool
    shared: _Way = _ONE_BY_ONE
    each: _Way | None = None
    wave: bool = False
    copies: int = 1

    def tiled(self, copies: int) -> "ArrayFunction":
        return replace(self, copies=self.copies * copies)

    def __call__(self, t: Tensor, reduce: Reduce) -> Tensor:
        """What `reduce` makes of each member's values at `t` `(..., B or 1)`."""
        count = len(self.members)
        if t.shape[-1] > 1:
            found = self._at_own_times(t.reshape(-1, count), reduce)
        else:
            entries = tile(self.members, self.copies) if self.shape else None
            found = self._reduced(t.reshape(-1, 1), reduce, entries)
        return found.reshape(*t.shape[:-1], -1, *found.shape[2:])

    def first(self) -> Tensor:
        """Its values `(1, entries, *event)` at the time `rest`."""
        return self._table(self.members.new_full((1, 1), self.rest, dtype=torch.float64))

    def _at_own_times(self, t: Tensor, reduce: Reduce) -> Tensor:
        """For `t` `(M, B)`, in the fewest calls. Each call gives all entries."""
        size, members = math.prod(self.shape), self.members
        if self.each is not None and (t.requires_grad or (t != t[:, :1]).any()):
            if members.equal(torch.arange(size, device=t.device)):
                return self._reduced(t, reduce)
            rows, places = in_rows(t, members, size, self.rest)
            found = self._reduced(rows.flatten(0, 1), reduce)
            return found.reshape(len(t), -1, *found.shape[2:])[:, places]
        times, where = t.flatten(), torch.arange(t.numel(), device=t.device).view_as(t)
        if not t.requires_grad:
            times, where = t.unique(return_inverse=True)
        if len(times) * size <= t.numel():
            return self._reduced(times[:, None], reduce)[where, members]
        # Few of the values are needed, so they are picked from each piece as it comes.
        flat, members = where.flatten(), members.expand_as(where).flatten()
        order, pieces = flat.argsort(), []
        flat, members = flat[order], members[order]
        for first, table in self._tables(times[:, None], reduce):
            here = (flat >= first) & (flat < first + len(table))
            pieces.append(table[flat[here] - first, members[here]])
        return torch.cat(pieces)[order.argsort()].unflatten(0, t.shape)

    def _reduced(self, times: Tensor, reduce: Reduce, entries: Tensor | None = None) -> Tensor:
        pieces = [x if entries is None else x[:, entries] for _, x in self._tables(times, reduce)]
        return torch.cat(pieces) if len(pieces) > 1 else pieces[0]

    def _tables(self, times: Tensor, reduce: Reduce) -> Iterator[tuple[int, Tensor]]:
        """The first row of each piece of `times` `(M, entries or 1)`, and the result for it."""
        rows = max(_VALUES // math.prod((*self.shape, *self.event)), 1)
        for first in range(0, len(times), rows):
            piece = times[first : first + rows]
            yield first, reduce(self._table(piece), piece)

    def _table(self, times: Tensor) -> Tensor:
        """The values `(M, entries, *event)` at `times` `(M, entries or 1)`.

        A function that is given an array of times may mix them, by a sum that was zero wherever it
        was tried. So one value is always compared with that of a call for its time alone.
        """
        way = self.each if times.shape[1] > 1 else self.shared if len(times) > 1 else _ONE_BY_ONE
        assert way is not None
        way = replace(way, kind="loop") if way.kind == "vmap" and len(times) == 1 else way
        values = self._called(way, times)
        if way.kind != "array" and not way.shape:
            return values
        row, entry = len(times) // 2, times.shape[1] // 2
        with torch.no_grad():
            alone = self._called(_ONE_BY_ONE, times[row, entry].view(1, 1))
            if nearly_equal(values[row, entry], alone[0, entry], self.single):
                return values
        if times.shape[1] == 1:
            return self._called(_ONE_BY_ONE, times)
        columns = enumerate(times.split(1, 1))
        return torch.stack([self._called(_ONE_BY_ONE, x)[:, index] for index, x in columns], 1)

    def _called(self, way: _Way, times: Tensor) -> Tensor:
        whole, times = (*self.shape, *self.event), times.reshape(len(times), *way.shape)
        if way.kind == "array":
            values = self.function(*self.fixed, times)
        elif way.kind == "vmap":
            values = in_bulk(lambda t: self.function(*self.fixed, t), [times])
        else:
            values = self._one_by_one(times)
        if values.shape != (len(times), *whole):
            raise self._reshaped(values.shape[1:])
        double = torch.complex128 if values.is_complex() else torch.float64
        return values.to(times.device, double).reshape(len(times), -1, *self.event)

    def _one_by_one(self, times: Tensor) -> Tensor:
        """Each value is copied, as a function may fill the same array again."""
        if len(times) == 1 and self.plain is None:
            return self.function(*self.fixed, times[0]).clone()[None]
        if self.plain is None or times.ndim > 1 or torch.is_grad_enabled():
            each = [self.function(*self.fixed, t).clone() for t in times]
        else:
            fixed = [x.numpy(force=True) for x in self.fixed]
            each = [_copied(self.plain(*fixed, t)) for t in times.tolist()]
        for shape in {tuple(x.shape) for x in each} - {(*self.shape, *self.event)}:
            raise self._reshaped(shape)
        if all(isinstance(x, np.ndarray) for x in each):
            return torch.from_numpy(np.array(each) if len(each) > 1 else each[0][None])
        return torch.stack([torch.as_tensor(x, device=times.device) for x in each])

    def _reshaped(self, shape: Sequence[int]) -> ValueError:
        return ValueError(
            f"{self.function.name} has shape {(*self.shape, *self.event)} at t={self.rest:g}, and "
            f"{tuple(shape)} at another time. Return the same shape at all times."
        )


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value.copy()


def for_tensors(
    name: str, function: Callable[..., Any], fixed: Sequence[Tensor], layout: BatchLayout
) -> tuple[UserFunction, bool]:
    """`function(*fixed, t)` for tensors, and whether it is given floats and NumPy arrays for them.

    It is if it then returns no tensor, or fails on tensors.
    """

    def through_numpy(*arguments: Tensor) -> Any:
        return function(*(x.numpy(force=True) if x.ndim else x.item() for x in arguments))

    times = torch.tensor(layout.times, dtype=torch.float64, device=layout.device)
    found = _tried(through_numpy, *fixed, times[0])
    foreign = found is not None and (
        not isinstance(found, Tensor) or _tried(function, *fixed, times[0]) is None
    )
    calls = ((*fixed, time) for time in times)
    return UserFunction.probe(name, through_numpy if foreign else function, *calls), foreign


def bind_array(
    layout: BatchLayout,
    name: str,
    function: Callable[..., Any],
    event_dims: Callable[[tuple[int, ...]], int],
    fixed: Sequence[Tensor] = (),
) -> ArrayFunction:
    """Lay out `function(*fixed, t)`, which returns a tensor or a NumPy array.

    `event_dims` checks the shape of a value, and says how many of its axes are not batch axes.
    """
    start, stop, fixed = layout.times[0], layout.times[-1], [x.to(layout.device) for x in fixed]
    user, foreign = for_tensors(name, function, fixed, layout)
    time = torch.tensor(start, dtype=torch.float64, device=layout.device)
    with torch.no_grad():
        given = user.as_given(*fixed, time)
    whole = tuple(inputs.as_finite(f"{name} at t={start:g}", given).shape)
    split = len(whole) - event_dims(whole)
    shape, event = whole[:split], whole[split:]
    entries = torch.arange(math.prod(shape), device=layout.device).view(*shape, 1)
    members, plain = layout.flat(name, entries, 1)[:, 0], function if foreign else None
    bound = ArrayFunction(user, fixed, shape, event, members, start, plain, inputs.is_single(given))
    if start == stop:
        return bound
    inside = time + GOLDEN * (stop - start)
    wave = not foreign and is_wave(lambda t: function(*fixed, t), inside)
    return replace(_with_ways(bound, start, stop), wave=wave)


@torch.no_grad()
def _with_ways(bound: ArrayFunction, start: float, stop: float) -> ArrayFunction:
    """With the fastest ways to call it that give what single calls do."""
    shape, event, device = bound.shape, bound.event, bound.members.device
    count = next(x for x in range(3, 99) if x not in (*shape, *event))  # so no axis is mistaken
    times = irregular_times(start, stop, count + 1, device)[1:]
    singly, entries = bound._called(_ONE_BY_ONE, times), torch.arange(math.prod(shape)).to(device)

    def works(way: _Way, index: Tensor) -> bool:
        found = _tried(bound._called, way, times[index, 0])
        return found is not None and nearly_equal(found, singly[index, entries], bound.single)

    tails = [(1,) * len(event)] + [()] * bool(shape and shape[-1] not in event)
    kinds: list[_Kind] = ["array", "loop"] if bound.plain else ["vmap", "array", "loop"]
    shared = [] if bound.plain else [_Way("vmap")]
    shared += [_Way("array", (1,) * len(shape) + tail) for tail in tails]
    each = [_Way(kind, (*shape, *tail)) for kind in kinds for tail in tails]
    rows = torch.arange(count, device=device)[:, None]
    bound = replace(bound, shared=next((x for x in shared if works(x, rows)), _ONE_BY_ONE))
    working = (x for x in each if len(entries) > 1 and works(x, (rows + entries) % count))
    return replace(bound, each=next(working, None))


@torch.no_grad()
def _tried(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its value, or `None` if it fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*arguments)
    except Exception:  # the user's code may fail in any way on what it was not written for
        return None
