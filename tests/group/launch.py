"""Runs a function on a group of forked processes, which meet in a file and talk over loopback."""

import datetime
import multiprocessing
import os
import pickle
import socket
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest
import torch.distributed as dist

from torchpt.core.processes import Processes

PATIENCE = 60  # seconds, after which a process that waits has hung
_PLUMBING = ("processes.py", "space.py", "share.py", "contextlib.py")


def _by_call_site():
    """Have the header also show if processes come to a sum from different lines."""
    exchanging = Processes._exchanging

    def strict(self, what, *arguments, **options):
        frame, lines = sys._getframe(1), []
        while what.startswith(("sum", "max", "gather")) and len(lines) < 2:
            if not frame.f_code.co_filename.endswith(_PLUMBING):
                lines.append(f"{frame.f_code.co_name} {frame.f_lineno}")
            frame = frame.f_back
        return exchanging(self, f"{what} {lines}", *arguments, **options)

    Processes._exchanging = strict


def _main(function, rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = next(x for _, x in socket.if_nameindex() if x[:2] == "lo")
    _by_call_site()
    store = dist.FileStore(str(folder / "store"), count)
    timeout = datetime.timedelta(seconds=PATIENCE)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=count, timeout=timeout)
    try:
        outcome = function(dist.group.WORLD)
    except BaseException as error:
        error.add_note(f"On process {rank}:\n{traceback.format_exc()}")
        outcome = error
    (folder / f"{rank}.partial").write_bytes(pickle.dumps(outcome))
    (folder / f"{rank}.partial").rename(folder / str(rank))
    # It stays until all have an outcome, so that none learns of an error by its end.
    time.sleep(PATIENCE)


def outcomes(count, function):
    """What `function(group)` gives or raises on each process, or the exit code if it has died."""
    with tempfile.TemporaryDirectory() as name:
        folder, forks = Path(name), multiprocessing.get_context("fork")
        each = [
            forks.Process(target=_main, args=(function, n, count, folder)) for n in range(count)
        ]
        for process in each:
            process.start()
        files, deadline = [folder / str(n) for n in range(count)], time.monotonic() + PATIENCE
        try:
            while any(x.is_alive() and not y.exists() for x, y in zip(each, files, strict=True)):
                if time.monotonic() > deadline:
                    pytest.fail("A process hangs.")
                time.sleep(0.005)
            pairs = zip(each, files, strict=True)
            return [pickle.loads(y.read_bytes()) if y.exists() else x.exitcode for x, y in pairs]
        finally:
            for process in each:
                process.kill()
                process.join()


def results(count, function):
    """The same, where none may fail."""
    found = outcomes(count, function)
    for outcome in found:
        if isinstance(outcome, BaseException):
            raise outcome
    return found
