"""The workers of a Dask cluster: which can run chunks, on what device, and in how much memory."""

import itertools
import math
import time
import warnings
from dataclasses import dataclass
from typing import Any

import psutil
import torch

from torchpt.core import heap, inputs
from torchpt.output import formats, storage
from torchpt.sweeps.division import Room, free_on

_PATIENCE = 15.0  # seconds without a worker before that is said, since a nanny restarts one


@dataclass(frozen=True)
class Worker:
    """A usable worker. Its `slot` among those of its `host` picks its GPU. `free` is per thread."""

    host: str
    slot: int
    threads: int
    device: str
    free: Room


class Workers:
    """Checks each worker of `client` when it is first seen, so also those that join late."""

    def __init__(self, client: Any, device: str) -> None:
        self.client, self.device = client, device
        self._fit: dict[str, Worker] = {}
        self._unfit: dict[str, str] = {}
        self._complain_at = -math.inf

    def usable(self) -> dict[str, Worker]:
        """Those that can run a chunk now, by address. Raises OSError if all that are there fail."""
        # Some releases answer Client.scheduler_info from a cache that lists only five.
        present = self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]
        self._fit = {address: x for address, x in self._fit.items() if address in present}
        new = sorted(set(present) - set(self._fit) - set(self._unfit))
        if new:
            self._admit({address: present[address] for address in new}, list(present.values()))
        if present and not self._fit:
            raise OSError(
                f"No worker can run the sweep. {self._unfit[next(iter(present))]} No member has "
                "failed by this, and what was stored is intact."
            )
        if refused := [self._unfit[address] for address in new if address in self._unfit]:
            warnings.warn(f"{len(refused)} worker(s) are left out. {refused[0]}", stacklevel=2)
        if present:
            self._complain_at = time.monotonic() + _PATIENCE
        elif time.monotonic() > self._complain_at:
            self._complain_at, address = math.inf, self.client.scheduler.address
            warnings.warn(
                f"The Dask scheduler at {address} has no workers, and the run waits for one. Start "
                f"some with `dask worker {address}`, or stop with Ctrl-C and resume later.",
                stacklevel=2,
            )
        return self._fit

    def _admit(self, new: dict[str, Any], everyone: list[dict[str, Any]]) -> None:
        """Give each `new` worker a slot, check it, and share out its host's memory by thread."""
        taken, slots = {(worker.host, worker.slot) for worker in self._fit.values()}, {}
        for address, info in new.items():
            slots[address] = next(n for n in itertools.count() if (info["host"], n) not in taken)
            taken.add((info["host"], slots[address]))
        options = {"workers": list(new), "on_error": "return"}
        answers = self.client.run(_prepare, self.device, slots, _version(), **options)
        for address, info in new.items():
            answer = answers[address]
            if isinstance(answer, Exception):
                cause = f"It must run torchpt {storage.release()} too, but raises {answer!r}."
                cause = str(answer) if isinstance(answer, ValueError) else cause
                self._unfit[address] = f"Worker {address}: {cause}"
                continue
            device, free, gpus, allowed = answer
            neighbours = sum(x["nthreads"] for x in everyone if x["host"] == info["host"])
            own = info["nthreads"]
            shares = {"cpu": int(min(free["cpu"] / neighbours, allowed / own))}
            if "cuda" in free:
                shares["cuda"] = free["cuda"] // max(own, math.ceil(neighbours / gpus))
            self._fit[address] = Worker(info["host"], slots[address], own, device, shares)


def _version() -> str:
    return f"{storage.release()} (formats {formats.CHECKPOINT.version}.{formats.CHUNK.version})"


def _prepare(
    device: str, slots: dict[str, int], version: str, dask_worker: Any
) -> tuple[str, Room, int, float]:
    """On a worker: its device, the free memory, the GPUs to share, and the memory Dask allows."""
    if version != _version():
        raise ValueError(
            f"It has torchpt {_version()}, and the client {version}. Install the same on both."
        )
    gpus = torch.cuda.device_count() if device in ("auto", "cuda") else 0
    chosen = inputs.resolve_device(f"cuda:{slots[dask_worker.address] % gpus}" if gpus else device)
    heap.share_among_threads()
    limit = dask_worker.memory_manager.memory_limit or math.inf
    allowed = max(limit - psutil.Process().memory_info().rss, 0)
    return str(chosen), free_on(str(chosen)), gpus or 1, allowed
