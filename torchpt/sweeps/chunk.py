"""Propagates one chunk of a sweep, from its start or its checkpoint, here or on a worker."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.state import Factors
from torchpt.output.checkpoint import Keeper
from torchpt.output.curves import SOLVER
from torchpt.output.interrupts import Interrupts
from torchpt.output.storage import Record
from torchpt.propagation.result import Frame
from torchpt.propagation.run import Run
from torchpt.runfile.problem import BatchProblem, assemble, noting
from torchpt.runfile.reader import RunFile
from torchpt.sweeps import chunk_format
from torchpt.sweeps.chunk_format import Chunk

_SHOW_EVERY = 5.0  # seconds between updates of the logs, as TensorBoard reloads no more often


@dataclass(frozen=True)
class Hooks:
    """The functions through which a running chunk is stored, stopped and watched.

    Attributes:
        keep: Stores the chunk.
        stop: Whether to store it now, before its checkpoint is due.
        progress: Takes the time reached, after each step.
        show: Takes the chunk with its results so far, every few seconds.
    """

    keep: Callable[[Chunk], None]
    stop: Callable[[], bool] = lambda: False
    progress: Callable[[float], None] = lambda _: None
    show: Callable[[Chunk], None] | None = None


def run_chunk(
    file: RunFile, members: np.ndarray, stored: Chunk | None, device: str, hooks: Hooks
) -> None:
    """Take `members` to the end of the file's times, from the start or from `stored`."""
    inputs.resolve_device(device)  # here, so that no member is blamed for a missing GPU
    began = time.monotonic()
    if stored is None:
        notes: list[str] = []
        with noting(notes, lambda local: file.sweep.describe(int(started[local]))):
            problem, refused = assemble(file, members, device)
            started = problem.members if problem else members[:0]
        record = Chunk(
            members=torch.from_numpy(started.copy()),
            refused=refused,
            notes=notes,
            facts=problem.facts if problem else {},
            checkpoint=None,
            outputs=None,
            until=None,
        )
    else:
        record, started = stored.copy(), stored["members"].numpy()
        problem = stored_problem(file, record, device) if len(started) else None
    notes = list(record["notes"])
    if problem is not None:
        keeper = _ChunkKeeper(file, record, hooks, began)
        with noting(notes, lambda local: file.sweep.describe(int(started[local]))):
            problem.propagate(file.times, keeper)
    with Interrupts():
        hooks.keep(record | {"until": file.times[-1].item(), "notes": list(dict.fromkeys(notes))})


def stored_problem(file: RunFile, record: Chunk, device: str) -> BatchProblem:
    """The problem of a chunk that has started, with the initial state that its checkpoint holds."""
    assert record["checkpoint"] is not None
    members, factors = record["members"].numpy(), Factors(**record["checkpoint"]["initial"])
    return BatchProblem.of(
        file, members, device, lambda scope: factors.state(members.shape, scope.system.blocks)
    )


class _ChunkKeeper(Keeper):
    """The callback that puts each checkpoint and the results so far into `record`.

    It has `hooks` store the record, but for the last one, which `run_chunk` stores with the run's
    warnings. It also keeps the solver's statistics at each save time, which only the logs need.
    """

    _reads_states = False

    def __init__(self, file: RunFile, record: Chunk, hooks: Hooks, began: float) -> None:
        super().__init__("The stored chunk", file.document.run.checkpoint_every)
        self.record, self.hooks, self.began = record, hooks, began
        self.final, self.shown_at = file.document.output.states == "final", time.monotonic()
        self.stats: dict[str, Tensor] = {}

    def _open(self, stack: contextlib.ExitStack) -> Record | None:
        self._stored_at = self.began  # so that the time of the solve counts towards a checkpoint
        return self.record["checkpoint"]

    def _due(self) -> bool:
        return super()._due() or self.hooks.stop()

    def on_start(self, run: Run) -> None:
        like, past = run.stats.stats["residual"], self.record["outputs"]
        for name in SOLVER:
            self.stats[name] = like.new_full((len(like), len(run.times)), math.nan)
            if past is not None:
                known = past["series"]["stats"][name]
                self.stats[name][:, : known.shape[1]] = known
        super().on_start(run)

    def on_save(self, run: Run, frame: Frame) -> None:
        for name, history in self.stats.items():
            history[:, frame.index] = frame.stats[name]
        if self.hooks.show is not None and time.monotonic() - self.shown_at > _SHOW_EVERY:
            self.hooks.show(self.record | {"outputs": chunk_format.collect(run, self.stats, False)})
            self.shown_at = time.monotonic()

    def on_step(self, run: Run) -> None:
        self.hooks.progress(run.time)
        super().on_step(run)

    def _store(self, run: Run, record: Record, finished: bool) -> None:
        found = chunk_format.collect(run, self.stats, self.final)
        # Share the checkpoint's copies of the series, which the file then holds once. Our own are
        # views, for which torch.save would write the room for all later save times too.
        stored = record["snapshot"]["records"]["series"]
        reduced = run.setup.stepper.system.space.reduction is not None
        found["series"] |= {k: x for k, x in stored.items() if not (reduced and k == "states")}
        self.record |= {"checkpoint": record, "outputs": found, "until": None}
        if not finished or self._interrupts.pending is not None:
            self.hooks.keep(self.record)
            if not finished:
                self.record["checkpoint"] = self.record["outputs"] = None
