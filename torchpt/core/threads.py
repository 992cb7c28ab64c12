"""Keeps tiny operations on one thread.

MKL wakes its threads for a matrix product or an FFT of any size, which takes longer than a small
one does. Elsewhere nothing is changed: on macOS the number of threads may be set only once
(pytorch#58585).
"""

import contextlib
import functools
import sys
from collections.abc import Iterator

import torch


@functools.cache
def _adjustable() -> bool:
    mkl = sys.platform == "linux" and torch.backends.mkl.is_available()
    return mkl and "parallel backend: OpenMP" in torch.__config__.parallel_info()


@contextlib.contextmanager
def single(wanted: bool) -> Iterator[None]:
    """If it is `wanted`, the calling thread works alone inside this context."""
    count = torch.get_num_threads() if wanted and _adjustable() else 1
    if count > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if count > 1:
            torch.set_num_threads(count)
