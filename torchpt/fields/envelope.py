"""Functions of time inside the engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched
from torchpt.core.layout import BatchLayout
from torchpt.core.user_function import UserFunction
from torchpt.fields.scan import scan


@dataclass(frozen=True)
class Activity(Batched):
    """Where an envelope changes, for adaptive steps. Every field is `(B or 1, pieces)`.

    From `start` to `stop`, samples no more than `scale` apart cannot miss a feature. `edges`
    are the times at which the envelope is not smooth. Times may be infinite.
    """

    start: Tensor
    stop: Tensor
    scale: Tensor
    edges: Tensor

    def __add__(self, other: "Activity") -> "Activity":
        members = max(len(x) for x in (*vars(self).values(), *vars(other).values()))
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Activity(*(torch.cat([x.expand(members, -1) for x in pair], 1) for pair in pairs))


class Envelope(Batched, ABC):
    """A real function of time, bound to a flat batch."""

    @abstractmethod
    def __call__(self, t: Tensor) -> Tensor:
        """Values at float64 times `(..., B or 1)`, as `(..., B or 1)`."""

    def activity(self, start: float, stop: float, device: torch.device) -> Activity:
        """Where it changes between two times. This default finds out from 4096 samples."""
        return Activity(*scan(self, start, stop, device))

    def tiled(self, copies: int) -> "Envelope":
        return _Tiled(self, copies)


@dataclass(frozen=True)
class _Tiled(Envelope):
    """An envelope for `copies` of its members. It takes one time for each of them."""

    envelope: Envelope
    copies: int

    def __call__(self, t: Tensor) -> Tensor:
        return self.envelope(t.unflatten(-1, (self.copies, -1))).flatten(-2)


@dataclass(frozen=True)
class FunctionEnvelope(Envelope):
    """A plain function of time.

    If it closes over a batch of parameters it can only be called for the whole `batch`, and
    `members` picks from its answer. Members that are left out are given the time `rest`.
    """

    function: UserFunction
    elementwise: bool
    batch: tuple[int, ...]
    members: Tensor | None
    rest: float

    def __call__(self, t: Tensor) -> Tensor:
        if not self.elementwise:
            return self._one_by_one(t)
        if self.members is None:
            return self.function(t).to(t.dtype).expand(t.shape)
        lead = t.shape[:-1]
        if len(self.members) == torch.Size(self.batch).numel() and t.shape[-1] == 1:
            times = t.reshape((*lead, *[1] * len(self.batch)))
        else:
            times = t.new_full((*lead, torch.Size(self.batch).numel()), self.rest)
            times[..., self.members] = t
            times = times.reshape(*lead, *self.batch)
        values = self.function(times).to(t.dtype).expand(*lead, *self.batch)
        return values.reshape(*lead, -1)[..., self.members]

    def _one_by_one(self, t: Tensor) -> Tensor:
        """For a function that takes only one time, such as one written with `math` or `if`."""
        distinct, where = t.unique(return_inverse=True)
        table = torch.stack([self.function(time).to(t.dtype) for time in distinct])
        if self.members is None:
            return table.reshape(-1)[where]
        table = table.movedim(0, -1).expand(*self.batch, -1).reshape(-1, len(distinct))
        return table[self.members, where]


class TimeFunction(ABC):
    """A function of time with parameters of its own, such as a pulse."""

    @abstractmethod
    def _bind(self, layout: BatchLayout) -> Envelope:
        """Check the parameters and lay them out for one batch and device."""


def bind_envelope(layout: BatchLayout, name: str, envelope: Any) -> Envelope:
    """Lay out a pulse, or any real function of time."""
    if isinstance(envelope, TimeFunction):
        return envelope._bind(layout)
    if not callable(envelope):
        raise ValueError(f"{name} is {envelope!r}. Give a pulse or a function of time.")
    times = torch.tensor(layout.times, dtype=torch.float64, device=layout.device)
    function = UserFunction.probe(name, envelope, *((time,) for time in times))
    with torch.no_grad():
        first = inputs.as_real(f"{name} at t={layout.times[0]:g}", function(times[0]))
        elementwise = _is_elementwise(function, times, first.ndim)
    batch, members = layout.callers(name, tuple(first.shape))
    return FunctionEnvelope(function, elementwise, batch, members, layout.times[0])


def _is_elementwise(function: UserFunction, times: Tensor, batch_dims: int) -> bool:
    """Whether one call on a tensor of times gives what a call on each time gives."""
    times = times[[0, len(times) // 2, -1]]
    singly = torch.stack([function(time) for time in times])
    try:
        together = function(times.reshape(-1, *[1] * batch_dims))
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False
    if together.shape != singly.shape:
        return False
    # Beside float32 parameters a single time is rounded to float32, and a tensor of them is not.
    return torch.allclose(together.double(), singly.double(), 1e-3, 1e-4, equal_nan=True)
