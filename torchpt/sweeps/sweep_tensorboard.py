"""The TensorBoard logs of a sweep. They are made from its chunks, wherever those ran."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from torchpt.output import events, scalars
from torchpt.output.tensorboard import MAX_RUNS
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
        sweep, self._times = file.sweep, file.times.tolist()
        self._folder, self._size = folder, sweep.size
        self._runs: scalars.MemberRuns | scalars.SummaryRuns
        if sweep.size <= MAX_RUNS:
            self._runs = scalars.MemberRuns(folder, sweep.size, sweep.labels(np.arange(sweep.size)))
        else:
            self._runs = scalars.SummaryRuns(folder, len(self._times))
        self._live = sweep.size <= MAX_RUNS or chunks == 1
        self._shown: dict[int, int] = {}
        self._tally: events.EventFile | None = None
        self._finished = 0

    def show(self, members: Tensor, found: Outputs) -> None:
        """Log what is new in the outputs of a chunk."""
        first, saved = self._shown.get(int(members[0]), 0), _saved(found)
        if self._live and first < saved:
            times, values = self._times[first:saved], _curves(found, slice(first, saved))
            self._runs.write(members.tolist(), first, times, values, found["method"])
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
        """Summarise all the members, a few save times at once."""
        width = max(1, _SLAB // (24 * self._size))
        for first in range(0, 0 if self._live else len(self._times), width):
            times, slab = self._times[first : first + width], dict[str, np.ndarray]()
            for record in records():
                if record["outputs"] is not None:
                    rows = record["members"].numpy()
                    for tag, x in _curves(record["outputs"], slice(first, first + width)).items():
                        if tag not in slab:
                            slab[tag] = np.full((self._size, len(times)), np.nan, order="F")
                        slab[tag][rows, : x.shape[1]] = x
            if slab:
                self._runs.write(range(self._size), first, times, slab, "")


def _saved(found: Outputs) -> int:
    return found["series"]["invariants"]["trace"].shape[1]


def _curves(found: Outputs, columns: slice) -> dict[str, np.ndarray]:
    first = outputs.arrays(found, slice(1))["invariants"]
    return scalars.curves(outputs.arrays(found, columns), first, found["conserved"])
