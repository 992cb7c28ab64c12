"""Chunks on Dask workers. Each task gets and returns bytes, so workers need no shared disk.

A task ends when a checkpoint is due. The client stores it and submits the rest of the chunk.
"""

import contextlib
import functools
import logging
import os
import pickle
import signal
import sys
import tempfile
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from multiprocessing import resource_tracker
from typing import Any, cast

import numpy as np
import torch

from torchpt.core.interrupts import Interrupts
from torchpt.output import storage
from torchpt.runfile.reader import RunFile
from torchpt.sweeps.chunk import Hooks, run_chunk
from torchpt.sweeps.chunk_format import Chunk
from torchpt.sweeps.workers import Workers

try:
    import dask.config
    import distributed
except ImportError as error:
    raise ImportError("Workers need Dask. Install torchpt with its extra [dask].") from error

_GRACE = 20.0  # seconds for chunks to come back after a signal; SLURM kills a job after 30
_POLL = 1.0  # seconds between a task's looks at whether to stop, each a call to the scheduler
_ATTEMPTS = 3  # workers on which a chunk may fail in a row, before it is taken to be at fault
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "1 TB"}  # they carry checkpoints


class _LocalWorker(distributed.WorkerPlugin):
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, worker: Any) -> None:
        """Ctrl-C and a batch system signal every process, and it is the client that acts."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        torch.set_num_threads(self.threads)


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None, device: str) -> Iterator[Workers]:
    """The workers of `scheduler`, or of a new cluster on loopback with at most a worker per GPU."""
    with contextlib.ExitStack() as stack:
        if workers is None:
            try:
                # A Client hangs on an address that it cannot parse.
                distributed.comm.get_address_host_port(str(scheduler))
                client = distributed.Client(scheduler, set_as_default=False)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"No Dask scheduler answers at {scheduler}. Check the address and the port."
                ) from error
            yield Workers(stack.enter_context(client), device)
            return
        if device != "cpu" and torch.cuda.is_available():
            workers = 1 if ":" in device else min(workers, torch.cuda.device_count())
        threads = max(1, torch.get_num_threads() // workers)
        # Dask passes these on by way of this process's environment, which is put back afterwards.
        variables = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "MKL", "OPENBLAS")}
        variables["MALLOC_ARENA_MAX"] = "1"  # see heap.share_among_threads
        for added in set(variables) - set(os.environ):
            stack.callback(os.environ.pop, added, None)
        stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": variables}))
        cluster = functools.partial(
            distributed.LocalCluster,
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
        with Interrupts(), _shielding_children():
            client = distributed.Client(stack.enter_context(cluster()), set_as_default=False)
            stack.enter_context(client)
        yield Workers(client, device)


@contextlib.contextmanager
def _shielding_children() -> Iterator[None]:
    """Processes started meanwhile never get Ctrl-C, at which each would print a traceback."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # whose start would lift the block
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def run_chunks(
    workers: Workers,
    file: RunFile,
    pending: dict[int, np.ndarray],
    identity: str,
    load: Callable[[int], bytes | None],
    keep: Callable[[int, Chunk, bytes], None],
) -> None:
    """Finish the `pending` chunks, which `load` reads and `keep` stores.

    Each round hands queued chunks to the least busy workers, waits briefly, and stores what has
    come back. A chunk that is unfinished goes to the front of the queue. One whose task raises, or
    whose worker dies, is tried on other workers. If those fail too it stays as it was last stored,
    for `resume` to take up. After a signal nothing is handed out, and tasks are told to return.
    """
    client, name = workers.client, f"torchpt-{uuid.uuid4().hex}"
    queue, running = deque(pending), dict[Any, tuple[int, str]]()
    faults = defaultdict[int, dict[str, BaseException]](dict)  # since the chunk last got further
    event, deadline = distributed.Event(name, client=client), None
    with Interrupts() as interrupts, client.as_current(), contextlib.ExitStack() as stack:
        stack.callback(_abandon, event, running)
        stack.enter_context(dask.config.set(_LARGE_TASKS))
        # Any worker can hold these bytes, whatever it has installed.
        source = client.submit(bytes, pickle.dumps((file.source, file.extensions)), pure=False)
        while running or (queue and deadline is None):
            usable = workers.usable()
            busy = Counter(address for _, address in running.values())
            while usable and queue and deadline is None:
                index = queue[0]
                untried = [address for address in usable if address not in faults[index]]
                if not untried or len(faults[index]) >= _ATTEMPTS:
                    queue.popleft()
                    continue
                address = min(untried, key=lambda a: busy[a] / usable[a].threads)
                # A spare task at each worker hides the time of a transfer. Near the end of the
                # queue none is given, since another worker may be free for it sooner.
                if busy[address] >= usable[address].threads + (len(queue) > len(usable)):
                    break
                task = pending[index], load(index), [identity, index], usable[address].device, name
                future = client.submit(_task, source, *task, pure=False, workers=[address])
                running[future] = queue.popleft(), address
                busy[address] += 1
            if running:
                with contextlib.suppress(TimeoutError, CancelledError):
                    distributed.wait(list(running), _POLL / 4, "FIRST_COMPLETED")
            elif queue:
                time.sleep(_POLL / 4)
            for future, (index, address) in list(running.items()):
                if future.done() or address not in usable:
                    del running[future]
                    try:
                        if (data := _outcome(future, address)) is not None:
                            record = cast(Chunk, storage.load(data))
                    except Exception as error:
                        faults[index][address], data = error, None
                    if data is not None:
                        keep(index, record, data)
                        del faults[index]
                    if data is None or record["until"] is None:
                        queue.appendleft(index)
            if interrupts.pending is not None and deadline is None:
                deadline = time.monotonic() + _GRACE
                event.set()
            if deadline is not None and time.monotonic() > deadline:
                break
    if queue or running:  # the signal's own handler let the program go on
        raise InterruptedError("The run was stopped, and its state is stored. Resume it.")
    failed = {index: list(tried.values())[-1] for index, tried in faults.items() if tried}
    for index, cause in failed.items():
        raise OSError(
            f"{len(failed)} chunks could not be run, and the others are stored. Chunk {index}: "
            f"{cause!r}. Fix that, or give the workers more memory, then resume."
        ) from cause


def _outcome(future: Any, address: str) -> bytes | None:
    """What a task returned, or ConnectionError if its worker has gone.

    Dask would wait for ever for a task that is bound to a dead worker. So the result is fetched
    with a timeout, which doubles for as long as the scheduler still counts the task as finished.
    """
    try:
        timeout = 10 * _POLL
        while future.status == "finished":
            with contextlib.suppress(TimeoutError):
                return future.result(timeout)
            timeout *= 2
        if future.done():
            return future.result()
        raise ConnectionError(f"The worker {address} died or left.")
    finally:
        future.release()


def _abandon(event: Any, running: dict[Any, Any]) -> None:
    """Free the workers of tasks whose outcome nobody will store."""
    if running:
        with contextlib.suppress(OSError, RuntimeError):
            event.set()


class _StoredError(Exception):
    """Ends a task with the bytes of its record."""


def _task(
    source: bytes,
    members: np.ndarray,
    stored: bytes | None,
    label: list[str | int],
    device: str,
    name: str,
) -> bytes | None:
    """Run a chunk until it is next stored, and return its file. `None` means it never began."""
    event = distributed.Event(name)

    @functools.lru_cache(maxsize=1)  # so the scheduler is asked once for each `tick`
    def stopping(tick: float) -> bool:
        return event.is_set()

    def keep(record: Chunk) -> None:
        raise _StoredError(storage.to_bytes(record | {"chunk": label}))

    hooks = Hooks(keep, lambda: stopping(time.monotonic() // _POLL))
    try:
        if not hooks.stop():
            record = None if stored is None else cast(Chunk, storage.load(stored))
            run_chunk(RunFile(*pickle.loads(source)), members, record, device, hooks)
    except _StoredError as ended:
        return ended.args[0]
    return None
