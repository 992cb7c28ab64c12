"""Calls a function of time for some entries of the parameters that it closes over.

If it acts on time only point by point, whatever meets time in an operation can be cut down to the
wanted entries there. What it computes from its parameters alone is left whole.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpt.fields.waves import TimeTracer

_POINTWISE = {"add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "rdiv", "rtruediv"}
_POINTWISE |= {"pow", "rpow", "neg", "square", "sqrt", "rsqrt", "reciprocal", "mod", "remainder"}
_POINTWISE |= {"exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinc", "sinh", "cosh", "tanh"}
_POINTWISE |= {"atan", "erf", "sigmoid", "abs", "sign", "floor", "clamp", "clip", "minimum"}
_POINTWISE |= {"maximum", "heaviside", "where", "lt", "le", "gt", "ge", "and", "or", "invert"}
_POINTWISE |= {"double", "zeros_like", "ones_like"}


class NotPointwiseError(RuntimeError):
    """The function uses time in some other way."""


class _Picker(TimeTracer):
    """Picks the `entries` of the tensors that meet time in an operation."""

    def __init__(self, time: Tensor, shape: tuple[int, ...], entries: Tensor) -> None:
        super().__init__(time)
        self.shape, self.entries = shape, entries

    def picked(self, value: Any) -> Any:
        if id(value) in self.timed or not isinstance(value, Tensor) or not value.ndim:
            return value
        if value.ndim > len(self.shape):
            raise NotPointwiseError
        if value.numel() == 1:
            return value.reshape(1)
        return value.expand(self.shape).reshape(-1)[self.entries.to(value.device)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.is_timed([*args, *kwargs.values()]):
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name == "__get__" and func.__self__.__name__ in ("requires_grad", "dtype", "device"):
            return func(*args)
        if name.removeprefix("__").removesuffix("__") not in _POINTWISE:
            raise NotPointwiseError
        result = func(*map(self.picked, args), **{k: self.picked(x) for k, x in kwargs.items()})
        self.timed[id(result)] = result
        return result


def for_entries(
    function: Callable[[Tensor], Any], shape: tuple[int, ...], entries: Tensor, t: Tensor
) -> Any:
    """The flat `entries` `(E,)` of a `function` with values of `shape`, at `t` `(..., E or 1)`."""
    with _Picker(t, shape, entries) as picker:
        value = function(t)
    return picker.picked(value)
