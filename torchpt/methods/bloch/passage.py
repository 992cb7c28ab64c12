"""Explicit steps of order 8 on the Bloch equations, for one run of k-points after another.

The k-points do not act on each other. So each run takes a whole round of steps while it is in the
cache, and the memory of the stages does not grow with the mesh.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.limits import working_bytes
from torchpt.core.ranks import as_whole
from torchpt.core.state import Factors
from torchpt.methods.bloch.equation import Controls, Equation
from torchpt.methods.bloch.forms import Form
from torchpt.methods.block import to_device
from torchpt.methods.dissipative.passage import Due, OpenPassage, Setting, stage_times
from torchpt.methods.explicit.scheme import STAGES, TERMS, scheme, stage_weights
from torchpt.methods.stepper import Outputs

_STORED = [2, 3, *TERMS]  # the start and the slopes, so that every late sum reads one stretch
_SHARE = 48  # of the working memory, that one copy of a run of k-points may take


class BlochPassage(OpenPassage):
    """Holds `rho` in its `form`, as the last round of steps found it and as it left it."""

    def __init__(self, setting: Setting, equation: Equation, form: Form, rho: Tensor) -> None:
        super().__init__(setting)
        assert self.system.bloch is not None
        self.equation, self.form, self.sums = equation, form, self.system.bloch.sums
        self.state = self.before = form.pack(rho)
        count, scratch = self.orders.count, self.orders.scratch or memory.Scratch()
        self.values = scratch.empty((count + 1, *self.state.shape), self.state)
        runs = -(-_SHARE * self.state.nbytes // working_bytes(self.device))
        rows, each = -(-self.sums.rows // runs), self.state.shape[3] // self.sums.rows
        self.runs = [
            (slice(first, first + rows), slice(first * each, (first + rows) * each))
            for first in range(0, self.sums.rows, rows)
        ]
        self._stages: dict[torch.Size, _Stages] = {}

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        due, self.idle = self.saves.within(starts, sizes), sizes[:, 0] == 0
        times, spans = stage_times(starts, sizes, self.device)
        controls = self.equation.controls(self.system, times)
        spans = spans[::STAGES].to(self.state.dtype)[..., None, None, None]
        self.before, self.state = self.state, torch.empty_like(self.state)
        squares = self.state.new_zeros(len(due), 2, self.members)
        for rows, points in self.runs:
            start = self.before[:, :, :, points]
            if (stages := self._stages.get(start.shape)) is None:
                stages = self._stages[start.shape] = _Stages(self.form, start)
            stages.start.copy_(start)
            tables = self._tables(controls, rows, points, start[0, ..., 0].numel())
            for saves, span, square in zip(due, spans, squares, strict=True):
                square += stages.step(tables, span, bool(saves))
                if saves:
                    self._collect(saves, stages.terms, points)
                stages.start.copy_(stages.point)
            self.state[:, :, :, points] = stages.start
        scale = self.form.weight / self.first_norm.square()
        return self.worst(self.errors(squares * scale.to(squares.dtype), starts, sizes))

    def _tables(self, controls: Controls, rows: slice, points: slice, count: int) -> Iterator[Any]:
        """That of each stage, for `count` matrices. Several are made at once."""

        def made(times: slice) -> Iterator[Any]:
            terms = self.equation.terms(self.system, controls.at(times))
            return self.form.tables(self.sums, *terms, rows, points)

        if controls.are_constant:
            yield from repeat(next(made(slice(1))))
        each = self.form.table_size * max(count, self.members * len(self.sums.vectors))
        times = max(working_bytes(self.device) // (each * self.state.element_size()), 1)
        for first in range(0, len(controls.shift), times):
            yield from made(slice(first, first + times))

    def _collect(self, due: Due, terms: Tensor, points: slice) -> None:
        """Interpolate the outputs that are `due` in the step that has just ended."""
        if due.weights.shape[2] == 1:
            found = torch.tensordot(due.weights[..., 0], terms, 1).movedim(2, 1)
        else:
            found = torch.einsum("qtb,tcbskx->qbcskx", due.weights, terms)
        places = due.places // self.members, due.places % self.members
        self.values[:, :, :, :, points].movedim(2, 1)[places] = found

    def settle(self, kept: np.ndarray) -> None:
        self.saves.keep(kept)
        if not (stay := kept | self.idle).all():
            mask = to_device(self.device, stay)[:, None, None, None]
            self.state = self.state.where(mask, self.before)

    def ends(self, clock: np.ndarray) -> list[Factors]:
        return [Factors(**as_whole(self.form.unpack(self.state[None])[0]))]

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        values = self.values[: passed.max()]
        if len(passed) > 1:
            unused = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = (to_device(self.device, x) for x in unused)
            values[column, :, row] = self.state.movedim(1, 0)[row]
        return Outputs(**as_whole(self.form.unpack(values)))


class _Stages:
    """The memory of a step of states `like` these, with every view of it that a stage needs."""

    def __init__(self, form: Form, like: Tensor) -> None:
        self.form, rows = form, like.new_zeros(STAGES + 2, *like.shape)
        self.start, self.terms, self.unwritten = rows[2], rows[2:], rows[1]
        self.point, self.embedded = like.new_empty(like.shape), like.new_empty(2, *like.shape)
        self.flat, self.view = self.point.view(-1), form.view(self.point)
        every = np.concatenate([stage_weights(like.dtype), scheme().errors])[:, _STORED]
        weights, flat = to_device(like.device, every).to(like.dtype), rows.flatten(1)
        self.estimate = weights[STAGES + 1 :, 2:-1], flat[2:-1]
        self.stages = []
        for stage in range(STAGES + 1):
            used = slice(0 if 2 <= stage <= 4 else 2, max(stage + 1, 3 + bool(stage)))
            slope = rows[_STORED.index(stage + 1)]
            self.stages.append((flat[used].T, weights[stage, used], slope, form.view(slope)))

    def step(self, tables: Iterator[Any], span: Tensor, interpolated: bool) -> Tensor:
        """Go from `start` to `point`, and give the squares `(2, B)` of the embedded errors."""
        self.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
        for stage, (known, weights, slope, view) in enumerate(self.stages):
            torch.mv(known, weights, out=self.flat)
            if stage < STAGES:
                table = next(tables)
            if stage < STAGES or interpolated:
                self.form.slope(table, self.view, view)
                slope.mul_(span)
        torch.mm(*self.estimate, out=self.embedded.view(2, -1))
        return self.embedded.square_().flatten(3).sum(3).sum(1)
