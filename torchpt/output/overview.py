"""What TensorBoard shows of the members of a large batch, once it has ended.

The worst and the failed get runs of their own, and the batch gets an HParams table and a picture.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpt.output import events, scalars
from torchpt.output.scalars import Arrays
from torchpt.output.time_axis import TimeAxis

_WORST = 3  # members, by each measure
_FAILED = 8
_ROWS = 256  # each is a run, and TensorBoard grows slow with many more
_SLAB = 250_000  # members x save times whose curves are formed at once


@dataclass(frozen=True)
class Piece:
    """Some `members` of a batch, with their whole `series` as `scalars.curves` takes them."""

    members: np.ndarray
    series: Mapping[str, Arrays]
    conserved: Iterable[str]
    method: str

    def curves(self, rows: slice | np.ndarray) -> dict[str, np.ndarray]:
        series = {k: {n: x[rows] for n, x in group.items()} for k, group in self.series.items()}
        first = {name: x[:, :1] for name, x in series["invariants"].items()}
        return scalars.curves(series, first, self.conserved)


def write(
    folder: Path,
    axis: TimeAxis,
    size: int,
    parameters: Arrays,
    failures: Mapping[int, str],
    pieces: Callable[[], Iterable[Piece]],
    units: Mapping[str, str] | None = None,
) -> None:
    """Log a batch of `size` members. `parameters` are `(size,)`, and `failures` are by member."""
    from torchpt.output.batch_picture import draw

    outcomes, methods = _outcomes(size, axis, pieces())
    failed = np.array(sorted(failures), dtype=np.int64)
    for values in outcomes.values():
        values[failed] = np.nan
    spread = np.unique(np.linspace(0, len(failed) - 1, min(len(failed), _FAILED)).astype(int))
    kinds = {"worst": _worst(outcomes), "failed": failed[spread].tolist()}
    kind_of = {member: kind for kind, members in kinds.items() for member in members}
    # A random sample, since every n-th member of a product may have the same value on an axis.
    sample = np.random.default_rng(0).permutation(size)[:_ROWS].tolist()
    listed = sorted(list(dict.fromkeys([*kind_of, *sample]))[:_ROWS])
    rows = {m: {name: x[m].item() for name, x in parameters.items()} for m in listed}
    names = scalars.run_names(rows)

    files = {
        m: events.EventFile(folder / kind / names[m], axis.steps[0]) for m, kind in kind_of.items()
    }
    for member in kinds["failed"]:
        files[member].write([events.text(axis.steps[0], "failure", failures[member])])
    for piece in pieces():
        (own,) = np.isin(piece.members, list(files)).nonzero()
        curves = piece.curves(own)
        for place, member in enumerate(piece.members[own].tolist()):
            files[member].write(scalars.points(axis, 0, {k: x[place] for k, x in curves.items()}))
    for member, row in rows.items():
        status = "failed" if member in failures else kind_of.get(member, "ok")
        row = {"member": member, "status": status, "method": methods[member]} | row
        point = events.scalars(member, outcomes, (x[member] for x in outcomes.values()))
        entry = events.hparams(names[member], row)
        events.EventFile(folder / "table" / names[member], 0).write([entry, point])
    picture = events.image(0, "batch", *draw(size, parameters, units or {}, outcomes, failed))
    events.EventFile(folder / "picture", 0).write([picture])


def _outcomes(
    size: int, axis: TimeAxis, pieces: Iterable[Piece]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The numbers `(size,)` that sum up each member, by tag, and the name of its method."""
    outcomes: dict[str, np.ndarray] = {}
    methods, height = np.full(size, "", dtype=object), max(1, _SLAB // len(axis.steps))
    for piece in pieces:
        methods[piece.members] = piece.method
        for start in range(0, len(piece.members), height):
            rows = slice(start, start + height)
            for tag, values in _summed_up(piece.curves(rows)).items():
                if tag not in outcomes:
                    outcomes[tag] = np.full(size, np.nan)
                outcomes[tag][piece.members[rows]] = values
    return outcomes, methods


def _summed_up(curves: Arrays) -> dict[str, np.ndarray]:
    found, drifts = {}, []
    for tag, values in curves.items():
        group, _, name = tag.partition("/")
        if group == "observables":
            found[f"final/{name}"] = values[:, -1]
        elif tag in ("solver/steps", "absorbed/trace"):
            found[f"final/{tag}"] = values[:, -1]
        elif group == "error":
            found[f"largest/{tag}"] = np.fmax.reduce(values, 1)
        elif group == "drift":
            drifts.append(np.fmax.reduce(values, 1))
    return found | {"largest/drift": np.fmax.reduce(drifts)}


def _worst(outcomes: Arrays) -> list[int]:
    """The healthy members with the largest errors, and those with the largest drifts."""
    return [
        member
        for tag, values in outcomes.items()
        if tag.startswith("largest/")
        for member in np.argsort(-values, kind="stable")[:_WORST].tolist()
        if not np.isnan(values[member])
    ]
