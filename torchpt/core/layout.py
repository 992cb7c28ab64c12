"""Checks users' parameters, and flattens their batch axes to the member axis."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs, memory, probes
from torchpt.core.batch import flatten
from torchpt.core.user_function import call_once


@dataclass
class BatchLayout:
    """The batch shape, precision and device that parameters are laid out for.

    With `batch=None` it only surveys: it records each argument's batch shape in `shapes` and
    the swept scalars in `swept`, and hands back the first member. Every argument that may carry
    a batch must therefore pass through one of the methods here. `times` are a few times at which
    functions are tried, the first and the last of the run among them. If there is a list `given`,
    it gets the name and the sketch of each argument.
    """

    batch: tuple[int, ...] | None = None
    dtype: torch.dtype = torch.complex128
    device: torch.device = inputs.CPU
    times: Sequence[float] = (0.0,)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    swept: dict[str, Tensor] = field(default_factory=dict)
    given: list[tuple[str, Tensor]] | None = None

    def cast(self, tensor: Tensor) -> Tensor:
        """Move to the working device and precision. Real stays real."""
        return tensor.to(self.device, self.dtype if tensor.is_complex() else self.dtype.to_real())

    def flat(self, name: str, tensor: Tensor, event_dims: int) -> Tensor:
        """Turn `(*own batch, *event)` into `(B or 1, *event)` on the working device."""
        own = tuple(tensor.shape[: tensor.ndim - event_dims])
        unique = self._record(name, own)
        if self.given is not None:
            self.given.append((name, probes.sketch(tensor.detach()[None])))
        if event_dims == 0 and tensor.numel() > 1:
            label = tensor.detach().to(inputs.CPU)
            if name not in self.swept or not torch.equal(self.swept[name], label):
                self.swept[unique] = label
        if 1 < math.prod(own) < (members := math.prod(self.batch or ())):  # it will be repeated
            need = tensor.numel() // math.prod(own) * members * tensor.element_size()
            memory.require(need, self.device, f"{name}, for {members:,} members,", "Use fewer.")
        flat = flatten(tensor.to(self.device), self.batch or own, event_dims)
        return flat[:1] if self.batch is None else flat

    def scalar(self, name: str, value: Any, *, positive: bool = False) -> Tensor:
        """A real parameter as float64 `(B or 1,)`."""
        return self.flat(name, inputs.as_real(name, value, positive=positive), 0)

    def vector(self, name: str, value: Any, axes: int) -> Tensor:
        """One real per axis as float64 `(B or 1, axes)`.

        A tuple holds one entry per axis. Anything else has the axes last, except in one
        dimension, where it is a plain number.
        """
        if isinstance(value, tuple):
            entries = list(value)
        else:
            tensor = inputs.as_real(name, value)
            entries = [tensor] if axes == 1 or tensor.ndim == 0 else list(tensor.unbind(-1))
        if len(entries) != axes:
            raise ValueError(f"{name} has {len(entries)} components. Give {axes}, one per axis.")
        names = [name] if axes == 1 else [f"{name}_{letter}" for letter in "xyz"]
        columns = [self.scalar(label, x) for label, x in zip(names, entries, strict=False)]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def evaluate(self, name: str, function: Callable[..., Any], *arguments: Tensor) -> Tensor:
        """Call a user's function once, on the device that suits it, and check that it is real."""
        return inputs.as_real(name, call_once(name, function, *arguments))

    def callers(self, name: str, own: tuple[int, ...]) -> tuple[tuple[int, ...], Tensor | None]:
        """For a function of batch shape `own`: the shape to call it with, and the members used."""
        self._record(name, own)
        if not own:
            return (), None
        if self.batch is None:
            return own, torch.arange(1, device=self.device)
        return self.batch, torch.arange(math.prod(self.batch), device=self.device)

    def _record(self, name: str, shape: tuple[int, ...]) -> str:
        if not shape:
            return name

        def numbered(count: int) -> str:
            return f"{name}_{count}" if count > 1 else name

        # The numbers that are taken have no gaps, and a long train of pulses takes thousands.
        counts = range(1, len(self.shapes) + 2)
        free = bisect.bisect_left(counts, True, key=lambda x: numbered(x) not in self.shapes)
        unique = numbered(counts[free])
        self.shapes[unique] = shape
        return unique
