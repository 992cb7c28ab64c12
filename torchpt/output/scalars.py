"""The curves that are logged for a propagation, by member or as a summary over its members."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from torchpt.analysis.invariants import CONSTANTS
from torchpt.output import events
from torchpt.output.time_axis import TimeAxis

MOST_COMPONENTS = 8
_MOST_HISTOGRAMS = 40
_RUNS = re.compile(r"(min|median|max|histograms|chunks)$|.*=")
_GROUPS = "worst", "failed", "table"  # folders of runs

Arrays = Mapping[str, np.ndarray]


def curves(
    series: Mapping[str, Arrays], first: Arrays, conserved: Iterable[str]
) -> dict[str, np.ndarray]:
    """Each tag's float64 values `(members, time)`.

    `series` holds "observables", "invariants", "estimate" and "stats", each `(members, time, ...)`
    by name, and may hold the errors against a "reference". `first` has the invariants
    `(members, 1)` at the start.
    """
    found = {}
    for name, value in series["invariants"].items():
        if name not in conserved:
            found[f"absorbed/{name}"] = first[name] - value
        else:
            found[f"drift/{name}"] = np.abs(value - first[name]) if name in CONSTANTS else value
    for name, value in series["observables"].items():
        columns = value.reshape(*value.shape[:2], math.prod(value.shape[2:]))
        count = columns.shape[-1]
        for index in range(count if count <= MOST_COMPONENTS else 0):
            tag, column = f"observables/{name}" + f"/{index}" * (count > 1), columns[..., index]
            if np.iscomplexobj(column):
                found[f"{tag}/real"], found[f"{tag}/imag"] = column.real, column.imag
            else:
                found[tag] = column
    if series["estimate"]:
        found["error/estimate"] = series["estimate"]["error"]
    found |= {f"error/{name}": value for name, value in series.get("reference", {}).items()}
    stats, healthy = series["stats"], np.isfinite(series["invariants"]["trace"])
    solver = {name: stats[name] for name in ("residual", "steps", "rejected")}
    solver["iterations"] = stats["iterations"] / np.maximum(stats["steps"], 1)
    found |= {f"solver/{name}": np.where(healthy, x, np.nan) for name, x in solver.items()}
    return {tag: value.astype(np.float64) for tag, value in found.items()}


def points(axis: TimeAxis, first: int, values: Arrays) -> Iterator[events.Event]:
    """One member's `values`, each `(time,)`, from save time number `first` on."""
    tags = [*axis.clocks, *values]
    for save, point in enumerate(np.stack(list(values.values()), -1).tolist(), first):
        yield events.scalars(axis.steps[save], tags, [*axis.at(save), *point])


class MemberRuns:
    """A run for each member, named by its parameters, with a row in the HParams table."""

    def __init__(self, folder: Path, axis: TimeAxis, members: int, parameters: Arrays) -> None:
        self.rows = {m: {k: v[m].item() for k, v in parameters.items()} for m in range(members)}
        self.folder, self.axis = folder, axis
        self.names = run_names(self.rows) if members > 1 or parameters else {0: ""}
        self.files: dict[int, events.EventFile] = {}

    def write(self, members: Iterable[int], first: int, values: Arrays, method: str) -> None:
        """Add the points of `members` from save time number `first` on."""
        for index, member in enumerate(members):
            if member not in self.files:
                name = self.names[member]
                self.files[member] = events.EventFile(self.folder / name, self.axis.steps[first])
                row = {"method": method} | self.rows[member]
                self.files[member].write([events.hparams(name or self.folder.name, row)])
            own = {tag: x[index] for tag, x in values.items()}
            self.files[member].write(points(self.axis, first, own))


class SummaryRuns:
    """The runs "min", "median" and "max" over the healthy members, and "histograms" of them."""

    def __init__(self, folder: Path, axis: TimeAxis) -> None:
        self.folder, self.axis, self.last = folder, axis, len(axis.steps) - 1
        self.stride = math.ceil(len(axis.steps) / _MOST_HISTOGRAMS)
        self.files: dict[str, events.EventFile] = {}

    def write(self, members: Iterable[int], first: int, values: Arrays, method: str) -> None:
        """Add the points of all the members from save time number `first` on."""
        names, steps = ("min", "median", "max", "histograms"), self.axis.steps
        if not self.files:
            self.files = {
                name: events.EventFile(self.folder / name, steps[first]) for name in names
            }
        pending: dict[str, list] = {name: [] for name in names}
        tags = [*self.axis.clocks, "failed", *values]
        for offset in range(next(iter(values.values())).shape[1]):
            table = np.stack([value[:, offset] for value in values.values()])
            table[np.isinf(table)] = np.nan
            table.sort(1)
            counts, rows = np.isfinite(table).sum(1), np.arange(len(table))
            median = (table[rows, (counts - 1) // 2] + table[rows, counts // 2]) / 2
            failed, now = table.shape[1] - counts.max(), first + offset
            for name, row in zip(names, (table[:, 0], median, table[rows, counts - 1])):  # noqa: B905
                point = [*self.axis.at(now), failed, *row.tolist()]
                pending[name].append(events.scalars(steps[now], tags, point))
            if now % self.stride == 0 or now == self.last:
                pending["histograms"] += [
                    events.histogram(steps[now], tag, row[:count])
                    for tag, row, count in zip(values, table, counts, strict=True)
                    if count
                ]
        for name, written in pending.items():
            self.files[name].write(written)


def logs(folder: Path, *, overview: bool = False) -> list[Path]:
    """The event files of one propagation in `folder`: all, or those of its `overview` alone."""
    runs = [folder / "picture", *(run for name in _GROUPS for run in folder.glob(f"{name}/*=*/"))]
    if not overview:
        runs += [folder, *(run for run in folder.glob("*/") if _RUNS.match(run.name))]
    return [file for run in runs for file in run.glob(events.PATTERN)]


def clear(folder: Path, *, overview: bool = False) -> None:
    """Remove those files, and the folders that they leave empty."""
    for file in logs(folder, overview=overview):
        file.unlink()
        with contextlib.suppress(OSError):
            for parent in file.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()


def run_names(rows: Mapping[int, Mapping[str, float | str]]) -> dict[int, str]:
    """Each member's folder, from its parameters. Names are unique, and safe as paths."""
    texts = (
        ",".join(f"{k}={v}" if isinstance(v, str) else f"{k}={v:g}" for k, v in row.items())
        for row in rows.values()
    )
    names = [
        re.sub(r"[^\w=,.+-]", "_", text).encode()[:160].decode(errors="ignore") for text in texts
    ]
    uses = Counter(name.casefold() for name in names)
    if all("=" in name and uses[name.casefold()] == 1 for name in names):
        return dict(zip(rows, names, strict=True))
    return {m: f"member={m},{name}".rstrip(",") for m, name in zip(rows, names, strict=True)}
