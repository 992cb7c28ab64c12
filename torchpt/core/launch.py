"""Joins the processes that `torchrun` has started into a group."""

import contextlib
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist

from torchpt.core.processes import Processes


@contextlib.contextmanager
def launched(device: str | None) -> Iterator[Processes]:
    """Those that `torchrun` has started, or those of a group that is already set up.

    Unless the `device` is "cpu", the processes of a node take its GPUs in turn. They exchange by
    NCCL if each has one of its own, and otherwise by Gloo.
    """
    if dist.is_available() and dist.is_initialized():
        yield Processes.of(dist.group.WORLD)
        return
    if not is_launched():
        raise ValueError(
            "--distributed joins the processes that torchrun starts, and this is none of them. Use "
            "`torchrun --nproc-per-node N -m torchpt ...`, or leave out --distributed."
        )
    backend, gpus = "gloo", 0 if device == "cpu" else torch.cuda.device_count()
    if gpus:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % gpus)
        if dist.is_nccl_available() and int(os.environ.get("LOCAL_WORLD_SIZE", 1)) <= gpus:
            backend = "nccl"
    store, rank, size = next(dist.rendezvous("env://"))
    if str(size) == os.environ.get("LOCAL_WORLD_SIZE"):  # Nodes may count their restarts otherwise.
        # After a restart, torchrun's store still has the addresses of the processes that ended.
        store = dist.PrefixStore(f"start {restarts()}", store)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size)
    try:
        yield Processes.of(dist.group.WORLD)
    finally:
        dist.destroy_process_group()


def restarts() -> int:
    """How often torchrun has started this node's processes again, after one had failed."""
    return int(os.environ.get("TORCHELASTIC_RESTART_COUNT", 0))


def is_launched() -> bool:
    """Whether `launched` would find a group."""
    started = {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()
    return dist.is_available() and (dist.is_initialized() or started)
