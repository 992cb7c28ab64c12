"""The public edge of the terms: checks their arguments and flattens their batch axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import Batched, flatten
from torchpt.core.user_function import UserFunction, call_once
from torchpt.fields.envelope import Envelope, FunctionEnvelope


@dataclass(frozen=True)
class MemberFunction(Batched):
    """A user's function of per-member tensors `(B, ...)`, whose value has `event_dims` axes.

    If it closes over a batch of parameters it can only be called for the whole `batch`, and
    `members` picks from its answer. Members that are left out are given the arguments `rest`.
    """

    function: UserFunction
    event_dims: int
    batch: tuple[int, ...]
    members: Tensor | None
    rest: tuple[Tensor, ...]

    def __call__(self, *arguments: Tensor) -> Tensor:
        if self.members is None:
            return flatten(self.function(*arguments), (-1,), self.event_dims)
        count = math.prod(self.batch)
        whole = [
            rest.expand(count, *rest.shape[1:])
            .index_copy(0, self.members, given.expand(len(self.members), *rest.shape[1:]))
            .reshape((*self.batch, *rest.shape[1:]))
            for rest, given in zip(self.rest, arguments, strict=True)
        ]
        return flatten(self.function(*whole), self.batch, self.event_dims)[self.members]


@dataclass
class Binding:
    """The layout that terms are bound to.

    With `batch=None` it only surveys: it records each argument's batch shape in `shapes` and
    the swept scalars in `swept`, and hands back the first member. Terms must therefore pass
    every argument that may carry a batch through one of the methods here. `times` are a few
    times at which functions are tried.
    """

    space: Space
    batch: tuple[int, ...] | None = None
    dtype: torch.dtype = torch.complex128
    device: torch.device = inputs.CPU
    times: Sequence[float] = (0.0,)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    swept: dict[str, Tensor] = field(default_factory=dict)

    def cast(self, tensor: Tensor) -> Tensor:
        """Move to the working device and precision. Real stays real."""
        return tensor.to(self.device, self.dtype if tensor.is_complex() else self.dtype.to_real())

    def flat(self, name: str, tensor: Tensor, event_dims: int) -> Tensor:
        """Turn `(*own batch, *event)` into `(B or 1, *event)` on the working device."""
        own = tuple(tensor.shape[: tensor.ndim - event_dims])
        unique = self._record(name, own)
        if event_dims == 0 and tensor.numel() > 1:
            label = tensor.detach().to(inputs.CPU)
            if name not in self.swept or not torch.equal(self.swept[name], label):
                self.swept[unique] = label
        flat = flatten(tensor.to(self.device), self.batch or own, event_dims)
        return flat[:1] if self.batch is None else flat

    def scalar(self, name: str, value: Any, *, positive: bool = False) -> Tensor:
        """A real parameter as float64 `(B or 1,)`."""
        return self.flat(name, inputs.as_real(name, value, positive=positive), 0)

    def vector(self, name: str, value: Any) -> Tensor:
        """One real per axis as float64 `(B or 1, axes)`.

        A tuple holds one entry per axis. Anything else has the axes last, except in one
        dimension, where it is a plain number.
        """
        axes = self.space.axes(name)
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

    def on_points(self, name: str, value: Any) -> Tensor:
        """A function of the coordinates, or its values, as real `(B or 1, Ng)`."""
        basis = self.space.basis
        if callable(value):
            values = self.evaluate(name, value, *self.space.grid(name).coordinates)
        else:
            values = inputs.as_real(name, value)
        shape = basis.shape if isinstance(basis, Grid) else (basis.size,)
        if values.shape[-len(shape) :] == shape:
            values = values.flatten(-len(shape))
        elif values.ndim == 0:
            values = values.expand(basis.size)
        if values.shape[-1] != basis.size:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}. Give one value per point on the last "
                f"axis, (..., {basis.size}), with any batch axes before it."
            )
        return self.cast(self.flat(name, values, 1))

    def matrix(self, name: str, value: Any) -> Operator:
        """Hermitian matrices as an operator, real or diagonal where they allow it."""
        matrix = self.flat(name, inputs.as_hermitian(name, value, self.space.size), 2)[:, None]
        if not matrix.requires_grad:
            if matrix.is_complex() and not matrix.imag.any():
                matrix = matrix.real.contiguous()
            diagonal = matrix.diagonal(dim1=-2, dim2=-1)
            if matrix.count_nonzero() == diagonal.count_nonzero():
                return Operator(local=self.cast(diagonal.real.contiguous()))
        return Operator(matrix=self.cast(matrix))

    def position(self, direction: Tensor) -> Operator:
        """The operator direction . x for `direction` `(B or 1, axes)`."""
        basis = self.space.basis
        if isinstance(basis, Grid):
            points = torch.stack(basis.coordinates).to(self.device)
            return Operator(local=self.cast(direction @ points)[:, None])
        assert basis.position is not None
        position = basis.position.to(self.device)
        matrix = torch.einsum("ba,aij->bij", direction.to(position.dtype), position)
        return Operator(matrix=self.cast(matrix)[:, None])

    def envelope(self, name: str, envelope: Any) -> Envelope:
        """A pulse, or any real function of time."""
        if hasattr(envelope, "_bind"):
            return envelope._bind(self)
        if not callable(envelope):
            raise ValueError(f"{name} is {envelope!r}. Give a pulse or a function of time.")
        times = torch.tensor(self.times, dtype=torch.float64, device=self.device)
        function = UserFunction.probe(name, envelope, *((time,) for time in times))
        with torch.no_grad():
            first = inputs.as_real(f"{name} at t={self.times[0]:g}", function(times[0]))
            elementwise = _is_elementwise(function, times, first.ndim)
        batch, members = self._layout(name, tuple(first.shape))
        return FunctionEnvelope(function, elementwise, batch, members, self.times[0])

    def function(
        self, name: str, function: Callable[..., Any], examples: Sequence[Tensor], event_dims: int
    ) -> MemberFunction:
        """A function of per-member tensors, tried on one member's `examples`."""
        examples = [example.to(self.device) for example in examples]
        user = UserFunction.probe(name, function, examples)
        with torch.no_grad():
            value = inputs.as_finite(name, user(*examples))
            own = tuple(value.shape[: max(value.ndim - event_dims, 0)])
            if self.batch and not own and not _takes_batches(user, examples):
                raise ValueError(
                    f"{name} works for one member but not for a batch. Write it for any leading "
                    "axes, with dim=-1, .mT, diagonal(dim1=-2, dim2=-1) and diag_embed."
                )
        batch, members = self._layout(name, own)
        if self.batch == ():
            members = torch.arange(1, device=self.device)
        return MemberFunction(user, event_dims, batch, members, tuple(x[None] for x in examples))

    def _layout(self, name: str, own: tuple[int, ...]) -> tuple[tuple[int, ...], Tensor | None]:
        """The batch that a function with batch shape `own` is called for, and whom to pick."""
        self._record(name, own)
        if not own:
            return (), None
        if self.batch is None:
            return own, torch.arange(1, device=self.device)
        return self.batch, torch.arange(math.prod(self.batch), device=self.device)

    def _record(self, name: str, shape: tuple[int, ...]) -> str:
        if not shape:
            return name
        unique, count = name, 1
        while unique in self.shapes:
            count += 1
            unique = f"{name}_{count}"
        self.shapes[unique] = shape
        return unique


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


def _takes_batches(function: UserFunction, examples: Sequence[Tensor]) -> bool:
    """Whether one call on two members gives what a call on each gives."""
    others = [example / 2 for example in examples]
    singly = torch.stack([function(*examples), function(*others)])
    try:
        together = function(*(torch.stack(pair) for pair in zip(examples, others, strict=True)))
        return torch.allclose(together, singly, rtol=1e-4, atol=1e-6)
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False
