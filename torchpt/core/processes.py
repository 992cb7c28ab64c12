"""The processes of a `torch.distributed` group, and every collective that torchpt calls.

Each exchange begins with one all-reduce of a short header, whose shape is always the same. So a
process that has failed can meet the others in whichever exchange they have come to, and tell them.
The header also shows if they have come to different ones. A sum of a few numbers travels in it.
"""

import contextlib
import datetime
import os
import pickle
import time
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchpt.core.interrupts import Interrupts

T = TypeVar("T")
Group: TypeAlias = "dist.ProcessGroup"

_CPU = torch.device("cpu")
_FLAGS, _CARRIED = 3, 509  # numbers in a header: about the exchange, and of a sum that it carries
_LETTING_GO = 1e-3  # seconds
_SAME = 1e-9  # the relative difference of two inputs that is put down to rounding
_depth: ContextVar[int] = ContextVar("depth", default=0)  # of the blocks of `together`


class LostProcessError(ConnectionError):
    """Another process of the group has ended, or has stopped answering."""


class _Unwinding(BaseException):
    """Takes an `error` out to the block of `together` at `depth`, where every process raises it.

    It is no `Exception`, so that no handler on the way can catch it on some processes alone.
    """

    def __init__(self, error: BaseException, depth: int) -> None:
        super().__init__()
        self.depth = depth
        self.error: BaseException | None = error  # until it has arrived


@dataclass(frozen=True)
class Processes:
    """Those of a `group`. Without one it is this process alone, and is false.

    Every process must make the same calls in the same order, with tensors of the same shape.
    The group is not kept alive, since Gloo may abort a Python that ends while its threads run.
    """

    reference: "weakref.ref[Group] | None" = None

    @classmethod
    def of(cls, group: object) -> "Processes":
        """For a user's argument, which it checks."""
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                f"group is {group!r}. Give a process group of torch.distributed that this process "
                "belongs to, such as torch.distributed.group.WORLD after init_process_group."
            )
        if group is None:
            return cls()
        _calm_gloo()
        return cls(weakref.ref(group))

    @property
    def group(self) -> "Group | None":
        if self.reference is None:
            return None
        if (group := self.reference()) is None:
            raise ValueError(
                "The process group has been destroyed. Gather states before destroy_process_group, "
                "and build the Hamiltonian again for a new group."
            )
        return group

    def __bool__(self) -> bool:
        return self.reference is not None

    def __deepcopy__(self, memo: object) -> "Processes":
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        if self:
            raise TypeError(
                "What is spread over a group of processes cannot be pickled. Call state.gather() "
                "on every process and store that, or build the Hamiltonian without a group."
            )
        return Processes, ()

    @cached_property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self else 0

    @cached_property
    def size(self) -> int:
        return dist.get_world_size(self.group) if self else 1

    @property
    def first(self) -> bool:
        """Whether this is the process that writes files and shows progress."""
        return self.rank == 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block that all processes leave in the same way: an error on one is raised on all."""
        if not self:
            yield
            return
        token = _depth.set(depth := _depth.get() + 1)
        try:
            yield
            self._exchange("end")
            if depth == 1:  # Gloo's thread needs the interpreter's lock to let go of the header.
                time.sleep(_LETTING_GO)
            return
        except BaseException as error:
            unwinding = _under_way(error) or self._report(error, depth)
        finally:
            _depth.reset(token)
        _raise(unwinding)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the processes. Its gradient is that of this process's part alone."""
        if not self:
            return values
        total = self._exchange("sum", values)
        return total + (values - values.detach()) if values.requires_grad else total

    def max(self, values: Tensor) -> Tensor:
        """The largest of each real entry, or NaN if any process has one."""
        if not self:
            return values
        if values.numel() * self.size <= _CARRIED:
            return self.gather(values).amax(0)
        invalid = values.isnan()  # which the backends' MAX may drop
        both = torch.stack([values.masked_fill(invalid, 0), invalid.to(values.dtype)])
        largest, invalid = self._exchange("max", both)
        return (
            largest.masked_fill(invalid > 0, torch.nan) if values.is_floating_point() else largest
        )

    def any(self, flag: bool | Tensor) -> bool:
        """Whether it is true on any process."""
        if not self:
            return bool(flag)
        return bool(self.sum(torch.tensor(float(bool(flag)), device=_CPU)))

    def all(self, flag: bool | Tensor) -> bool:
        """Whether it is true on every process."""
        return not self.any(not flag)

    def gather(self, values: Tensor) -> Tensor:
        """Those of each process, along a new first axis."""
        if not self:
            return values[None]
        if values.numel() * self.size > _CARRIED:
            return self._exchange("gather", values)
        every = values.new_zeros(self.size, *values.shape)
        every[self.rank] = values.detach()
        return self.sum(every)

    def broadcast(self, values: Tensor, source: int = 0) -> Tensor:
        """Those of the process `source`.

        What all processes compute alike may still differ in its last bits, on other hardware. So
        whatever would let them drift apart is taken from the first.
        """
        if not self:
            return values
        if values.numel() > _CARRIED:
            return self._exchange("broadcast", values, source)
        return self.sum(values.detach() if self.rank == source else torch.zeros_like(values))

    def each(self, value: T) -> list[T]:
        """The Python object of every process."""
        if not self:
            return [value]
        data = pickle.dumps(value)
        with self._exchanging("each"):
            return [pickle.loads(x) for x in self._all_bytes(data)]

    def told(self, value: T | None) -> T:
        """The Python object of the first process."""
        data: list[Any] = [pickle.dumps(value) if self and self.first else None]
        if self:
            with self._exchanging("told"):
                dist.broadcast_object_list(data, self._global(0), self.group)
        found: T = value if self.first else pickle.loads(data[0])  # type: ignore[assignment]
        return found

    def require_same(self, given: Mapping[str, Tensor | str]) -> None:
        """Refuse the inputs, by name, that differ between processes by more than rounding."""
        if not self:
            return
        own = {k: x if isinstance(x, str) else x.detach().cpu() for k, x in given.items()}
        first = self.told(own)
        for name in (x for x in first | own if not _same(first.get(x), own.get(x))):
            raise ValueError(
                f"The processes of the group were given different problems: {name} on process "
                f"{self.rank} is not that on process 0. Give each the same arguments, and seed "
                "whatever is random."
            )

    @cached_property
    def backends(self) -> dict[str, str]:
        """The group's backend for each type of device."""
        return dict(x.split(":") for x in dist.get_backend_config(self.group).split(","))

    def _wire(self, device: torch.device) -> torch.device:
        """Where a tensor on `device` is exchanged: there by NCCL, or else on the host if it can."""
        direct = device.type == "cuda" and self.backends.get("cuda", "gloo") != "gloo"
        if "cpu" in self.backends and not direct:
            return _CPU
        return torch.device("cuda", torch.cuda.current_device())

    def _global(self, rank: int) -> int:
        assert self.group is not None
        return dist.get_global_rank(self.group, rank)

    def _exchange(self, kind: str, values: Tensor | None = None, source: int = 0) -> Any:
        """The collective of that `kind`, or only its header if there are no `values`."""
        if values is None:
            with self._exchanging(kind):
                return None
        real = values.detach().resolve_conj().resolve_neg()
        real = torch.view_as_real(real) if real.is_complex() else real
        carried = kind == "sum" and real.numel() <= _CARRIED
        what = f"{kind} {tuple(values.shape)} {values.dtype} {source}"
        with self._exchanging(what, real if carried else None) as total:
            found = (
                total[: real.numel()].view(real.shape)
                if carried
                else self._sent(kind, real, source)
            )
        found = found.to(values.device, real.dtype, copy=carried)
        return torch.view_as_complex(found) if values.is_complex() else found

    def _sent(self, kind: str, values: Tensor, source: int) -> Tensor:
        # The backends read a tensor's memory as it lies, and write into it.
        own = torch.empty(values.shape, dtype=values.dtype, device=self._wire(values.device))
        if kind != "broadcast" or source == self.rank:
            own.copy_(values)
        if kind == "gather":
            every = own.new_empty(self.size, *own.shape)
            dist.all_gather(list(every), own, self.group)
            return every
        if kind == "broadcast":
            dist.broadcast(own, self._global(source), self.group)
        else:
            dist.all_reduce(
                own, dist.ReduceOp.MAX if kind == "max" else dist.ReduceOp.SUM, self.group
            )
        return own

    @contextlib.contextmanager
    def _exchanging(
        self, what: str, carried: Tensor | None = None, failure: bytes | None = None
    ) -> Iterator[Tensor]:
        """Exchange the header, and give the sum of what it has `carried`.

        No signal may come between that and the rest of the exchange, which is the body.
        """
        assert _depth.get(), "A collective is called outside of `together`."
        with Interrupts(only_handled=True), torch.inference_mode(False):
            mark = zlib.crc32(what.encode()) % (1 << 18)  # so that sums of its squares are exact
            header = torch.zeros(_FLAGS + _CARRIED, dtype=torch.float64, device=self._wire(_CPU))
            header[:_FLAGS] = header.new_tensor([failure is not None, mark, mark**2])
            if carried is not None:
                header[_FLAGS : _FLAGS + carried.numel()] = carried.flatten()
            try:
                dist.all_reduce(header, group=self.group)
                failed, marks, squares = map(int, header[:_FLAGS].tolist())
                if failed:
                    raise self._first_failure(self._all_bytes(failure))
                if self.size * squares != marks**2:
                    raise _Unwinding(RuntimeError(_OUT_OF_STEP), 1)
                yield header[_FLAGS:]
            except RuntimeError as error:
                if isinstance(error, torch.OutOfMemoryError):
                    raise
                self._hang_up()
                lost = LostProcessError(_LOST.format(self.rank))
                lost.__cause__ = error
                raise _Unwinding(lost, 1) from None

    def _hang_up(self) -> None:
        """Close the connections of Gloo, so that those who wait for this process fail too.

        Only the neighbours of a lost process notice it. Gloo has no call for this, but it closes
        all connections when a wait times out.
        """
        others = [rank for rank in range(self.size) if rank != self.rank]
        for rank in others if self.backends.get("cpu") == "gloo" else ():
            with contextlib.suppress(RuntimeError):
                waiting = dist.irecv(torch.zeros(1, device=_CPU), self._global(rank), self.group)
                assert waiting is not None
                waiting.wait(datetime.timedelta(milliseconds=1))

    def _all_bytes(self, data: bytes | None) -> list[Any]:
        found: list[Any] = [None] * self.size
        dist.all_gather_object(found, data, self.group)
        return found

    def _report(self, error: BaseException, depth: int) -> _Unwinding:
        """Tell the others of an `error` in the block at `depth`, and learn which all will raise."""
        try:
            with self._exchanging("failure", failure=pickle.dumps((depth, _portable(error)))):
                raise AssertionError("A header that reports a failure is followed by nothing.")
        except BaseException as answer:
            if (unwinding := _under_way(answer)) is None:
                raise
        theirs = unwinding.error
        same = type(theirs) is type(error) and str(theirs) == str(error)
        # A signal that comes with the loss of a process is the launcher's answer to that.
        if same or (isinstance(theirs, LostProcessError) and isinstance(error, Exception)):
            unwinding.error = error
        return unwinding

    def _first_failure(self, reports: list[bytes | None]) -> _Unwinding:
        """That of the outermost block, and among those that of the first process."""
        found = {rank: pickle.loads(x) for rank, x in enumerate(reports) if x is not None}
        depth, error = found[rank := min(found, key=lambda x: found[x][0])]
        if self.rank not in found:
            error.add_note(f"This was raised on process {rank} of {self.size}.")
        return _Unwinding(error, depth)


ALONE = Processes()
_OUT_OF_STEP = (
    "The processes of the group have come to different steps of their work. Each must make the "
    "same calls of torchpt in the same order, with the same arguments and any Checkpoint."
)
_LOST = (
    "Process {} has lost the connection to another process of its group, which was killed, has "
    "ended or does not answer. What was stored before is intact. Start all of them again with the "
    "same command, which continues from the last checkpoint."
)


def _calm_gloo() -> None:
    """Keep Gloo's event loop from taking the core of the thread whose lock it then spins on.

    With a process on every core that costs a time slice in most exchanges, and makes them five
    times slower. Linux lets a thread under the policy for batch work wait for its turn.
    """
    for thread in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            if (thread / "comm").read_text().strip() == "gloo_tcp_loop":
                os.sched_setscheduler(int(thread.name), os.SCHED_BATCH, os.sched_param(0))


def _under_way(error: BaseException | None) -> _Unwinding | None:
    """The `_Unwinding` that `error` is, or that it has interrupted, as a signal may."""
    while error is not None and not (isinstance(error, _Unwinding) and error.error is not None):
        error = error.__context__
    return error


def _raise(unwinding: _Unwinding) -> NoReturn:
    """Go on outwards, or raise its error if it has come to its block."""
    if unwinding.depth <= _depth.get():
        raise unwinding
    error, unwinding.error = unwinding.error, None
    assert error is not None
    if error.__traceback__ is not None:  # It is this process's own.
        raise error
    raise error.with_traceback(unwinding.__traceback__) from error.__cause__


def _portable(error: BaseException) -> BaseException:
    """`error`, or one with its message if the others could not unpickle it."""
    try:
        if type(pickle.loads(pickle.dumps(error))) is type(error):
            return error
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


def _same(one: Tensor | str | None, other: Tensor | str | None) -> bool:
    if not (isinstance(one, Tensor) and isinstance(other, Tensor)):
        return type(one) is type(other) and one == other
    if one.shape != other.shape:
        return False
    one, other = (
        x.nan_to_num(0.0, 1.0, -1.0) if x.is_floating_point() else x for x in (one, other)
    )
    return bool(((one - other).abs() <= _SAME * one.abs().amax()).all()) if one.numel() else True
