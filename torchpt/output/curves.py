"""The curves that are logged for a propagation, and the numbers that sum up each member."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchpt.analysis.invariants import CONSTANTS
from torchpt.propagation.recording.labelled import PARTS, TRUNCATION, in_parts
from torchpt.propagation.recording.stats import MemberStats

SOLVER = ("steps", "rejected", "iterations", "residual")
"""The statistics of a frame whose history is logged."""

_MOST_COMPONENTS = 8  # of an observable; a larger one, such as a density, gets no curves
_SLAB = 250_000  # members x save times whose curves are formed at once, which takes 50 MB

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Series:
    """What is known so far of the `members` of a batch that run together.

    `groups` holds "observables", "invariants", "estimate" and "stats", each `(members, time, ...)`
    by name, and may hold the errors against a "reference". `conserved` are the invariants that
    should hold.
    """

    members: np.ndarray
    groups: Mapping[str, Mapping[str, Tensor]]
    conserved: Collection[str]
    method: str

    def curves(
        self, saves: slice = slice(None), rows: slice | np.ndarray = slice(None)
    ) -> dict[str, np.ndarray]:
        """Each tag's float64 values `(rows, saves)`."""

        def group(name: str, columns: slice = saves) -> dict[str, np.ndarray]:
            tensors = self.groups.get(name, {}).items()
            return {key: x[rows, columns].numpy(force=True) for key, x in tensors}

        found, invariants, first = {}, group("invariants"), group("invariants", slice(1))
        dissipative = "trace" in self.conserved or TRUNCATION[0] in invariants
        for name, value in invariants.items():
            if name in TRUNCATION:
                found[f"truncation/{name}"] = value
            elif name in self.conserved:
                found[f"drift/{name}"] = np.abs(value - first[name]) if name in CONSTANTS else value
            elif dissipative and name != "trace":
                found[f"dissipation/{name}"] = value
            else:
                found[f"absorbed/{name}"] = first[name] - value
        for name, value in group("observables").items():
            columns = value.reshape(*value.shape[:2], math.prod(value.shape[2:]))
            count = columns.shape[-1]
            for index in range(count if count <= _MOST_COMPONENTS else 0):
                tag, column = f"observables/{name}" + f"/{index}" * (count > 1), columns[..., index]
                if np.iscomplexobj(column):
                    parts = in_parts(column)
                    found |= {f"{tag}/{part}": parts[..., i] for i, part in enumerate(PARTS)}
                else:
                    found[tag] = column
        for value in group("estimate").values():
            found["error/estimate"] = value
        found |= {f"error/{name}": value for name, value in group("reference").items()}
        solver, healthy = group("stats"), np.isfinite(invariants["trace"])
        solver["iterations"] = solver["iterations"] / np.maximum(solver["steps"], 1)
        found |= {f"solver/{name}": np.where(healthy, x, np.nan) for name, x in solver.items()}
        return {tag: value.astype(np.float64) for tag, value in found.items()}


def fill_solver(history: Mapping[str, Tensor], stats: MemberStats, first: int, stop: int) -> None:
    """Enter the statistics at the save times that have just been passed, from number `first` on."""
    for name, values in history.items():
        values[:, first:stop] = 0 if name == "residual" else stats.stats[name][:, None]
    history["residual"][:, first] = stats.recent_residual  # the largest since the last save time


def outcomes(size: int, saves: int, batch: Iterable[Series]) -> dict[str, np.ndarray]:
    """The last values and the largest errors of a batch's members, each `(size,)`, by tag."""
    found: dict[str, np.ndarray] = {}
    height = max(1, _SLAB // saves)
    for series in batch:
        for start in range(0, len(series.members), height):
            rows = slice(start, start + height)
            for tag, values in _summed_up(series.curves(rows=rows)).items():
                if tag not in found:
                    found[tag] = np.full(size, np.nan)
                found[tag][series.members[rows]] = values
    return found


def _summed_up(curves: Arrays) -> dict[str, np.ndarray]:
    found, drifts = {}, []
    for tag, values in curves.items():
        group, _, name = tag.partition("/")
        if group == "observables":
            found[f"final/{name}"] = values[:, -1]
        elif group == "truncation" or tag in ("solver/steps", "absorbed/trace"):
            found[f"final/{tag}"] = values[:, -1]
        elif group == "error":
            found[f"largest/{tag}"] = np.fmax.reduce(values, 1)
        elif group == "drift":
            drifts.append(np.fmax.reduce(values, 1))
    return found | {"largest/drift": np.fmax.reduce(drifts)}
