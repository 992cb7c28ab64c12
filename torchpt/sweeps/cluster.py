"""Chunks on Dask workers. Each task gets and returns bytes, so workers need no shared disk.

A task ends when a checkpoint is due. The client stores it and submits the rest of the chunk.
"""

import contextlib
import functools
import logging
import os
import signal
import tempfile
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, cast

import numpy as np
import torch

from torchpt.output import storage
from torchpt.output.interrupts import Interrupts
from torchpt.runfile.reader import RunFile, Source
from torchpt.sweeps.chunk import Hooks, run_chunk
from torchpt.sweeps.outputs import Chunk

try:
    import dask.config
    import distributed
except ImportError as error:
    raise ImportError("Workers need Dask. Install torchpt with its extra [dask].") from error

_GRACE = 20.0  # seconds for running chunks to come back after a signal
_POLL = 1.0


class _LocalWorker(distributed.WorkerPlugin):
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, worker: Any) -> None:
        """Ctrl-C and a batch system signal every process, and it is the client that acts."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        torch.set_num_threads(self.threads)


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, device: str) -> Iterator[Any]:
    """A client of `scheduler`, or of a new cluster on loopback with at most a worker per GPU."""
    with contextlib.ExitStack() as stack:
        if workers is None:
            try:
                distributed.comm.get_address_host_port(
                    str(scheduler)
                )  # a Client hangs on a bad one
                client = distributed.Client(scheduler, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"No Dask scheduler answers at {scheduler}. Check the address and the port."
                ) from error
            yield stack.enter_context(client)
            return
        if device != "cpu" and torch.cuda.is_available():
            workers = 1 if ":" in device else min(workers, torch.cuda.device_count())
        threads = max(1, torch.get_num_threads() // workers)
        # Dask's own variables include a malloc setting that has each temporary tensor mapped anew.
        # It passes them on by way of this process's environment, which is put back afterwards.
        variables = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "MKL", "OPENBLAS")}
        for added in set(variables) - set(os.environ):
            stack.callback(os.environ.pop, added, None)
        stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": variables}))
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            worker_dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            local_directory=stack.enter_context(tempfile.TemporaryDirectory()),
            plugins=[_LocalWorker(threads)],
        )
        yield stack.enter_context(
            distributed.Client(stack.enter_context(cluster), set_as_default=False)
        )


def gpu_slots(workers: dict[str, dict[str, Any]]) -> dict[str, int]:
    """Number the workers of each host, by name, so that each takes another of its GPUs."""
    slots, seen = {}, Counter[str]()
    for worker in sorted(workers.values(), key=lambda worker: str(worker["name"])):
        slots[str(worker["name"])] = seen[worker["host"]]
        seen[worker["host"]] += 1
    return slots


def run_chunks(
    client: Any,
    file: RunFile,
    pending: dict[int, np.ndarray],
    device: str,
    identity: str,
    load: Callable[[int], bytes | None],
    keep: Callable[[int, Chunk, bytes], None],
) -> None:
    """Finish the `pending` chunks. Dask reruns the task of a worker that dies."""
    name = f"torchpt-{uuid.uuid4().hex}"
    queue, running, errors = deque(pending), dict[Any, int](), dict[int, BaseException]()
    event, deadline = distributed.Event(name, client=client), None
    with Interrupts() as interrupts, client.as_current(), contextlib.ExitStack() as stack:
        stack.callback(_abandon, event, running)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Sending large graph")
        source = client.submit(_pack, file.source, file.extensions, storage.release(), pure=False)
        while running or (queue and deadline is None):
            if queue and deadline is None:
                workers = client.scheduler_info(n_workers=-1).get("workers", {})
                places = gpu_slots(workers)
                while queue and len(running) < 2 * len(workers) + 2:
                    index = queue.popleft()
                    task = pending[index], load(index), [identity, index], device, places, name
                    running[client.submit(_task, source, *task, pure=False)] = index
            with contextlib.suppress(TimeoutError, CancelledError):
                distributed.wait(list(running), _POLL / 4, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                index = running.pop(future)
                try:
                    data = future.result()
                except Exception as error:
                    errors[index] = error
                    continue
                if data is not None:
                    record = cast(Chunk, storage.load(data))
                    keep(index, record, data)
                    queue.extendleft([index] * (record["until"] is None))
            if interrupts.pending is not None and deadline is None:
                deadline = time.monotonic() + _GRACE
                event.set()
            if deadline is not None and time.monotonic() > deadline:
                break
    for index, cause in errors.items():
        raise OSError(
            f"{len(errors)} chunks could not be run, and the others are stored. Chunk {index}: "
            f"{cause!r}. Fix that, or give the workers more memory, then resume."
        ) from cause
    if queue or running:  # the signal's own handler let the program go on
        raise InterruptedError("The run was stopped, and its state is stored. Resume it.")


def _abandon(event: Any, running: dict[Any, int]) -> None:
    """Free the workers of tasks whose outcome nobody will store."""
    if running:
        with contextlib.suppress(OSError, RuntimeError):
            event.set()


def _pack(source: Source, extensions: list[float], release: str) -> tuple[Source, list[float]]:
    if release != storage.release():
        raise ValueError(f"A worker has torchpt {storage.release()}, and the client {release}.")
    return source, extensions


class _StoredError(Exception):
    """Ends a task with the bytes of its record."""


def _task(
    packed: tuple[Source, list[float]],
    members: np.ndarray,
    stored: bytes | None,
    label: list[Any],
    device: str,
    slots: dict[str, int],
    name: str,
) -> bytes | None:
    event = distributed.Event(name)

    @functools.lru_cache(maxsize=1)
    def stopping(tick: float) -> bool:
        return event.is_set()

    def keep(record: Chunk) -> None:
        raise _StoredError(storage.to_bytes(record | {"chunk": label}))

    hooks = Hooks(keep, lambda: stopping(time.monotonic() // _POLL))
    if device in ("auto", "cuda") and torch.cuda.is_available():
        slot = slots.get(str(distributed.get_worker().name), 0)
        device = f"cuda:{slot % torch.cuda.device_count()}"
    try:
        if not hooks.stop():
            record = None if stored is None else cast(Chunk, storage.load(stored))
            run_chunk(RunFile(*packed), members, record, device, hooks)
    except _StoredError as ended:
        return ended.args[0]
    return None
