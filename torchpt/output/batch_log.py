"""The TensorBoard logs of a batch, whether it runs at once or as the chunks of a sweep."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from torchpt.output import events, log_folder
from torchpt.output.curves import Arrays, Series, outcomes
from torchpt.output.time_axis import TimeAxis

_MOST_HISTOGRAMS = 40  # over a run, since more cannot be told apart on a screen
_WORST = 3  # members with runs of their own, by each measure; more would crowd the charts
_FAILED = 8  # and failed members, likewise
_ROWS = 256  # of the HParams table. Each is a run, and TensorBoard grows slow with many more.
_SLAB = 330_000  # members x save times that are summarised at once: 64 MB for 24 curves


class BatchLog:
    """Writes the logs of `size` members, whose `parameters` are each `(size,)`.

    Up to `max_runs` members get a run each. A larger batch gets the runs "min", "median", "max"
    and "histograms" over its healthy members, and an overview once it has ended. Both get the run
    "mean", unless there are only two curves, half way between which it would lie.
    """

    def __init__(
        self, folder: Path, axis: TimeAxis, size: int, parameters: Arrays, max_runs: int
    ) -> None:
        self.folder, self.axis, self.size, self.parameters = folder, axis, size, parameters
        self.summarised = size > max_runs
        self.averaged = self.summarised or size > 2
        self._rows = self._labels(range(0 if self.summarised else size))
        self._names = log_folder.run_names(self._rows) if size > 1 or parameters else {0: ""}
        self._files: dict[str, events.EventFile] = {}

    def add(self, series: Series, first: int, stop: int, whole: bool = True) -> None:
        """Log the save times from number `first` up to `stop`.

        If `series` is not the `whole` batch, what needs every member is left to `summarise`.
        """
        curves = series.curves(slice(first, stop))
        if self.averaged and whole:
            self._summary(first, curves)
        for row, member in enumerate(() if self.summarised else series.members.tolist()):
            name, step = self._names[member], self.axis.steps[first]
            if name not in self._files:
                entries = {"method": series.method} | self._rows[member]
                self._write(name, step, [events.hparams(name or self.folder.name, entries)])
            self._member(name, first, curves, row)

    def progress(self, members: int, values: Mapping[str, float]) -> None:
        """Add to the run "chunks" the `values` of a part, with which `members` have finished."""
        tags = (f"chunks/{tag}" for tag in values)
        self._write("chunks", 0, [events.scalars(members, tags, values.values())])

    def summarise(self, batch: Callable[[], Iterable[Series]]) -> None:
        """Log the summary of a `batch` that ran in parts. Each call reads those anew."""
        width, saves = max(1, _SLAB // self.size), len(self.axis.steps)
        for first in range(0, saves, width):
            count, slab = min(width, saves - first), dict[str, np.ndarray]()
            for series in batch():
                for tag, x in series.curves(slice(first, first + width)).items():
                    if tag not in slab:
                        slab[tag] = np.full((self.size, count), np.nan, order="F")
                    slab[tag][series.members, : x.shape[1]] = x
            if slab:
                self._summary(first, slab)

    def overview(
        self,
        batch: Callable[[], Iterable[Series]],
        failures: Mapping[int, str],
        units: Mapping[str, str],
    ) -> None:
        """Log runs for the worst and the failed members, an HParams table and a picture."""
        from torchpt.output.batch_picture import draw

        found, start = outcomes(self.size, len(self.axis.steps), batch()), self.axis.steps[0]
        failed, methods = np.array(sorted(failures), np.int64), np.full(self.size, "", object)
        for values in found.values():
            values[failed] = np.nan
        some = failed[np.linspace(0, len(failed) - 1, min(len(failed), _FAILED)).astype(int)]
        kinds = dict.fromkeys(_worst(found), "worst") | dict.fromkeys(some.tolist(), "failed")
        # A random sample, since every n-th member of a product may have the same value on an axis.
        sample = np.random.default_rng(0).permutation(self.size)[:_ROWS].tolist()
        rows = self._labels(sorted(list(dict.fromkeys([*kinds, *sample]))[:_ROWS]))
        names = log_folder.run_names(rows)
        for m in some.tolist():
            self._write(f"failed/{names[m]}", start, [events.text(start, "failure", failures[m])])
        for series in batch():
            methods[series.members] = series.method
            (own,) = np.isin(series.members, list(kinds)).nonzero()
            curves = series.curves(rows=own)
            for place, member in enumerate(series.members[own].tolist()):
                self._member(f"{kinds[member]}/{names[member]}", 0, curves, place)
        for member, row in rows.items():
            status = "failed" if member in failures else kinds.get(member, "ok")
            row = {"member": member, "status": status, "method": methods[member]} | row
            point = events.scalars(member, found, (x[member] for x in found.values()))
            self._write(f"table/{names[member]}", 0, [events.hparams(names[member], row), point])
        picture = draw(self.size, self.parameters, units, found, failed)
        self._write("picture", 0, [events.image(0, "batch", *picture)])

    def _file(self, run: str, step: int) -> events.EventFile:
        """That of `run`. At the first call it takes the place of older points from `step` on."""
        if run not in self._files:
            self._files[run] = events.EventFile(self.folder / run, step)
        return self._files[run]

    def _write(self, run: str, step: int, points: Iterable[events.Event]) -> None:
        self._file(run, step).write(points)

    def _labels(self, members: Iterable[int]) -> dict[int, dict[str, float | str]]:
        return {m: {name: x[m].item() for name, x in self.parameters.items()} for m in members}

    def _points(self, run: str, first: int, tags: Iterable[str], table: np.ndarray) -> None:
        """Write `table`, `(saves, tags)`, from save time number `first` on."""
        saves, clocks = slice(first, first + len(table)), self.axis.clocks
        table = np.column_stack([*(clock[saves] for clock in clocks.values()), table])
        file = self._file(run, self.axis.steps[first])
        file.write_curves(self.axis.steps[saves], [*clocks, *tags], table)

    def _member(self, run: str, first: int, curves: Arrays, row: int) -> None:
        self._points(run, first, curves, np.stack([x[row] for x in curves.values()], -1))

    def _summary(self, first: int, curves: Arrays) -> None:
        steps, table = self.axis.steps, np.stack([x.T for x in curves.values()], 1)
        table[np.isinf(table)] = np.nan
        table.sort()  # (saves, tags, members), with NaN last
        counts = np.isfinite(table).sum(-1)
        places = np.stack([0 * counts, (counts - 1) // 2, counts // 2, counts - 1], -1)
        least, below, above, most = np.moveaxis(np.take_along_axis(table, places, -1), -1, 0)
        failed = self.size - counts.max(1)
        runs = {"mean": np.nansum(table, -1) / np.where(counts, counts, np.nan)}
        if self.summarised:
            runs |= {"min": least, "median": (below + above) / 2, "max": most}
        for run, values in runs.items():
            self._points(run, first, ["failed", *curves], np.column_stack([failed, values]))
        if not self.summarised:
            return
        stride = math.ceil(len(steps) / _MOST_HISTOGRAMS)
        histograms = (
            events.histogram(steps[save], tag, row[:count])
            for save, rows in enumerate(table, first)
            if save % stride == 0 or save == len(steps) - 1
            for tag, row, count in zip(curves, rows, counts[save - first], strict=True)
            if count
        )
        self._write("histograms", steps[first], histograms)


def _worst(found: Arrays) -> list[int]:
    """The healthy members with the largest errors, and those with the largest drifts."""
    return [
        member
        for tag, values in found.items()
        if tag.startswith("largest/")
        for member in np.argsort(-values, kind="stable")[:_WORST].tolist()
        if not np.isnan(values[member])
    ]
