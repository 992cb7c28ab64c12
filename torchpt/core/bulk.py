"""Calls a user's function for many times at once, although it was written for one."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpt.core.errors import InputWarning


def in_bulk(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> Tensor:
    """`function` of each entry along the first axis of the `arguments`, by `torch.vmap`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # it then loops by itself
        return torch.vmap(function)(*arguments)


@torch.no_grad()
def takes_bulk(function: Callable[..., Tensor], examples: Sequence[Tensor]) -> bool:
    """Whether `in_bulk` gives what a call for each entry of the `examples` gives."""
    try:
        together = in_bulk(function, examples)
        singly = torch.stack([function(*each) for each in zip(*examples, strict=True)])
        slack = 100 * torch.finfo(singly.dtype).eps
        size = singly.abs().nan_to_num(0, 0).max().item()
        same = torch.allclose(together, singly, slack, slack * size, equal_nan=True)
    except Exception:  # the user's code may fail in any way on tensors that it cannot read
        return False
    return together.shape == singly.shape and same


def nearly_equal(ours: Tensor, theirs: Tensor, single: bool) -> bool:
    """Whether two calls agree but for rounding, which may be that of `single` precision."""
    if ours.shape != theirs.shape:
        return False
    if ours.dtype == theirs.dtype and ours.equal(theirs):
        return True
    apart, size = ((x.abs().nan_to_num(0, 0).max()) for x in (ours - theirs, theirs))
    same = (apart <= (1e-6 if single else 1e-12) * size) & (ours.isnan() == theirs.isnan()).all()
    return bool(same)


class Tally:
    """Counts the single calls of a function, and says so once when there have been `many`."""

    def __init__(self, name: str, many: int, remedy: str) -> None:
        self.name, self.many, self.remedy, self.calls = name, many, remedy, 0

    def add(self, calls: int) -> None:
        if self.calls < self.many <= self.calls + calls:
            message = f"{self.name} cannot take many times at once, so calling it for each is slow."
            warnings.warn(f"{message} {self.remedy}", InputWarning, stacklevel=2)
        self.calls += calls
