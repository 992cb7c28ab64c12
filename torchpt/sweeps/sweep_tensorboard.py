"""The TensorBoard logs of a sweep. They are made from its chunks, wherever those ran."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpt.output import events, overview, scalars
from torchpt.output.tensorboard import MAX_RUNS
from torchpt.output.time_axis import TimeAxis
from torchpt.runfile import units
from torchpt.runfile.reader import RunFile
from torchpt.sweeps import outputs
from torchpt.sweeps.outputs import Chunk, Outputs

_SLAB = 8_000_000  # values that are summarised at once


class SweepLogs:
    """Writes the logs. A resumed sweep rewrites them from its chunks, so no point is doubled.

    A large sweep in several chunks can be summarised only at its end. Until then the run
    "chunks" follows the finished ones.
    """

    def __init__(self, folder: Path, file: RunFile, chunks: int) -> None:
        scalars.clear(folder)
        self._sweep = sweep = file.sweep
        self._axis = axis = _time_axis(file)
        self._folder, self._size = folder, sweep.size
        self._runs: scalars.MemberRuns | scalars.SummaryRuns
        if sweep.size <= MAX_RUNS:
            self._runs = scalars.MemberRuns(folder, axis, sweep.size, self._labels())
        else:
            self._runs = scalars.SummaryRuns(folder, axis)
        self._live = sweep.size <= MAX_RUNS or chunks == 1
        self._shown: dict[int, int] = {}
        self._tally: events.EventFile | None = None
        self._finished = 0

    def show(self, members: Tensor, found: Outputs) -> None:
        """Log what is new in the outputs of a chunk."""
        first, saved = self._shown.get(int(members[0]), 0), _saved(found)
        if self._live and first < saved:
            values = _curves(found, slice(first, saved))
            self._runs.write(members.tolist(), first, values, found["method"])
            self._shown[int(members[0])] = saved

    def stored(self, record: Chunk, finished: bool) -> None:
        """Log a chunk that has just been stored or loaded."""
        found = record["outputs"]
        if found is not None:
            self.show(record["members"], found)
        if finished and not self._live:
            self._tally = self._tally or events.EventFile(self._folder / "chunks", 0)
            self._finished += len(record["members"]) + len(record["refused"])
            point = {"members": self._finished, "failed": len(outputs.failures(record))}
            last = _curves(found, slice(-1, None)) if found else {}
            point |= {tag: np.fmax.reduce(x, None) for tag, x in last.items() if "drift/" in tag}
            tags = (f"chunks/{tag}" for tag in point)
            self._tally.write([events.scalars(self._finished, tags, point.values())])

    def finish(self, records: Callable[[], Iterable[Chunk]]) -> None:
        """Write what needs all the members of a large sweep."""
        if self._size <= MAX_RUNS:
            return
        if not self._live:
            self._summarise(records)

        def pieces() -> Iterator[overview.Piece]:
            for record in records():
                if (found := record["outputs"]) is not None:
                    members, series = record["members"].numpy(), outputs.arrays(found, slice(None))
                    yield overview.Piece(members, series, found["conserved"], found["method"])

        failures = {m: cause for x in records() for m, cause in outputs.failures(x).items()}
        batch = self._size, self._labels(), failures, pieces, self._sweep.units
        overview.write(self._folder, self._axis, *batch)

    def _labels(self) -> dict[str, np.ndarray]:
        return self._sweep.labels(np.arange(self._size))

    def _summarise(self, records: Callable[[], Iterable[Chunk]]) -> None:
        """The minimum, median and maximum over all chunks, a few save times at once."""
        width, saves = max(1, _SLAB // (24 * self._size)), len(self._axis.steps)
        for first in range(0, saves, width):
            count, slab = min(width, saves - first), dict[str, np.ndarray]()
            for record in records():
                if record["outputs"] is not None:
                    rows = record["members"].numpy()
                    for tag, x in _curves(record["outputs"], slice(first, first + width)).items():
                        if tag not in slab:
                            slab[tag] = np.full((self._size, count), np.nan, order="F")
                        slab[tag][rows, : x.shape[1]] = x
            if slab:
                self._runs.write(range(self._size), first, slab, "")


def _time_axis(file: RunFile) -> TimeAxis:
    """In the unit in which the file gives its end."""
    spec, times = file.document.time, file.times.numpy()
    end = spec.at[-1] if spec.at else spec.stop
    unit = getattr(end and end.source, "unit", "au")  # a formula has none
    return TimeAxis.of(times) if unit == "au" else TimeAxis.of(times, unit, units.size(unit))


def _saved(found: Outputs) -> int:
    return found["series"]["invariants"]["trace"].shape[1]


def _curves(found: Outputs, columns: slice) -> dict[str, np.ndarray]:
    first = outputs.arrays(found, slice(1))["invariants"]
    return scalars.curves(outputs.arrays(found, columns), first, found["conserved"])
