"""The time series that a run fills in, and the states that wait to be shown to its callbacks."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory, ranks
from torchpt.core.batch import map_tensors
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.stepper import Outputs


class Passed(NamedTuple):
    """`count` save times from number `first` on, both `(B or 1,)`, of `members` or else of all."""

    members: np.ndarray | None
    first: np.ndarray
    count: np.ndarray  # type: ignore[assignment]

    @classmethod
    def one(cls, members: np.ndarray | None, index: int) -> "Passed":
        return cls(members, np.array([index]), np.array([1]))

    @property
    def rows(self) -> np.ndarray | slice:
        return slice(None) if self.members is None else self.members


class Place:
    """Where in a series the values `(Q, B, ...)` at some save times go."""

    def __init__(self, saves: Passed, device: torch.device) -> None:
        self.saves, (members, first, passed) = saves, saves
        self.target: tuple[Any, Any]
        if len(first) == len(passed) == 1:
            rows = slice(None) if members is None else to_device(device, members)
            self.target, self.source = (rows, slice(first[0], first[0] + passed[0])), None
        else:
            first, passed = np.broadcast_arrays(first, passed)
            member, column = np.nonzero(np.arange(passed.max()) < passed[:, None])
            owners = member if members is None else members[member]
            self.target = to_device(device, owners), to_device(device, first[member] + column)
            self.source = (
                to_device(device, column * len(passed) + member),
                to_device(device, member),
            )

    def write(self, series: Tensor, values: Tensor) -> None:
        """`values` may have one entry for all times."""
        if self.source is None:
            series[self.target] = values[: self.saves.count[0]].transpose(0, 1)
        else:
            picked = values.flatten(0, 1).index_select(0, self.source[len(values) == 1])
            places = self.target[0] * series.shape[1] + self.target[1]
            series.flatten(0, 1).index_copy_(0, places, picked.to(series.dtype))


class Records:
    """`series` holds tensors `(B, time, ...)`, by group and name. What is not written is NaN.

    Attributes:
        filled: How many save times each member has written, `(B,)` on the host.
        latest: "phi" and "sigma" of each member at the last save time, or else at the first.
        pending: States at the save times that some member has yet to reach.
    """

    def __init__(self, batch: tuple[int, ...], length: int, keep_states: bool) -> None:
        self.batch, self.length, self.keep_states = batch, length, keep_states
        groups = ("observables", "invariants", "estimate", "states")
        self.series: dict[str, dict[str, Tensor]] = {group: {} for group in groups}
        self.filled = np.zeros(math.prod(batch), int)
        self.latest: dict[str, Tensor] = {}
        self.pending: list[dict[str, Tensor]] = []

    def write(self, place: Place, group: str, values: Mapping[str, Tensor]) -> None:
        series = self.series[group]
        for name, value in values.items():
            if name not in series:
                series[name] = self._blank(value, self.length, *value.shape[2:])
            series[name], value = _fitted(series[name], value, value.ndim - 2)
            place.write(series[name], value)

    def write_states(self, place: Place, states: Outputs, shown: bool) -> None:
        """Store the `states` that are final, kept or due to a callback, and mark their times.

        `shown` says whether `states_between` will be asked for them.
        """
        values, saves = states.named(), place.saves
        self.filled[saves.rows] = saves.first + saves.count
        if self.keep_states:
            self.write(place, "states", values)
        elif shown:
            members = np.arange(len(self.filled))[saves.rows]
            where = {"members": members, "first": saves.first, "passed": saves.count}
            self.pending.append(values | {k: torch.from_numpy(x.copy()) for k, x in where.items()})
        if not self.latest:
            self.latest = {name: self._blank(x, *x.shape[2:]) for name, x in values.items()}
        for name, value in values.items():
            self.latest[name], _ = _fitted(self.latest[name], value, value.ndim - 2)
        for index in {0, self.length - 1}:
            _copy_save(self.latest, values, saves, index)

    def states_between(self, start: int, stop: int) -> Factors:
        """The states `(Q, B, ...)` at save times that every healthy member has passed."""
        if self.keep_states:
            series = self.series["states"].items()
            return Factors(**{name: x[:, start:stop].transpose(0, 1) for name, x in series})
        states = {
            k: x.new_full((stop - start, *x.shape), torch.nan) for k, x in self.latest.items()
        }
        for piece in self.pending:
            members, first, passed = (piece[x].numpy() for x in ("members", "first", "passed"))
            if first.min() >= stop:
                continue
            columns = np.arange(start, stop)[:, None] - first + 0 * members
            places, rows = np.nonzero((columns >= 0) & (columns < passed))
            for name, whole in states.items() if len(rows) else ():
                own = np.minimum(columns[places, rows], len(piece[name]) - 1)
                index = to_device(whole.device, np.stack([places, members[rows], own, rows]))
                values = piece[name][index[2], index[3]]
                whole[index[0], index[1]] = ranks.widened(values, whole.shape[2:])
        return Factors(**states)

    def release(self, saved: int) -> None:
        """Forget the pending states of the first `saved` save times."""
        self.pending = [x for x in self.pending if (x["first"] + x["passed"]).max() > saved]

    def section(self, saved: int) -> dict[str, Any]:
        """What a checkpoint holds. The first `saved` entries of each series stand apart."""
        reached = max(saved, self.filled.max())
        return {
            "series": map_tensors(lambda x: x[:, :saved].clone(), self.series),
            "ahead": map_tensors(lambda x: x[:, saved:reached].clone(), self.series),
            "filled": torch.from_numpy(self.filled),
            "latest": self.latest,
            "pending": tuple(self.pending),
        }

    def restore(self, section: Mapping[str, Any], device: torch.device) -> None:
        def padded(past: Tensor, ahead: Tensor) -> Tensor:
            known = torch.cat([past, ahead], 1).to(device)
            series = self._blank(known, self.length, *known.shape[2:])
            series[:, : known.shape[1]] = known
            return series

        self.series = map_tensors(padded, section["series"], section["ahead"])
        self.filled = section["filled"].numpy().copy()
        self.latest = {name: x.to(device).clone() for name, x in section["latest"].items()}
        self.pending = [x | {k: x[k].to(device) for k in self.latest} for x in section["pending"]]

    def unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch, *tensor.shape[1:]))

    def _blank(self, like: Tensor, *shape: int) -> Tensor:
        need = math.prod((*self.batch, *shape)) * like.element_size()
        remedy = "Use fewer save times or members, or smaller observables."
        memory.require(need, like.device, f"A series of shape {(*self.batch, *shape)}", remedy)
        return memory.empty((math.prod(self.batch), *shape), like).fill_(
            complex(math.nan, math.nan) if like.is_complex() else math.nan
        )


def _fitted(series: Tensor, values: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Both with the same last `axes`. Those that go by the rank change in a dissipative run."""
    shapes = (x.shape[x.ndim - axes :] for x in (series, values))
    shape = list(map(max, *shapes))
    return ranks.widened(series, shape), ranks.widened(values, shape)


def _copy_save(
    state: Mapping[str, Tensor], values: Mapping[str, Tensor], saves: Passed, index: int
) -> None:
    """Copy into `state` `(B, ...)` the entries of `values` `(Q or 1, ...)` at save time `index`."""
    members, columns = saves.members, index - saves.first
    present = (columns >= 0) & (columns < saves.count)
    if not present.any():
        return
    for name, whole in state.items():
        value = ranks.widened(values[name], whole.shape[1:])
        if len(present) == 1:
            rows = slice(None) if members is None else to_device(whole.device, members)
            whole[rows] = value[min(columns[0], len(value) - 1)]
        else:
            own = np.flatnonzero(present)
            places = np.minimum(np.broadcast_to(columns, present.shape)[own], len(value) - 1)
            rows = to_device(whole.device, own if members is None else members[own])
            whole[rows] = value[to_device(whole.device, places), to_device(whole.device, own)]
