"""Clocks and meters that the benchmarks share."""

import math
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch.utils._python_dispatch import TorchDispatchMode

T = TypeVar("T")
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


def best_time(call: Callable[[], T], budget: float = 1.0) -> tuple[float, T]:
    """The least time of as many calls as fit in `budget` seconds, and the last call's value."""
    best, spent = math.inf, 0.0
    while True:
        start = time.perf_counter()
        value = call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        elapsed = time.perf_counter() - start
        best, spent = min(best, elapsed), spent + elapsed
        if spent >= budget:
            return best, value


def best_times(*calls: Callable[[], Any], rounds: int = 3, budget: float = 0.5) -> list[float]:
    """The least time of each call. They take turns, so that a drifting machine hits all alike."""
    turns = [[best_time(call, budget)[0] for call in calls] for _ in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


class Products(TorchDispatchMode):
    """Records the matrix products and FFTs of the code that runs inside it."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: dict[str, tuple[int, Callable[[], Any]]] = {}
        self.flops = 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if name in _PRODUCTS or name.startswith("_fft"):
            key = repr([name, *((x.shape, x.dtype) if torch.is_tensor(x) else x for x in args)])
            count, call = self.calls.get(key, (0, lambda: func(*args, **(kwargs or {}))))
            self.calls[key] = count + 1, call
        if name in _PRODUCTS:
            self.flops += result.numel() * args[-1].shape[-2] * (8 if result.is_complex() else 2)
        return result

    def replay(self) -> None:
        """Do them again, alone."""
        for count, call in self.calls.values():
            for _ in range(count):
                call()


def product_rate(device: str) -> float:
    """Floating-point operations per second in a large complex128 matrix product."""
    matrix = torch.randn(1024, 1024, dtype=torch.complex128, device=device)
    return 8 * 1024**3 / best_time(lambda: matrix @ matrix)[0]


def alone(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a fresh process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes(device: str) -> int:
    """The most memory that this process has held on `device`."""
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated()
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts the parent's peak too
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
