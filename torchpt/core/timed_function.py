"""A user's function f(t, x) of the time and of each member's density or rho.

It is written for one time, but members take steps of their own. So it is given their times as one
tensor that broadcasts against x, if that gives the same, and is otherwise called for each time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.bulk import nearly_equal
from torchpt.core.layout import BatchLayout
from torchpt.core.member_function import MemberFunction, bind_function
from torchpt.core.probes import irregular_times
from torchpt.core.user_function import UserFunction

_TRIED = 5  # different times


@dataclass(frozen=True)
class _AtOwnTimes:
    """`function` for t with the leading axes of x.

    Attributes:
        batched: It closes over a batch of parameters, and must be given all members.
        ones: The axes of length 1 with which it takes many times, if it does.
    """

    name: str
    function: Callable[..., Any]
    batched: bool
    ones: int | None = None

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        if t.numel() == 1:
            return self.at(t.reshape(()), x)
        if self.ones is None or (not t.requires_grad and (t == t.flatten()[0]).all()):
            return self.for_each(t, x)
        # It may mix the times, by a sum that was zero wherever it was tried. So one is compared.
        values, place = self.together(t, x), tuple(size // 2 for size in t.shape)
        with torch.no_grad():
            alone = self.at(t[place], x)[place] if self.batched else self.at(t[place], x[place])
            same = nearly_equal(values[place], alone, inputs.is_single(x))
        return values if same else self.for_each(t, x)

    def at(self, t: Tensor, x: Tensor) -> Tensor:
        value = self.function(t, x)
        value = value if isinstance(value, Tensor) else inputs.as_tensor(self.name, value)
        if value.shape[-1:] != x.shape[-1:]:  # for the term to refuse
            return value
        return torch.broadcast_tensors(value.to(x.device), x)[0]

    def together(self, t: Tensor, x: Tensor) -> Tensor:
        return self.at(t.reshape(*t.shape, *[1] * (self.ones or 0)), x)

    def for_each(self, t: Tensor, x: Tensor) -> Tensor:
        times, where = t.flatten(), torch.arange(t.numel(), device=t.device)
        if not t.requires_grad:
            times, where = times.unique(return_inverse=True)
        if len(times) == 1:
            return self.at(times[0], x)
        order = where.argsort(stable=True)
        groups, flat = order.split(where.bincount().tolist()), x.flatten(0, t.ndim - 1)
        pieces = [
            self.at(time, x).flatten(0, t.ndim - 1)[own]
            if self.batched
            else self.at(time, flat[own])
            for time, own in zip(times, groups, strict=True)
        ]
        return torch.cat(pieces)[order.argsort()].unflatten(0, t.shape)


def bind_timed(
    layout: BatchLayout, name: str, function: Callable[..., Any], example: Tensor
) -> MemberFunction:
    """Lay out `function(t, x)`, whose values are shaped like one member's `example` of x."""
    times = torch.tensor(layout.times, dtype=torch.float64, device=layout.device)
    with torch.no_grad():
        value = UserFunction.probe(name, function, (times[0], example))(times[0], example)
    own = _AtOwnTimes(name, function, value.ndim > example.ndim)
    others = ((time, example) for time in times[1:])
    bound = bind_function(layout, name, own, [times[0], example], example.ndim, *others)
    if len(times) == 1 or layout.batch is None:
        return bound
    count = next(x for x in range(3, 99) if x not in example.shape)  # so no axis is mistaken
    lead = layout.batch if own.batched else (count,)
    for ones in [example.ndim] + [0] * bool(lead and lead[-1] not in example.shape):
        user = replace(bound.function, function=replace(own, ones=ones))
        if _takes_times(user, layout, example, lead):
            stacks = not own.batched or _takes_times(user, layout, example, (count, *lead))
            return replace(bound, function=user, stacks=bound.stacks and stacks)
    return bound


@torch.no_grad()
def _takes_times(
    user: UserFunction, layout: BatchLayout, example: Tensor, lead: tuple[int, ...]
) -> bool:
    """Whether a call with times of the shape `lead` gives what a call for each does."""
    own, x = user.function, example.expand(*lead, *example.shape)
    assert isinstance(own, _AtOwnTimes)
    times = irregular_times(layout.times[0], layout.times[-1], _TRIED + 1, layout.device)[1:, 0]
    t = times[torch.arange(math.prod(lead), device=x.device) % _TRIED].view(lead)
    try:
        together, singly = (user.home.call(call, (t, x)) for call in (own.together, own.for_each))
    except Exception:  # the user's code may fail in any way on shapes that it was not written for
        return False
    return nearly_equal(together, singly, inputs.is_single(example))
