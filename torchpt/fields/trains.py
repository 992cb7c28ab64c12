"""Sums of pulses, of which only those that are on at a time are evaluated."""

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.batch import Batched, collapse, map_tensors, member_count, tensors
from torchpt.fields.activity import Activity
from torchpt.fields.waveforms import Carrier, Waveform

FEW = 8  # pulses, which are evaluated faster one by one than they are looked up
_VALUES = 1 << 21  # of parameters, gathered at once

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Total(Batched):
    """A sum of functions of time."""

    summands: tuple[Function, ...]

    def __call__(self, t: Tensor) -> Tensor:
        return functools.reduce(operator.add, (summand(t) for summand in self.summands))


@dataclass(frozen=True)
class Train(Total, Waveform):
    summands: tuple[Waveform, ...]

    @classmethod
    def of(cls, pulses: Iterable[Waveform]) -> "Train":
        """Their sum, in which many of one kind and of a similar length are held together."""
        single = [x for pulse in pulses for x in pulse.parts()]
        if len(single) <= FEW:
            return cls(tuple(single))
        summands: list[Waveform] = []
        for numbers, starts, ends in sorted_groups(single):
            alike = tuple(single[number] for number in numbers)
            if len(alike) <= FEW:
                summands += alike
            elif isinstance(alike[0], Carrier):
                summands.append(Stack.of(alike, starts, ends))
            else:
                zero = tensors(alike)[0].new_zeros(()).expand(member_count(alike), len(alike) + 1)
                summands.append(_Tables(alike, starts, ends, zero))
        return cls(tuple(summands))

    @property
    def analytic(self) -> bool:
        return all(pulse.analytic for pulse in self.summands)

    @property
    def stepwise(self) -> bool:  # type: ignore[override]
        return all(pulse.stepwise for pulse in self.summands)

    def parts(self) -> Iterator[Waveform]:
        return (x for pulse in self.summands for x in pulse.parts())

    def primitive(self) -> Total:
        return Total(tuple(pulse.primitive() for pulse in self.summands))

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        return [jump for pulse in self.summands for jump in pulse.jumps()]

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        return Activity.joined(pulse.activity(start, stop, slight) for pulse in self.summands)


def sorted_groups(pulses: Sequence[Waveform]) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
    """The numbers of single `pulses` of one kind and of a similar length, by their first times.

    With them come those times, and the times by which each and all before it are over.
    """
    kinds: dict[Hashable, list[tuple[float, float, int]]] = defaultdict(list)
    for number, pulse in enumerate(pulses):
        first, last = pulse.span()
        start, stop = first.min().item(), last.max().item()
        kind = type(pulse), *(x.requires_grad for x in tensors(pulse))
        kinds[kind, np.frexp(stop - start)[1] // 2, stop == math.inf] += [(start, stop, number)]
    for group in kinds.values():
        starts, stops, numbers = zip(*sorted(group), strict=True)
        yield list(numbers), np.array(starts), np.maximum.accumulate(stops)


@dataclass(frozen=True)
class _Window(Batched):
    """The sum of P `functions` that act point by point, as one with tensors `(B or 1, P, ...)`.

    Attributes:
        ends: The times `(1, P)` by which each is constant in all members, and so are those before.
        width: The most that lie between the first that is not over and the last that has begun.
        past: The sum `(B or 1, P + 1)` of the constants before each, unless those are zero.
    """

    functions: Any
    ends: Tensor
    width: int
    past: Tensor | None

    def __call__(self, t: Tensor) -> Tensor:
        first = self._first(t)
        total = torch.zeros_like(t) if self.past is None else entries(first, self.past)[..., 0]
        each = sum(x[0, 0].numel() for x in tensors(self.functions))
        size = t[..., :1].numel() * max(t.shape[-1], member_count(self)) * each
        at_once = max(_VALUES // (size + 1), 1)
        for numbers in torch.arange(self.width, device=t.device).split(at_once):
            total = total + self._values(t, first + numbers)[1].sum(-1)
        return total

    def each(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers of the functions that may be on and their values, `(..., B or 1, width)`."""
        return self._values(t, self._first(t) + torch.arange(self.width, device=t.device))

    def _first(self, t: Tensor) -> Tensor:
        return torch.searchsorted(self.ends[0], t.detach().contiguous())[..., None]

    def _values(self, t: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        index = numbers.clamp(max=self.ends.shape[1] - 1)
        some = map_tensors(functools.partial(entries, index), self.functions)
        return index, some(t[..., None]) * (index == numbers)


def entries(index: Tensor, table: Tensor) -> Tensor:
    """Each member's entries `index` `(..., B or 1, w)` of a `table` `(B or 1, P, ...)`."""
    return table[torch.arange(len(table), device=index.device)[:, None], index]


@dataclass(frozen=True)
class Stack(_Window, Waveform):
    """Analytic pulses of one kind, in the order of their starts."""

    @classmethod
    def of(cls, pulses: Sequence[Waveform], starts: np.ndarray, ends: np.ndarray) -> "Stack":
        stacked = map_tensors(lambda *x: torch.stack(torch.broadcast_tensors(*x), 1), *pulses)
        width = (np.arange(1, len(pulses) + 1) - ends.searchsorted(starts)).max()
        return cls(stacked, tensors(stacked)[0].new_tensor(ends)[None], int(width), None)

    @property
    def analytic(self) -> bool:
        return True

    def parts(self) -> Iterator[Waveform]:
        columns = {name: x.unbind(1) for name, x in vars(self.functions).items()}
        return (type(self.functions)(*each) for each in zip(*columns.values(), strict=True))

    def primitive(self) -> _Window:
        flat = self._flat()
        primitive, (first, last) = flat.primitive(), flat.span()
        areas = self._unflat(primitive(last.where(last.isfinite(), first)))
        functions = collapse(map_tensors(self._unflat, primitive))
        return _Window(functions, self.ends, self.width, pad(areas.cumsum(1), (1, 0)))

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        return self._flat().jumps()

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        found = self._flat().activity(start, stop, slight)
        return map_tensors(lambda x: self._unflat(x).flatten(1), found)

    def _flat(self) -> Carrier:
        """One pulse that has the pulses of all members as its members."""
        members = member_count(self.functions)
        return map_tensors(lambda x: x.expand(members, -1).flatten(), self.functions)

    def _unflat(self, values: Tensor) -> Tensor:
        count = self.ends.shape[1]
        values = values.expand(count, *values.shape[1:]) if len(values) == 1 else values
        return values.unflatten(0, (-1, count))


@dataclass(frozen=True)
class _Listed(Total):
    """Functions of which a call skips those that are constant at all of its times.

    They are in the order of their `starts`. `ends` and `past` are as in a `_Window`.
    """

    starts: np.ndarray
    ends: np.ndarray
    past: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        times = t.numpy(force=True)
        slack = 1e-9 * abs(times).max(initial=0)  # A table subtracts its delay, and so rounds.
        first = int(self.ends.searchsorted(times.min(initial=math.inf) - slack))
        last = int(self.starts.searchsorted(times.max(initial=-math.inf) + slack, "right"))
        total = torch.zeros_like(t) + self.past[:, first]
        return sum((summand(t) for summand in self.summands[first:last]), total)


@dataclass(frozen=True)
class _Tables(_Listed, Train):
    """Tabulated pulses, which differ in their knots and so cannot be stacked."""

    summands: tuple[Waveform, ...]

    def primitive(self) -> _Listed:
        primitives = tuple(pulse.primitive() for pulse in self.summands)
        pairs = zip(primitives, self.summands, strict=True)
        areas = torch.broadcast_tensors(*(area(pulse.span()[1]) for area, pulse in pairs))
        past = pad(torch.stack(areas, 1).cumsum(1), (1, 0))
        return _Listed(primitives, self.starts, self.ends, past)
