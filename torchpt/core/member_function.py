"""A user's function of each member's density or state, called on the flat member axis."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched, flatten
from torchpt.core.layout import BatchLayout
from torchpt.core.user_function import UserFunction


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
    stacks: bool = False
    """Whether it also takes an axis in front of the batch, along which to put `copies`."""
    copies: int = 1

    def tiled(self, copies: int) -> "MemberFunction":
        return replace(self, copies=self.copies * copies)

    @property
    def direct(self) -> Callable[..., Tensor] | None:
        """The user's function itself, if there is no batch, graph or device to see to."""
        if self.members is not None or torch.is_grad_enabled() or torch.cuda.is_available():
            return None
        function = self.function.function
        return lambda *arguments: torch.as_tensor(function(*arguments))

    def __call__(self, *arguments: Tensor) -> Tensor:
        if self.members is None:
            value = self.function(*arguments)
            flat = value.ndim == self.event_dims + 1
            return value if flat else flatten(value, (-1,), self.event_dims)
        if self.copies > 1 and not self.stacks:
            single = replace(self, copies=1)
            pieces = zip(*(argument.chunk(self.copies) for argument in arguments), strict=True)
            return torch.cat([single(*piece) for piece in pieces])
        lead = (*[self.copies] * (self.copies > 1), *self.batch)
        whole = []
        for rest, given in zip(self.rest, arguments, strict=True):
            event = rest.shape[1:]
            given = given.unflatten(0, (self.copies, -1)).expand(-1, len(self.members), *event)
            blank = rest.expand(self.copies, math.prod(self.batch), *event)
            whole.append(blank.index_copy(1, self.members, given).reshape((*lead, *event)))
        value = self.function(*whole)
        event = value.shape[value.ndim - self.event_dims :]
        value = value.expand((*lead, *event)).reshape((self.copies, -1, *event))
        return value[:, self.members].flatten(0, 1)


def bind_function(
    layout: BatchLayout,
    name: str,
    function: Callable[..., Any],
    examples: Sequence[Tensor],
    event_dims: int,
    *others: Sequence[Tensor],
) -> MemberFunction:
    """A function of per-member tensors, tried on one member's `examples`.

    Its parameters are also looked for in calls with the `others`.
    """
    examples = [example.to(layout.device) for example in examples]
    user = UserFunction.probe(name, function, examples, *others)
    with torch.no_grad():
        value = inputs.as_finite(name, user(*examples))
        own = tuple(value.shape[: max(value.ndim - event_dims, 0)])
        lead = layout.batch if own and layout.batch else ()
        whole = [x.expand((*lead, *x.shape)) for x in examples]
        stacks = layout.batch is not None and _takes_batches(user, whole, examples)
    if layout.batch and not own and not stacks:
        raise ValueError(
            f"{name} works for one member but not for a batch. Write it for any leading "
            "axes, with dim=-1, .mT, diagonal(dim1=-2, dim2=-1) and diag_embed."
        )
    batch, members = layout.callers(name, own)
    if layout.batch == () and not stacks:
        members = torch.arange(1, device=layout.device)
    rest = tuple(x[None] for x in examples)
    return MemberFunction(user, event_dims, batch, members, rest, stacks)


def _takes_batches(
    function: UserFunction, whole: Sequence[Tensor], examples: Sequence[Tensor]
) -> bool:
    """Whether one call on several members gives what a call on each gives.

    An argument whose example is one number is a time. It is kept, as another may be out of range.
    """
    pairs = list(zip(whole, examples, strict=True))
    samples = [[x * share if one.ndim else x for x, one in pairs] for share in (1, 0.5, 0.3)]
    try:
        singly = torch.stack([function(*sample) for sample in samples])
        together = function(*(torch.stack(each) for each in zip(*samples, strict=True)))
        return torch.allclose(together, singly, rtol=1e-4, atol=1e-6)
    except Exception:  # the user's code may fail in any way on shapes that it was not written for
        return False
