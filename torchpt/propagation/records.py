"""The time series that a run fills in."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.batch import map_tensors, per_member
from torchpt.core.state import Factors
from torchpt.propagation.result import Frame


class Records:
    """`series` holds tensors `(B, time, ...)`, by group and name. What is not written is NaN."""

    def __init__(
        self, batch: tuple[int, ...], blocks: tuple[int, ...], length: int, keep_states: bool
    ) -> None:
        self.batch, self.blocks, self.length, self.keep_states = batch, blocks, length, keep_states
        groups = ("observables", "invariants", "estimate", "states")
        self.series: dict[str, dict[str, Tensor]] = {group: {} for group in groups}
        self.latest: dict[str, Tensor] = {}

    def write(
        self,
        index: int,
        members: Tensor | None,
        observables: dict[str, Tensor],
        invariants: dict[str, Tensor],
        estimate: dict[str, Tensor],
        state: Factors,
    ) -> None:
        """Store what `members` gave at save time `index`."""
        states = dict(vars(state))
        groups = observables, invariants, estimate, states if self.keep_states else {}
        for series, values in zip(self.series.values(), groups, strict=True):
            for name, value in values.items():
                if name not in series:
                    series[name] = self._blank(value, self.length, *value.shape[1:])
                column = series[name].select(1, index)
                if members is None:
                    column.copy_(value)
                else:
                    column[members] = value
        self.latest = states
        if members is not None:
            self.latest = {name: self._blank(x, *x.shape[1:]) for name, x in states.items()}
            for name, value in states.items():
                self.latest[name][members] = value

    def frame(self, index: int, time: float, stats: dict[str, Tensor], ok: Tensor) -> Frame:
        now = map_tensors(lambda x: self.unflatten(x[:, index]), self.series)
        state = Factors(**self.latest).state(self.batch, self.blocks)
        return Frame(
            index,
            time,
            state,
            now["observables"],
            now["invariants"],
            now["estimate"].get("error"),
            map_tensors(self.unflatten, stats),
            self.unflatten(ok),
        )

    def results(self, ok: Tensor) -> dict[str, Any]:
        """The fields of `Result` that come from here."""
        whole = map_tensors(self.unflatten, self.series)
        final = map_tensors(lambda x: x.masked_fill(per_member(~ok, x), torch.nan), self.latest)
        states = None
        if self.keep_states:
            states = Factors(**self.series["states"]).state((*self.batch, self.length), self.blocks)
        return {
            "observables": whole["observables"],
            "invariants": whole["invariants"],
            "error_estimate": whole["estimate"].get("error"),
            "final": Factors(**final).state(self.batch, self.blocks),
            "states": states,
        }

    def snapshot(self, saved: int) -> dict[str, Any]:
        """Copies of the first `saved` entries of each series, and the last saved state."""
        series = map_tensors(lambda x: x[:, :saved].clone(), self.series)
        return {"series": series, "latest": self.latest}

    def restore(self, snapshot: dict[str, Any]) -> None:
        def padded(past: Tensor) -> Tensor:
            series = self._blank(past, self.length, *past.shape[2:])
            series[:, : past.shape[1]] = past
            return series

        self.series, self.latest = map_tensors(padded, snapshot["series"]), snapshot["latest"]

    def unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch, *tensor.shape[1:]))

    def _blank(self, like: Tensor, *shape: int) -> Tensor:
        need = math.prod((*self.batch, *shape)) * like.element_size()
        remedy = "Use fewer save times or members, or smaller observables."
        memory.require(need, like.device, f"A series of shape {(*self.batch, *shape)}", remedy)
        return like.new_full((math.prod(self.batch), *shape), torch.nan)
