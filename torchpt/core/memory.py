"""How much memory is free, and the refusal of work that needs more."""

import contextlib
import math
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

from torchpt.core import heap

_UNCHECKED = 50 * 10**6  # so little that asking the system would only slow small runs down
_ROOMY = 32  # times the least need, which the hungriest method and its gaps stay within
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class TooLargeError(ValueError, MemoryError):
    """Work that does not fit in memory, found before it began."""


def amount(size: float) -> str:
    """Bytes, for a message."""
    return f"{size / 1e9:,.2f} GB" if size >= 1e8 else f"{size / 1e6:.2g} MB"


def available(device: torch.device) -> int:
    """The bytes that this process can still take on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    rooms = [psutil.virtual_memory().available, *_cgroup_rooms()]
    if psutil.LINUX and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:  # ulimit -v
        rooms.append(limit - process.memory_info().vms)
    return max(min(rooms), 0)


def _cgroup_rooms() -> Iterator[int]:
    """What is left under each limit of a batch job or container. File caches count as free."""
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    layouts = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}
    for _, controller, group in entries:
        if controller in layouts:  # version 2 has no controller's name
            limit, used = layouts[controller]
            own = Path(group.lstrip("/"))
            for folder in (_CGROUPS / controller / part for part in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError, KeyError):  # no limit here
                    usage = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int((folder / limit).read_text()) - int(usage[used])


def require(need: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless `need` more bytes are free on `device`."""
    if need <= _UNCHECKED or need <= available(device):
        return
    heap.release()
    if need > (free := available(device)):
        raise TooLargeError(
            f"{what} needs at least {amount(need)} of memory, and {amount(free)} is free on "
            f"{device}. {remedy}"
        )


def reserve(
    need: float, state: float, device: torch.device, what: str, remedy: str
) -> contextlib.AbstractContextManager[None]:
    """Check that the work fits, and return the context to do it in. A state has `state` bytes."""
    require(need, device, what, remedy)
    if device.type != "cpu":
        return contextlib.nullcontext()
    return heap.retained(state, need > _UNCHECKED / 2 and _ROOMY * need < available(device))


def ran_out(error: BaseException | None) -> bool:
    """Whether `error`, or one that led to it, is a lack of memory."""
    while error is not None:
        if isinstance(error, MemoryError | torch.OutOfMemoryError):
            return True
        # torch's CPU allocator and the CUDA libraries have no class for it.
        signs = "DefaultCPUAllocator", "bad_alloc", "out of memory", "ALLOC_FAILED"
        if isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs):
            return True
        error = error.__cause__ or error.__context__
    return False


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Like `like.new_empty(shape)`, but quicker to fill for the first time if it is large."""
    return Scratch().empty(shape, like)


class Scratch:
    """Gives out large CPU tensors, in the memory of earlier ones to which nothing refers any more.

    To touch new memory costs more than to fill it. NumPy lessens that by asking Linux for huge
    pages, which torch does not. A caller may hold one tensor while it asks for the next.
    """

    def __init__(self) -> None:
        self._lent: deque[tuple[np.ndarray, weakref.ref[np.ndarray]]] = deque(maxlen=2)

    def empty(self, shape: Sequence[int], like: Tensor) -> Tensor:
        size = math.prod(shape) * like.element_size()
        if like.device.type != "cpu" or size < 1 << 22:
            return like.new_empty(shape)
        free = (room for room, loan in self._lent if loan() is None and len(room) >= size)
        room = np.empty(size, np.uint8) if (found := next(free, None)) is None else found
        self._lent = deque((x for x in self._lent if x[0] is not room), 2)
        self._lent.append((room, weakref.ref(loan := room[:size])))
        return torch.from_numpy(loan).view(like.dtype).view(*shape)
