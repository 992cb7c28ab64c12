"""Gathers the finished chunks into `result.nc` and a short report."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpt.analysis.invariants import CONSTANTS
from torchpt.analysis.leakage import LEAKAGE
from torchpt.output import netcdf, storage
from torchpt.output.formats import RESULT
from torchpt.output.netcdf import Variable
from torchpt.propagation.recording.labelled import MOMENTA, TRUNCATION
from torchpt.runfile.reader import RunFile
from torchpt.sweeps import chunk_format
from torchpt.sweeps.chunk_format import Chunk

if TYPE_CHECKING:
    import xarray

_LISTED = 10  # failures that are printed, so that the summary fits a screen


@dataclass
class Report:
    """The outcome of a run file. `str` gives the summary that the command prints.

    Attributes:
        path: `result.nc`.
        members: How many the sweep has.
        failures: The cause and remedy for each failed member, by its number.
    """

    path: Path
    members: int
    failures: dict[int, str] = field(default_factory=dict)
    _summary: str = field(default="", repr=False)

    def __str__(self) -> str:
        return self._summary


class Tally:
    """Collects the failures, warnings, largest drifts and errors of the finished chunks."""

    def __init__(self, file: RunFile, slips: Iterable[str]) -> None:
        """`slips` are the warnings that the reading of the file gave."""
        self.file, self.members, self.steps, self.periodic = file, 0, 0, False
        self.error = self.leakage = math.nan
        self.drifts: dict[str, float] = {}
        self.truncation: dict[str, float] = {}  # the largest rank and discarded weight
        self.changing: set[str] = set()  # the series among the invariants that need not hold
        self.complex_valued: set[str] = set()  # the observables that are so in any chunk
        self.methods: dict[str, None] = {}
        self.failures: dict[int, str] = {}
        self.notes: dict[str, None] = {}
        self._slips, self._chunks = list(slips), 0
        # The chunks that gave each: one of a single member by its number, and others as None.
        self._input_notes: dict[str, list[int | None]] = {}
        self.axes: dict[str, Variable | None] = {}

    def add(self, record: Chunk) -> None:
        self.members += len(record["members"]) + len(record["refused"])
        self.failures |= chunk_format.failures(record)
        self.notes |= dict.fromkeys(record["notes"])
        self._chunks += 1
        alone = int(record["members"]) if len(record["members"]) == 1 else None
        for note in record["input_notes"]:
            self._input_notes.setdefault(note, []).append(alone)
        found = record["outputs"]
        if found is None:
            return
        series = found["series"]
        self.periodic |= found["periodic"]
        self.changing |= series["invariants"].keys() - found["conserved"]
        self.complex_valued |= {k for k, x in series["observables"].items() if x.is_complex()}
        for name, axis in chunk_format.axes(record).items():  # None once two chunks disagree
            known = self.axes.get(name, axis)
            self.axes[name] = axis if known and np.array_equal(known.values, axis.values) else None
        if found["status"].all():
            return
        self.methods[found["method"]] = None
        healthy = found["status"] == 0
        self.steps = max(self.steps, int(found["stats"]["steps"].max()))
        for name in found["conserved"]:
            values = series["invariants"][name]
            drift = (values - values[:, :1] * (name in CONSTANTS)).abs().amax(1)[healthy]
            self.drifts[name] = max(self.drifts.get(name, 0), drift.max().item())
        for name in (x for x in TRUNCATION if x in series["invariants"]):
            largest = series["invariants"][name][healthy].max().item()
            self.truncation[name] = max(self.truncation.get(name, 0), largest)
        if LEAKAGE in found["stats"]:
            self.leakage = np.fmax(self.leakage, found["stats"][LEAKAGE][healthy].max().item())
        for values in series["estimate"].values():
            self.error = np.fmax(self.error, values.amax(1)[healthy].max().item())

    def warnings(self) -> list[str]:
        """Each one once, in one line. One that only some lone members gave gets their names."""
        lines = list(self._slips)
        for note, chunks in self._input_notes.items():
            lone = sorted(member for member in chunks if member is not None)
            names = [f"{self.file.sweep.describe(member)}: " for member in lone]
            plain = len(lone) < len(chunks) or len(chunks) == self._chunks
            plain = plain or note.startswith(tuple(names))
            lines += [note] if plain else [name + note for name in names]
        return list(dict.fromkeys(" ".join(x.splitlines()) for x in (*lines, *self.notes)))

    def report(self, result: Path, logs: Path | None) -> Report:
        sweep, failed = self.file.sweep, sorted(self.failures)
        failures = {m: f"{sweep.describe(m)}: {self.failures[m]}" for m in failed}
        reached = f"{sweep.size - len(failed):,} of {sweep.size:,}"
        rows = [("members", f"{reached} reached t = {self.file.times[-1]:g}")]
        if self.methods:
            methods = ", ".join(list(self.methods)[:4])
            rows.append(("method", f"{methods}, up to {self.steps:,} steps"))
            rows.append(("drift", ", ".join(f"{k} {x:.0e}" for k, x in self.drifts.items())))
        if self.truncation:
            rows.append(("rank", describe_truncation(**self.truncation)))
        if not math.isnan(self.error):
            rows.append(("error", f"{self.error:.1e} at most, as estimated"))
        if not math.isnan(self.leakage):
            rows.append(("leakage", f"{self.leakage:.1e} hartree per electron, out of the basis"))
        rows += [("failed", failures[member]) for member in failed[:_LISTED]]
        if len(failed) > _LISTED:
            rows.append(("failed", f'{len(failed) - _LISTED:,} more: see "failure" in the result'))
        rows.append(("result", str(result)))
        rows += [("curves", f"tensorboard --logdir {logs}")] if logs else []
        summary = "\n".join(f"{label:9}{text}" for label, text in rows)
        return Report(result, sweep.size, failures, summary)


def describe_truncation(rank: float, discarded_weight: float) -> str:
    """From the largest of each."""
    return f"up to {rank:,.0f}, with a discarded weight of {discarded_weight:.1e} at most"


def not_conserved(data: "xarray.Dataset") -> list[str]:
    """The series of a result that stand among its invariants, and whose change is no drift."""
    return data.attrs.get("not_conserved", "").split()


def write_result(path: Path, tally: Tally, records: Callable[[], Iterable[Chunk]]) -> None:
    """Write `result.nc` from the finished chunks, which each call of `records` reads anew."""
    file, sweep = tally.file, tally.file.sweep
    coordinates = {"time": Variable(("time",), file.times.numpy(), "hbar/hartree")}
    for dim, axis in sweep.axes.items():
        coordinates |= {name: Variable((dim,), x.values, x.unit) for name, x in axis.items()}
    coordinates |= {name: axis for name, axis in tally.axes.items() if axis is not None}
    if any(tally.axes.get(name, 0) is None for name in MOMENTA):  # then all go by the member
        coordinates = {k: x for k, x in coordinates.items() if x.dims != ("kpoint",)}

    def pieces() -> Iterator[netcdf.Piece]:
        for record in records():
            if record["outputs"] is not None:
                found = chunk_format.variables(record)
                kept = {
                    k: v for k, v in found.items() if k.removeprefix("grid_") not in coordinates
                }
                yield record["members"].numpy(), kept
            if record["refused"]:
                status = np.full(len(record["refused"]), chunk_format.NOT_STARTED)
                yield np.array(sorted(record["refused"])), {"status": Variable((), status)}
        failed = sorted(tally.failures) or [0]
        causes = np.array([tally.failures.get(member, "") for member in failed], dtype=object)
        yield np.array(failed), {"failure": Variable((), causes)}

    attributes = {
        "format": RESULT.name,
        "format_version": RESULT.version,
        "torchpt_version": storage.release(),
        "run_file": file.source.text,
        "method": "; ".join(tally.methods),
        "periodic": int(tally.periodic),
        "warnings": "\n".join(tally.warnings()),
        "not_conserved": " ".join(sorted(tally.changing)),
    }
    axes = dict(zip(sweep.axes, sweep.shape, strict=True))
    netcdf.write(path, axes, coordinates, pieces, attributes)


def open_result(path: Path) -> "xarray.Dataset":
    if not path.is_file():
        raise ValueError(
            f"There is no {path}. Give the folder of a run, and finish it with `torchpt resume`."
        )
    try:
        data = netcdf.read(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged. `torchpt resume` writes it again.") from error
    try:
        if data.attrs.get("format") != RESULT.name:
            raise ValueError(f"{path} is not a torchpt result. Give the folder of a run.")
        upgraded = RESULT.upgrade(data, data.attrs["format_version"], path)
    except ValueError:
        data.close()
        raise
    if upgraded is not data:
        upgraded.set_close(data.close)
    return upgraded
