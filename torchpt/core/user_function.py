"""Calling users' functions: on their own device, and with their hidden parameters exposed.

A function may close over tensors, or be a `torch.nn.Module`. To differentiate a run the engine
must know those tensors, so it watches one call to find them, and swaps in stand-ins later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpt.core import inputs
from torchpt.core.batch import Batched
from torchpt.core.errors import GradientError
from torchpt.core.home import Home, find_home

_LEAVING_TORCH = {"item", "tolist", "numpy", "__array__", "__float__", "__complex__"}


class _Watcher(TorchFunctionMode):
    """Swaps known tensors, and records those that need a gradient and come from outside."""

    def __init__(self, arguments: Sequence[Any], swaps: dict[int, Tensor]) -> None:
        super().__init__()
        self.swaps = swaps
        self.inside = {id(argument): argument for argument in arguments}
        self.outside: dict[int, Tensor] = {}
        self.seen = 0
        self.escaped = False
        self.detached = False

    def visit(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self.visit(item) for item in value)
        if isinstance(value, Tensor) and value.requires_grad:
            self.seen += 1
            if id(value) in self.swaps:
                return self.swaps[id(value)]
            if id(value) not in self.inside:
                self.outside[id(value)] = value
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        seen, args = self.seen, self.visit(args)
        self.escaped |= func is torch.tensor and self.seen > seen
        if args and isinstance(args[0], Tensor) and args[0].requires_grad:
            self.escaped |= getattr(func, "__name__", "") in _LEAVING_TORCH
            self.detached |= getattr(func, "__name__", "") == "detach"
        result = func(*args, **{key: self.visit(item) for key, item in (kwargs or {}).items()})
        for output in result if isinstance(result, tuple | list) else (result,):
            if isinstance(output, Tensor) and id(output) not in self.outside:
                self.inside[id(output)] = output
        return result

    def refuse_escape(self, name: str, value: Any) -> None:
        if self.escaped or (self.detached and not getattr(value, "requires_grad", False)):
            raise GradientError(
                f"{name} takes a tensor that needs a gradient out of torch, so the gradient would "
                "be wrong. Write it with torch operations, or run under torch.no_grad()."
            )


def call_once(name: str, function: Callable[..., Any], *arguments: Tensor) -> Any:
    """Call a function whose value is kept, on the device that suits it."""
    moved = find_home(name, function, arguments).move(arguments)
    if not torch.is_grad_enabled():
        return function(*moved)
    with _Watcher(moved, {}) as watcher:
        value = function(*moved)
    if watcher.escaped:
        watcher.refuse_escape(name, value)
    return value


@dataclass(frozen=True)
class UserFunction(Batched):
    """A user's function of tensors.

    `originals` are the tensors it closes over that need a gradient, and `captured` are their
    stand-ins, each with a member axis of length 1.
    """

    name: str
    function: Callable[..., Any]
    home: Home
    originals: list[Tensor]
    captured: tuple[Tensor, ...]

    @classmethod
    def probe(
        cls, name: str, function: Callable[..., Any], *calls: Sequence[Any]
    ) -> "UserFunction":
        """Call `function` on examples, to find its device and the tensors that it closes over."""
        home = find_home(name, function, calls[0])
        found: dict[int, Tensor] = {}
        for arguments in calls if torch.is_grad_enabled() else ():
            found |= home.call(partial(_closed_over, function), arguments)
        originals = list(found.values())
        return cls(name, function, home, originals, tuple(x[None] for x in originals))

    def as_given(self, *arguments: Tensor) -> Any:
        """Call it, and return whatever it does."""
        function = self._watched if torch.is_grad_enabled() else self.function
        return self.home.call(function, arguments)

    def __call__(self, *arguments: Tensor) -> Tensor:
        """Call it, and return a tensor on the device of the arguments."""
        value = self.as_given(*arguments)
        if not (isinstance(value, Tensor) and (value.is_complex() or value.is_floating_point())):
            value = inputs.as_tensor(f"The value of {self.name}", value)
        return value if value.device == arguments[0].device else value.to(arguments[0].device)

    def _watched(self, *arguments: Any) -> Any:
        swaps = {id(old): new[0] for old, new in zip(self.originals, self.captured, strict=True)}
        with _Watcher([*arguments, *swaps.values()], swaps) as watcher:
            value = watcher.visit(self.function(*arguments))
        watcher.refuse_escape(self.name, value)
        if watcher.outside:
            raise GradientError(
                f"{self.name} uses a tensor that needs a gradient in some calls only. Use it in "
                "every call, with torch.where in place of an `if`."
            )
        return value


def _closed_over(function: Callable[..., Any], *arguments: Any) -> dict[int, Tensor]:
    """The tensors that need a gradient and come from outside, in one call of `function`."""
    with _Watcher(arguments, {}) as watcher:
        watcher.visit(function(*arguments))  # it may return a tensor untouched
    return watcher.outside
