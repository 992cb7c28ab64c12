"""Propagates one chunk of a sweep, from its start or its checkpoint, here or on a worker."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs, notes
from torchpt.core.errors import AccuracyWarning
from torchpt.core.interrupts import Interrupts
from torchpt.core.processes import Processes
from torchpt.core.state import Factors, State
from torchpt.output.checkpoint import Keeper, initial_state
from torchpt.output.curves import SOLVER, fill_solver
from torchpt.output.storage import Record
from torchpt.propagation.run import Run
from torchpt.runfile.problem import BatchProblem, assemble
from torchpt.runfile.reader import RunFile
from torchpt.runfile.values import Scope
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
        warn: Takes the warnings about its input, before the first step.
    """

    keep: Callable[[Chunk], None]
    stop: Callable[[], bool] = lambda: False
    progress: Callable[[float], None] = lambda _: None
    show: Callable[[Chunk], None] | None = None
    warn: Callable[[list[str]], None] = lambda _: None


def run_chunk(
    file: RunFile, members: np.ndarray, stored: Chunk | None, device: str, hooks: Hooks
) -> None:
    """Take `members` to the end of the file's times, from the start or from `stored`."""
    inputs.resolve_device(device)  # here, so that no member is blamed for a missing GPU
    began = time.monotonic()
    with notes.collecting() as built:
        if stored is None:
            problem, refused = assemble(file, members, device)
            kept = problem.unkicked.gather() if problem and problem.unkicked else None
            record = Chunk(
                members=torch.from_numpy((problem.members if problem else members[:0]).copy()),
                refused=refused,
                notes=[],
                input_notes=[],
                facts=problem.facts if problem else {},
                mesh=chunk_format.mesh_of(problem) if problem else None,
                unkicked={"phi": kept.phi.cpu(), "sigma": kept.sigma.cpu()}
                if kept is not None
                else None,
                checkpoint=None,
                outputs=None,
                until=None,
            )
        else:
            record = stored.copy()
            problem = stored_problem(file, record, device) if len(record["members"]) else None
    _take_notes(record, built, file)
    hooks.warn(record["input_notes"])
    if problem is not None:
        with notes.collecting() as given:
            problem.propagate(file.times, _ChunkKeeper(file, record, hooks, began, given))
        _take_notes(record, given, file)
    with Interrupts():
        hooks.keep(record | {"until": file.times[-1].item()})


def _take_notes(record: Chunk, given: list[notes.Note], file: RunFile) -> None:
    """Add the new warnings to `record`, with any member under its number in the sweep."""
    accuracy, others = dict.fromkeys(record["notes"]), dict.fromkeys(record["input_notes"])
    started = record["members"]
    for note in given:
        text = str(notes.renamed(note, lambda x: file.sweep.describe(int(started[x]))).message)
        (accuracy if issubclass(note.category, AccuracyWarning) else others)[text] = None
    record["notes"], record["input_notes"] = list(accuracy), list(others)


def stored_problem(file: RunFile, record: Chunk, device: str) -> BatchProblem:
    """The problem of a chunk that has started, with the initial state that its checkpoint holds."""
    members, checkpoint = record["members"].numpy(), record["checkpoint"]
    assert checkpoint is not None

    def start(scope: Scope) -> State:
        return initial_state(checkpoint, scope.system._space)

    kept = record["unkicked"]
    unkicked = State(kept["phi"], kept["sigma"], check=False) if kept else None
    return BatchProblem.of(file, members, device, start, unkicked)


def _on_mesh(run: Run, parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """The states of a checkpoint on the whole mesh, as the result has them."""
    space = run._space.joined
    return space.whole.fold(Factors(**parts), space).named() if parts else {}


class _ChunkKeeper(Keeper):
    """The callback that puts each checkpoint and the results so far into `record`.

    It has `hooks` store the record with the warnings `given` so far, but for the last one, which
    `run_chunk` stores. It also keeps the solver's statistics at each save time, for the logs.
    """

    _reads_states = False

    def __init__(
        self, file: RunFile, record: Chunk, hooks: Hooks, began: float, given: list[notes.Note]
    ) -> None:
        super().__init__("The stored chunk", file.document.run.checkpoint_every)
        self.record, self.hooks, self.began = record, hooks, began
        self.file, self.given = file, given
        self.shown_at = time.monotonic()
        self.stats: dict[str, Tensor] = {}

    def _open(self, stack: contextlib.ExitStack, processes: Processes) -> Record | None:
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

    def _on_saves(self, run: Run, first: int) -> None:
        fill_solver(self.stats, run.stats, first, run.saved)
        if self.hooks.show is not None and time.monotonic() - self.shown_at > _SHOW_EVERY:
            self.hooks.show(self.record | {"outputs": chunk_format.collect(run, self.stats)})
            self.shown_at = time.monotonic()

    def on_step(self, run: Run) -> None:
        self.hooks.progress(run.time)
        super().on_step(run)

    def _store(self, run: Run, record: Record, finished: bool) -> None:
        found, records = chunk_format.collect(run, self.stats), record["snapshot"]["records"]
        # Share the checkpoint's copies of the series, which the file then holds once. Our own are
        # views, for which torch.save would write the room for all later save times too.
        found["series"] |= records["series"] | {
            "states": _on_mesh(run, records["series"]["states"])
        }
        if self.file.document.output.states == "final":
            found["final"] = _on_mesh(run, records["latest"])
        self.record |= {"checkpoint": record, "outputs": found, "until": None}
        if not finished or self._stopping or self._interrupts.pending is not None:
            _take_notes(self.record, self.given, self.file)
            self.hooks.keep(self.record)
            if not finished:
                self.record["checkpoint"] = self.record["outputs"] = None
