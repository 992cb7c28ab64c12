"""Recognises a function of time made of sines and polynomials, by tracing its operations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_LINEAR = {"add", "sub", "rsub", "mul", "radd", "rmul", "neg", "sum"}
_LINEAR |= {"to", "double", "getitem", "unsqueeze", "conj", "stack", "swapaxes"}
_SINES = {"sin", "cos"}
_HIGHEST_POWER = 4  # a higher power of a sine is a train of narrow peaks


class TimeTracer(TorchFunctionMode):
    """Holds the tensors that depend on `time`, as a subclass finds them."""

    def __init__(self, time: Tensor) -> None:
        super().__init__()
        self.timed = {id(time): time}

    def is_timed(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.is_timed, value))
        return id(value) in self.timed


class _Tracer(TimeTracer):
    """Notes any operation on time that is not a wave's."""

    wave = True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if self.is_timed([*args, *(kwargs or {}).values()]):
            name = getattr(func, "__name__", "").strip("_")
            if name == "get" and func.__self__.__name__ in ("layout", "ndim"):
                return result
            if name in ("div", "truediv"):
                allowed = not (self.is_timed(args[1:]) or kwargs)
            elif name == "pow":
                allowed = isinstance(args[1], int) and 0 <= args[1] <= _HIGHEST_POWER
            elif name == "exp":  # of an imaginary number, which is a cosine and a sine
                allowed = args[0].is_complex() and not args[0].real.any() and args[0].imag.any()
            elif name in _SINES:
                allowed = not args[0].is_complex()
            else:
                allowed = name in _LINEAR or name == "square"
            continuous = isinstance(result, Tensor) and (
                result.is_floating_point() or result.is_complex()
            )
            self.wave &= bool(allowed) and continuous
            self.timed[id(result)] = result
        return result


@torch.no_grad()
def is_wave(function: Callable[[Tensor], Tensor], time: Tensor) -> bool:
    """Whether `function` uses nothing on its argument but sums, products, sines and cosines.

    An exponent counts as imaginary if it is so at `time`, which should be no special one.
    """
    time = time.clone()
    with _Tracer(time) as tracer:
        try:
            function(time)
        except (RuntimeError, TypeError, ValueError):  # it works on another device
            return False
    return tracer.wave
