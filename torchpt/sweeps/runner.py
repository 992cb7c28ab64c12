"""Runs the unfinished chunks of a sweep, stores them, and writes the result."""

import contextlib
import errno
import functools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from torchpt.core import memory
from torchpt.core.batch import map_tensors
from torchpt.core.errors import AccuracyWarning, InputWarning
from torchpt.core.notes import Note
from torchpt.output import log_folder, shares, storage
from torchpt.output.curves import Series
from torchpt.output.migrations import is_early
from torchpt.output.tensorboard import MAX_RUNS
from torchpt.output.time_axis import TimeAxis
from torchpt.runfile import units
from torchpt.runfile.reader import RunFile
from torchpt.sweeps import chunk_format, division
from torchpt.sweeps.chunk import Hooks, run_chunk
from torchpt.sweeps.chunk_format import Chunk
from torchpt.sweeps.folder import Folder, Manifest
from torchpt.sweeps.report import Report, Tally, write_result
from torchpt.sweeps.workers import Workers

if TYPE_CHECKING:
    from torchpt.output.batch_log import BatchLog

_WARNINGS = 5  # of each kind that are printed, since a sweep may have one for each member
_PASSES = 3


@contextlib.contextmanager
def _explaining_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError, ValueError) as error:
        if not memory.ran_out(error):
            raise
        raise OSError(
            errno.ENOMEM,
            f"The memory ran out: {error}\nWhat was stored is intact. Resume where more memory is "
            "free, or run again with a smaller memory budget.",
        ) from error


class Given(NamedTuple):
    """The warnings so far: of the file's `reading`, for the result, and of the chunks' `trial`."""

    reading: list[Note]
    trial: list[Note]


def _texts(notes: list[Note]) -> list[str]:
    return [str(note.message) for note in notes]


def finish(
    folder: Folder,
    manifest: Manifest,
    file: RunFile,
    given: Given,
    device: str,
    workers: Workers | None,
    progress: bool,
) -> Report:
    """Take a sweep to its result. The caller holds the folder's lock.

    In a group the first process does so, and the others only take their share of each chunk.

    A chunk that is found damaged at the end calls for another pass, which runs it again.
    """
    for _ in range(_PASSES):
        try:
            with _explaining_memory(), (processes := file.processes).together():
                if processes.first:
                    return processes.told(
                        Runner(folder, manifest, file, given).run(device, workers, progress)
                    )
                _follow(folder, file, processes.told(None), device)
                return processes.told(None)
        except storage.DamagedError as error:
            cause = str(error)
    raise OSError(
        errno.EIO,
        f"{cause} Stored chunks were damaged {_PASSES} times in a row. Check the disk and whatever "
        "else writes to the folder, then resume.",
    )


def _follow(folder: Folder, file: RunFile, pending: dict[int, np.ndarray], device: str) -> None:
    """What `Runner.run` is for the other processes of a group."""
    for index, members in pending.items():
        stored = shares.opened(folder.chunk(index), file.processes, lambda: None)
        run_chunk(file, members, stored, device, Hooks(keep=lambda _: None))


class Runner:
    """One pass over the chunks of a sweep."""

    def __init__(self, folder: Folder, manifest: Manifest, file: RunFile, given: Given) -> None:
        self.folder, self.manifest, self.file = folder, manifest, file
        self.chunks = division.chunks(file.sweep.groups(), manifest.sizes)
        self.first, self.last = file.times[[0, -1]].tolist()
        self.tally, self.logs = Tally(file, _texts(given.reading)), None
        self.known, self.said = set(_texts(given.trial)), 0
        self.reached = dict.fromkeys(range(len(self.chunks)), 0.0)
        self.shown: dict[int, int] = {}  # the save times that are logged, by a chunk's first member
        if file.document.output.tensorboard:
            self.logs = _new_logs(folder.logs, file)
        # A summary needs every member, so with several chunks it waits for the end.
        self.deferred = self.logs is not None and self.logs.summarised and len(self.chunks) > 1

    def run(self, device: str, workers: Workers | None, progress: bool) -> Report:
        """Take in the stored chunks, finish the others here or on `workers`, and sum up."""
        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
        size = self.file.sweep.size
        name = f"{size:,} member" + "s" * (size > 1)
        pause = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every refresh
        self.bar = tqdm(
            total=size, desc=name, bar_format=layout, mininterval=pause, disable=not progress
        )
        with self.bar:
            pending = {index: self.chunks[index] for index in self._pending()}
            processes = self.file.processes
            processes.told(pending)
            self.bar.initial = self.bar.last_print_n = self.bar.n
            if workers is not None and pending:
                from torchpt.sweeps.cluster import run_chunks

                identity = self.manifest.identity
                run_chunks(workers, self.file, pending, identity, self._bytes, self._keep)
            for index, members in pending.items() if workers is None else ():
                keep, advance = (functools.partial(x, index) for x in (self._keep, self._advance))
                show = self._show if self.logs else None
                hooks = Hooks(keep, progress=advance, show=show, warn=self._warn)
                load = functools.partial(
                    self.folder.load, index, self.manifest, lazily=bool(processes)
                )
                stored = shares.opened(self.folder.chunk(index), processes, load)
                run_chunk(self.file, members, stored, device, hooks)
                del stored
        write_result(self.folder.result, self.tally, self._records)
        if self.logs and self.logs.averaged and len(self.chunks) > 1:
            self.logs.summarise(self._series)
        if self.logs and self.logs.summarised:
            self.logs.overview(self._series, self.tally.failures, self.file.sweep.units)
        notes = list(self.tally.notes)
        more = [f"{len(notes) - _WARNINGS} more are in the result's attribute 'warnings'."]
        for note in notes[:_WARNINGS] + more * (len(notes) > _WARNINGS):
            warnings.warn(note, AccuracyWarning, stacklevel=4)
        return self.tally.report(self.folder.result, self.folder.logs if self.logs else None)

    def _pending(self) -> list[int]:
        """Take in the stored chunks, and list those that have yet to be run.

        One that an earlier release finished may be of a Hamiltonian that has since been corrected.
        Before it joins this release's it is run too, which checks that and takes no step.
        """
        pending, earlier, mixed = [], [], False
        for index in range(len(self.chunks)):
            record = self.folder.load(index, self.manifest, lazily=bool(self.file.processes))
            checkpoint = record["checkpoint"] if record else None
            if record and record["until"] == self.last and checkpoint and is_early(checkpoint):
                earlier.append(index)
            elif self._note(index, record):
                mixed |= checkpoint is not None
            else:
                pending.append(index)
        if pending or mixed:
            return earlier + pending
        for index in earlier:
            self._note(index, self.folder.load(index, self.manifest))
        return []

    def _keep(self, index: int, record: Chunk, data: bytes | None = None) -> None:
        record = record | {"chunk": [self.manifest.identity, index]}
        storage.save(self.folder.chunk(index), data or record, keep=record["until"] is None)
        self._note(index, record | {"outputs": map_tensors(lambda x: x.cpu(), record["outputs"])})

    def _note(self, index: int, record: Chunk | None) -> bool:
        """Take in a stored chunk, and tell whether it is finished."""
        if record is None:
            return False
        finished = record["until"] == self.last
        if finished:
            self.tally.add(record)
            self._warn(record["input_notes"])
            self._advance(index, self.last)
        elif record["checkpoint"] is not None:
            self._advance(index, record["checkpoint"]["snapshot"]["time"])
        self._show(record)
        return finished

    def _warn(self, notes: list[str]) -> None:
        for note in (x for x in notes if x not in self.known and self.said <= _WARNINGS):
            self.known.add(note)
            self.said += 1
            more = "Further warnings are in the result's attribute 'warnings'."
            warnings.warn(note if self.said <= _WARNINGS else more, InputWarning, stacklevel=2)

    def _show(self, record: Chunk) -> None:
        """Log what is new in a chunk. While the summary is deferred, log each finished chunk."""
        series = chunk_format.series_of(record)
        if self.logs and self.deferred and record["until"] == self.last:
            count = self.tally.members
            point = {"members": count, "failed": len(chunk_format.failures(record))}
            last = series.curves(slice(-1, None)) if series else {}
            checks = (tag for tag in last if tag.startswith(("drift/", "truncation/")))
            point |= {tag: np.fmax.reduce(last[tag], None) for tag in checks}
            self.logs.progress(count, point)
        elif self.logs and series and not self.deferred:
            key, saved = int(series.members[0]), series.groups["invariants"]["trace"].shape[1]
            if (first := self.shown.get(key, 0)) < saved:
                self.logs.add(series, first, saved, whole=len(self.chunks) == 1)
                self.shown[key] = saved

    def _advance(self, index: int, time: float) -> None:
        share = (time - self.first) / (self.last - self.first) if time < self.last else 1
        done = share * len(self.chunks[index])
        self.bar.update(min(done - self.reached[index], self.file.sweep.size - self.bar.n))
        self.reached[index] = done

    def _bytes(self, index: int) -> bytes | None:
        whole = self.folder.load(index, self.manifest) is not None
        return self.folder.chunk(index).read_bytes() if whole else None

    def _records(self) -> Iterator[Chunk]:
        for index in range(len(self.chunks)):
            record = self.folder.finished(index, self.manifest, self.last)
            yield chunk_format.with_complex(record, self.tally.complex_valued)

    def _series(self) -> Iterator[Series]:
        return filter(None, map(chunk_format.series_of, self._records()))


def _new_logs(folder: Path, file: RunFile) -> "BatchLog":
    """Empty logs, in the unit of time in which the file gives its end.

    A resumed sweep writes them anew from its chunks, so no point is doubled.
    """
    from torchpt.output.batch_log import BatchLog

    log_folder.clear(folder)
    spec, times, size = file.document.time, file.times.numpy(), file.sweep.size
    end = spec.at[-1] if spec.at else spec.stop
    unit = getattr(end and end.source, "unit", "au")  # a formula has none
    axis = TimeAxis.of(times) if unit == "au" else TimeAxis.of(times, unit, units.size(unit))
    return BatchLog(folder, axis, size, file.sweep.labels(np.arange(size)), MAX_RUNS)
