"""The flat member axis that the engine works on.

Inside the engine every tensor leads with one member axis. Its length is the number of members,
written B, or 1 when all members share the tensor, so shared work is done once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpt.core import probes

T = TypeVar("T")


class Batched:
    """An object whose tensor attributes, however deeply nested, all lead with the member axis."""

    def tiled(self, copies: int) -> Any:
        """This object with its members repeated. Override it if there is a way without copying."""
        result = object.__new__(type(self))
        vars(result).update(tile(vars(self), copies))
        return result


def map_tensors(function: Callable[..., Tensor], tree: T, *others: Any) -> T:
    """Rebuild `tree` with `function` applied to each tensor, and to its partners in `others`."""
    result: Any = tree
    if isinstance(tree, Tensor):
        result = function(tree, *others)
    elif isinstance(tree, Batched):
        result = object.__new__(type(tree))
        vars(result).update(map_tensors(function, vars(tree), *map(vars, others)))
    elif isinstance(tree, dict):
        result = {k: map_tensors(function, x, *[y[k] for y in others]) for k, x in tree.items()}
    elif isinstance(tree, tuple):
        result = tuple(map_tensors(function, *items) for items in zip(tree, *others, strict=True))
    return result


def in_precision(tree: T, dtype: torch.dtype) -> T:
    """`tree` in the precision of the complex `dtype`. Its real tensors stay real."""
    return map_tensors(lambda x: x.to(dtype if x.is_complex() else dtype.to_real()), tree)


def tensors(tree: Any) -> list[Tensor]:
    """List the tensors in `tree`, in the order that `map_tensors` visits them."""
    if isinstance(tree, Tensor):
        return [tree]
    parts = vars(tree) if isinstance(tree, Batched) else tree
    parts = parts.values() if isinstance(parts, dict) else parts if isinstance(parts, tuple) else ()
    return [tensor for part in parts for tensor in tensors(part)]


def with_tensors(tree: T, values: Sequence[Tensor]) -> T:
    """Rebuild `tree` with other tensors, given in the order of `tensors`."""
    supply = iter(values)
    return map_tensors(lambda _: next(supply), tree)


def take(tree: T, members: Tensor | slice | None) -> T:
    """Keep some members of `tree`. `None` keeps all."""
    if members is None:
        return tree
    return map_tensors(lambda tensor: tensor if len(tensor) == 1 else tensor[members], tree)


def put(tree: T, members: Tensor | None, part: T) -> T:
    """Return `tree` with some members replaced by `part`. `None` replaces all."""
    if members is None:
        return part
    return map_tensors(lambda whole, new: whole.index_copy(0, members, new), tree, part)


def tile(tree: T, copies: int) -> T:
    """Repeat the members, so that one operation serves many times: copy c of member b is c B + b.

    What all members share stays shared. Choose members with `take` before tiling, not after.
    """
    result: Any = tree
    if copies == 1:
        return tree
    if isinstance(tree, Tensor):
        result = tree if len(tree) == 1 else tree.expand(copies, *tree.shape).flatten(0, 1)
    elif isinstance(tree, Batched):
        result = tree.tiled(copies)
    elif isinstance(tree, dict):
        result = {key: tile(value, copies) for key, value in tree.items()}
    elif isinstance(tree, tuple):
        result = tuple(tile(item, copies) for item in tree)
    return result


def member_count(tree: object) -> int:
    """The length of the member axis of `tree`."""
    return max((len(tensor) for tensor in tensors(tree)), default=1)


def join(trees: Sequence[T]) -> T:
    """Concatenate the members of several trees."""
    return map_tensors(lambda *pieces: torch.cat(pieces), *trees)


def per_member(values: Tensor, like: Tensor) -> Tensor:
    """Shape `(B,)` values to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def collapse(tree: T, everywhere: Callable[[bool], bool] = bool) -> T:
    """Shrink to length 1 the member axis of each constant tensor on which all members agree.

    Blocks that are spread over processes must agree `everywhere`: use `Space.collapse`.
    """

    def shrink(tensor: Tensor) -> Tensor:
        if len(tensor) == 1 or tensor.requires_grad:
            return tensor
        shared = everywhere(torch.equal(tensor, tensor[:1].expand_as(tensor)))
        return tensor[:1] if shared else tensor

    return map_tensors(shrink, tree)


def distinct(tree: object) -> tuple[Tensor | None, Tensor | None]:
    """The index of one of each set of equal members, and each member's set. None if all differ."""
    varied = [tensor.detach() for tensor in tensors(tree) if len(tensor) > 1]
    if not varied:
        return None, None
    marks = []
    for tensor in varied:
        rows = (tensor.real + tensor.imag / 3 if tensor.is_complex() else tensor).double()
        rows = rows.reshape(len(rows), -1).nan_to_num(0.0, -1.0, -2.0)
        marks.append((rows * probes.pattern(rows.shape[1], rows.device).real).sum(1))
    found, kind = reduce(lambda x, y: probes.GOLDEN * x + y, marks).unique(return_inverse=True)
    members = torch.arange(len(kind), device=kind.device)
    first = kind.new_zeros(len(found)).scatter_reduce(0, kind, members, "amin", include_self=False)
    if len(first) == len(kind) or not all(torch.equal(x[first[kind]], x) for x in varied):
        return None, None
    return first, kind


def flatten(tensor: Tensor, batch: Sequence[int], event_dims: int) -> Tensor:
    """Turn `(*own batch, *event)` into `(B or 1, *event)`."""
    split = tensor.ndim - event_dims
    event = tensor.shape[split:]
    if math.prod(tensor.shape[:split]) == 1:
        return tensor.reshape(1, *event)
    return tensor.expand(*batch, *event).reshape(-1, *event)


def describe_member(member: int, batch: Sequence[int], parameters: Mapping[str, Tensor]) -> str:
    """Name a member for a message, as in "member 3 (omega=50.3)"."""
    index = tuple(int(i) for i in np.unravel_index(member, tuple(batch)))
    own = {name: x.expand(tuple(batch))[index].item() for name, x in parameters.items()}
    values = ", ".join(f"{name}={value:g}" for name, value in own.items())
    return f"member {index if len(index) > 1 else member}" + (f" ({values})" if values else "")
