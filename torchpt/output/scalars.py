"""The curves that are logged for a propagation, by member or as a summary over its members."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchpt.analysis.invariants import TRACES
from torchpt.output import events

MOST_COMPONENTS = 8
_MOST_HISTOGRAMS = 40

Arrays = Mapping[str, np.ndarray]


def curves(
    series: Mapping[str, Arrays], first: Arrays, conserved: Iterable[str]
) -> dict[str, np.ndarray]:
    """Each tag's float64 values `(members, time)`.

    `series` holds "observables", "invariants", "estimate" and "stats", each `(members, time, ...)`
    by name, and `first` the invariants `(members, 1)` at the start.
    """
    found = {}
    for name, value in series["invariants"].items():
        if name not in conserved:
            found[f"absorbed/{name}"] = first[name] - value
        else:
            found[f"drift/{name}"] = np.abs(value - first[name]) if name in TRACES else value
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
    stats, healthy = series["stats"], np.isfinite(series["invariants"]["trace"])
    solver = {name: stats[name] for name in ("residual", "steps", "rejected")}
    solver["iterations"] = stats["iterations"] / np.maximum(stats["steps"], 1)
    found |= {f"solver/{name}": np.where(healthy, x, np.nan) for name, x in solver.items()}
    return {tag: value.astype(np.float64) for tag, value in found.items()}


class MemberRuns:
    """A run for each member, named by its parameters, with a row in the HParams table."""

    def __init__(self, folder: Path, members: int, parameters: Arrays) -> None:
        self.rows = [{k: v[m].item() for k, v in parameters.items()} for m in range(members)]
        self.folder, self.names = folder, _names(self.rows)
        self.files: dict[int, events.EventFile] = {}

    def write(
        self, members: Iterable[int], step: int, times: Sequence[float], values: Arrays, method: str
    ) -> None:
        """Add the points of `members` from save time number `step` on."""
        tags = ["time", *values]
        for member, table in zip(members, np.stack(list(values.values()), -1), strict=True):
            if member not in self.files:
                name = self.names[member]
                self.files[member] = events.EventFile(self.folder / name, step)
                row = {"method": method} | self.rows[member]
                self.files[member].write([events.hparams(name or self.folder.name, row)])
            self.files[member].write(
                events.scalars(step + offset, tags, [time, *point])
                for offset, (time, point) in enumerate(zip(times, table.tolist(), strict=True))
            )


class SummaryRuns:
    """The runs "min", "median" and "max" over the healthy members, and "histograms" of them."""

    def __init__(self, folder: Path, saves: int) -> None:
        self.folder, self.last = folder, saves - 1
        self.stride = math.ceil(saves / _MOST_HISTOGRAMS)
        self.files: dict[str, events.EventFile] = {}

    def write(
        self, members: Iterable[int], step: int, times: Sequence[float], values: Arrays, method: str
    ) -> None:
        """Add the points of all the members from save time number `step` on."""
        names = ("min", "median", "max", "histograms")
        if not self.files:
            self.files = {name: events.EventFile(self.folder / name, step) for name in names}
        pending: dict[str, list] = {name: [] for name in names}
        for offset, time in enumerate(times):
            table = np.stack([value[:, offset] for value in values.values()])
            table[np.isinf(table)] = np.nan
            table.sort(1)
            counts, rows = np.isfinite(table).sum(1), np.arange(len(table))
            median = (table[rows, (counts - 1) // 2] + table[rows, counts // 2]) / 2
            failed, now = table.shape[1] - counts.max(), step + offset
            for name, row in zip(names, (table[:, 0], median, table[rows, counts - 1])):  # noqa: B905
                point = [time, failed, *row.tolist()]
                pending[name].append(events.scalars(now, ["time", "failed", *values], point))
            if now % self.stride == 0 or now == self.last:
                pending["histograms"] += [
                    events.histogram(now, tag, row[:count])
                    for tag, row, count in zip(values, table, counts, strict=True)
                    if count
                ]
        for name, written in pending.items():
            self.files[name].write(written)


def logs(folder: Path) -> list[Path]:
    """The event files that torchpt has written for one propagation into `folder`."""
    runs = (
        p for p in folder.glob("*/") if re.match(r"(min|median|max|histograms|chunks)$|.*=", p.name)
    )
    return [file for run in (folder, *runs) for file in run.glob(events.PATTERN)]


def clear(folder: Path) -> None:
    """Remove those files, and the folders that they leave empty."""
    for file in logs(folder):
        file.unlink()
        if file.parent != folder:
            with contextlib.suppress(OSError):
                file.parent.rmdir()


def _names(rows: Sequence[Mapping[str, float | str]]) -> list[str]:
    """Distinct folder names, in which no name or value can lead elsewhere."""
    if len(rows) == 1 and not rows[0]:
        return [""]
    texts = (
        ",".join(f"{k}={v}" if isinstance(v, str) else f"{k}={v:g}" for k, v in row.items())
        for row in rows
    )
    names = [
        re.sub(r"[^\w=,.+-]", "_", text).encode()[:160].decode(errors="ignore") for text in texts
    ]
    uses = Counter(name.casefold() for name in names)
    if all("=" in name and uses[name.casefold()] == 1 for name in names):
        return names
    return [f"member={member},{name}".rstrip(",") for member, name in enumerate(names)]
