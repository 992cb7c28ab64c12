"""Keeps glibc's malloc from handing freed tensors back to the system in the middle of a run.

By default it maps each large block anew, and trims the heap as soon as a little of it is free.
Every temporary tensor then faults in its pages again, which can take longer than the arithmetic.
`dask worker` makes that worse, with a trim threshold of 64 kB.
"""

import contextlib
import ctypes
import functools
import platform
import threading
from collections.abc import Iterator

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -2, -3, -4, -8  # malloc.h
_MOST = 32 << 20  # the highest mapping threshold that glibc accepts

# A thread's heap comes in pieces of 2 * _MOST, and only a pad that large keeps an empty one.
_BUSY = {_MMAP_THRESHOLD: _MOST, _TRIM_THRESHOLD: -1, _TOP_PAD: 2 * _MOST}
_IDLE = {_TRIM_THRESHOLD: 2 * _MOST, _TOP_PAD: 128 << 10, _MMAP_MAX: 65536}  # as glibc settles

_lock = threading.Lock()
_users = 0


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _set(options: dict[int, int]) -> None:
    if libc := _glibc():
        for option, value in options.items():
            libc.mallopt(option, value)


def share_among_threads() -> None:
    """Have later threads use the heaps that exist. Only the first can keep blocks above 64 MB."""
    _set({_ARENA_MAX: 1})


def release() -> None:
    """Hand what is free in the heap back to the system."""
    if libc := _glibc():
        libc.malloc_trim(0)


@contextlib.contextmanager
def retained(state: float, roomy: bool) -> Iterator[None]:
    """Keep freed memory during work on states of `state` bytes each.

    Blocks above 32 MB leave gaps in a heap, so they go there only if every step makes some, and
    the machine is `roomy`.
    """
    global _users
    large = 8 * state > _MOST and roomy
    with _lock:
        _users += 1
        _set(_BUSY | ({_MMAP_MAX: 0} if large else {}))
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set(_IDLE)
        if large:
            release()
