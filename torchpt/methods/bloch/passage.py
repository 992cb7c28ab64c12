"""Explicit steps of order 8 on the Bloch equations, for one strip of the mesh after another.

The k-points do not act on each other. So each strip takes a whole round of steps while it is in the
cache, and the memory of the stages does not grow with the mesh.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice, repeat, zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.limits import working_bytes
from torchpt.core.ranks import as_whole
from torchpt.core.state import Factors
from torchpt.methods.bloch.equation import Controls, Equation
from torchpt.methods.bloch.forms import Addend, Form, Matrices
from torchpt.methods.bloch.source import Source, eigenbases
from torchpt.methods.block import to_device
from torchpt.methods.dissipative.passage import Due, OpenPassage, Setting, stage_times
from torchpt.methods.explicit.scheme import STAGES, error_of_jumps, scheme, stored_sums
from torchpt.methods.stepper import Outputs

_SHARE = 48  # of the working memory, that one copy of a strip may take


class BlochPassage(OpenPassage):
    """Holds `rho` in its `form`, as the last round of steps found it and as it left it."""

    def __init__(self, setting: Setting, equation: Equation, form: Form, rho: Tensor) -> None:
        super().__init__(setting)
        assert self.system.bloch is not None
        self.equation, self.form, self.sums = equation, form, self.system.bloch.sums
        self.state = self.before = form.pack(rho)
        count, scratch = self.orders.count, self.orders.scratch or memory.Scratch()
        self.values = scratch.empty((count + 1, *self.state.shape), self.state)
        strips = -(-_SHARE * self.state.nbytes // working_bytes(self.device))
        rows, each = -(-self.sums.rows // strips), self.state.shape[3] // self.sums.rows
        self.strips = [
            (slice(first, first + rows), slice(first * each, (first + rows) * each))
            for first in range(0, self.sums.rows, rows)
        ]
        self._stages: dict[torch.Size, _Stages] = {}
        self.sources: list[Source] = []
        if isinstance(form, Matrices) and form.relaxes:
            self.sources = [Source(form, x, self.state[:, :, :, x]) for _, x in self.strips]
        self.allowed = np.zeros(1)

    def allow(self, rates: np.ndarray) -> None:
        self.allowed = rates * self.orders.norm / len(self.strips) ** 0.5

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        due, self.idle = self.saves.within(starts, sizes), sizes[:, 0] == 0
        times, spans = stage_times(starts, sizes, self.device)
        controls = self.equation.controls(self.system, times)
        spans, constant = spans[::STAGES].to(self.state.dtype), controls.are_constant
        self.before, self.state = self.state, torch.empty_like(self.state)
        squares = self.state.new_zeros(len(due), 3, self.members)
        added = np.zeros((len(due), self.members))  # the squared errors of the sources' parabolas
        for (rows, points), source in zip_longest(self.strips, self.sources):
            start = self.before[:, :, :, points]
            if (stages := self._stages.get(start.shape)) is None:
                stages = self._stages[start.shape] = _Stages(self.form, start)
            stages.start.copy_(start)
            strip = _Strip(self, controls.at(slice(1)) if constant else controls, rows, points)
            tables = strip.tables(start[0, ..., 0].numel())
            for step, saves in enumerate(due):
                take = partial(stages.step, [*islice(tables, STAGES)], spans[step], bool(saves))
                if source is None:
                    squares[step] += take([None] * (STAGES + 1))
                else:
                    levels = partial(strip.eigenbases, step)
                    square, error = source.step(take, levels, sizes[:, step], self.allowed)
                    squares[step] += square
                    added[step] += error**2
                if saves:
                    self._collect(saves, stages.terms, points)
                stages.start.copy_(stages.point)
            self.state[:, :, :, points] = stages.start
        scale = self.form.weight / self.first_norm.square()
        squares = self.form.across.sum(squares) * scale.to(squares.dtype)
        errors = self.errors(squares[:, :2], starts, sizes).maximum(error_of_jumps(squares[:, 2]))
        return np.asarray(self.worst(errors) + added**0.5 / self.orders.norm)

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
            for source in self.sources:
                source.forget()

    def ends(self, clock: np.ndarray) -> list[Factors]:
        return [Factors(**as_whole(self.form.unpack(self.state[None])[0]))]

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        values = self.values[: passed.max()]
        if len(passed) > 1:
            unused = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = (to_device(self.device, x) for x in unused)
            values[column, :, row] = self.state.movedim(1, 0)[row]
        return Outputs(**as_whole(self.form.unpack(values)))


@dataclass
class _Strip:
    """The matrices at the `points` of some `rows` of the mesh, at the stages of a round of steps.

    If the `controls` are constant, they hold one time, and one matrix serves all stages.
    """

    passage: BlochPassage
    controls: Controls
    rows: slice
    points: slice

    def _terms(self, times: slice | list[int]) -> tuple[Tensor, Tensor]:
        return self.passage.equation.terms(self.passage.system, self.controls.at(times))

    def tables(self, count: int) -> Iterator[Any]:
        """The form's for each stage in turn, of `count` matrices. Several are made at once."""
        form, sums, state = self.passage.form, self.passage.sums, self.passage.state
        each = form.table_size * max(count, form.members * len(sums.vectors))
        times = max(working_bytes(state.device) // (each * state.element_size()), 1)
        for first in range(0, len(self.controls.shift), times):
            terms = self._terms(slice(first, first + times))
            tables = form.tables(sums, *terms, self.rows, self.points)
            yield from repeat(next(tables)) if len(self.controls.shift) == 1 else tables

    def eigenbases(self, step: int, stages: list[int]) -> list[tuple[Tensor, Tensor]]:
        if len(self.controls.shift) == 1:
            return self._constant * len(stages)
        return self._solved([STAGES * step + stage for stage in stages])

    @cached_property
    def _constant(self) -> list[tuple[Tensor, Tensor]]:
        return self._solved([0])

    def _solved(self, times: list[int]) -> list[tuple[Tensor, Tensor]]:
        form, sums = self.passage.form, self.passage.sums
        assert isinstance(form, Matrices)
        return eigenbases(form, sums.matrices(self._terms(times)[0], self.rows))


class _Stages:
    """The memory of a step of states `like` these, with every view of it that a stage needs."""

    def __init__(self, form: Form, like: Tensor) -> None:
        self.form, rows = form, like.new_zeros(STAGES + 2, *like.shape)
        self.start, self.terms, self.unwritten = rows[2], rows[2:], rows[1]
        self.point, self.embedded = like.new_empty(like.shape), like.new_empty(2, *like.shape)
        self.flat, self.view = self.point.view(-1), form.view(self.point)
        sums, self.estimate = stored_sums(rows.flatten(1))
        self.stages = [(known, weights, rows[i], form.view(rows[i])) for known, weights, i in sums]

    def step(
        self, tables: list[Any], span: Tensor, interpolated: bool, addends: Sequence[Addend | None]
    ) -> Tensor:
        """Go from `start` to `point`, and give three squared errors `(3, B)`.

        They are the two embedded ones, and the first of those for the source alone.
        """
        spans, rough = span[:, None, None, None], None
        self.unwritten.zero_()  # stage 2 reads past a slope that it does not have yet
        for stage, (known, weights, slope, view) in enumerate(self.stages):
            torch.mv(known, weights, out=self.flat)
            if stage < STAGES or interpolated:
                table, weight = tables[min(stage, STAGES - 1)], scheme().errors[0, 1 + stage]
                source = self.form.slope(table, self.view, view, addends[stage])
                slope.mul_(spans)
                if weight and source is not None:
                    rough = source * weight if rough is None else rough.add_(source, alpha=weight)
        torch.mm(*self.estimate, out=self.embedded.view(2, -1))
        squares = self.embedded.square_().flatten(3).sum(3).sum(1)
        of_source = 0 * squares[0] if rough is None else self.form.squares(rough) * span**2
        return torch.cat([squares, of_source[None]])
