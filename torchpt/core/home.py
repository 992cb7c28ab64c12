"""The device on which a user's function works, which need not be that of the run.

It may close over tensors on the CPU or on another GPU, or use NumPy, and do so in some calls only.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpt.core import inputs, memory
from torchpt.core.errors import GradientError

_FAULTS = RuntimeError, TypeError, ValueError, IndexError


class _DeviceWatcher(TorchFunctionMode):
    """Adds to `devices` those of the tensors that torch is called with."""

    def __init__(self, devices: list[torch.device]) -> None:
        super().__init__()
        self.devices = devices

    def visit(self, value: Any) -> None:
        if isinstance(value, list | tuple):
            for item in value:
                self.visit(item)
        elif isinstance(value, Tensor) and value.device not in self.devices:
            self.devices.append(value.device)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.visit([*args, *(kwargs or {}).values()])
        return func(*args, **(kwargs or {}))


@dataclass
class Home:
    """The device on which a user's function last ran without an error."""

    device: torch.device

    def move(self, arguments: Sequence[Tensor]) -> list[Tensor]:
        return [argument.to(self.device) for argument in arguments]

    def call(self, function: Callable[..., Any], arguments: Sequence[Tensor]) -> Any:
        """`function(*arguments)`, here or else on the first device where it works."""
        try:
            return function(*self.move(arguments))
        except _FAULTS as error:
            final = isinstance(error, GradientError) or memory.ran_out(error)
            if final or not torch.cuda.is_available():
                raise
            # Only GPUs that it uses are tried, since touching another would take memory there.
            devices = list(dict.fromkeys([self.device, inputs.CPU]))
            for device in devices:  # which grows as the function is watched
                moved = [argument.to(device) for argument in arguments]
                try:
                    with _DeviceWatcher(devices):
                        value = function(*moved)
                except GradientError:
                    raise
                except _FAULTS:
                    continue
                self.device = device
                return value
            raise


def find_home(name: str, function: Callable[..., Any], arguments: Sequence[Tensor]) -> Home:
    """Call `function` once to find its device, or raise a ValueError if it fails on each."""
    if inputs.is_quantum_object(function):  # which can be called, but only on others of its kind
        raise ValueError(
            f"{name} is a {type(function).__name__}, where a function is wanted. Give a fixed "
            "matrix as the term Matrix(matrix), or with a function of time as Matrix(matrix, f)."
        )
    home = Home(arguments[0].device)
    try:
        with torch.no_grad():
            home.call(function, arguments)
    except _FAULTS as error:
        shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
        raise ValueError(
            f"{name} failed when called with shape {shapes}: {error}. It is given "
            "double-precision tensors. Use torch.where for an `if`, torch.as_tensor on NumPy "
            "arrays and .double() on a module, and put batch axes in front, as in a[:, None] * x."
        ) from error
    return home
