"""The interface between the time loop and its step control, and fixed steps."""

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import map_tensors, take
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Outputs, Stepper, StepState, state_bytes
from torchpt.propagation.recording.stats import MemberStats, Status

_STEPS_PER_CHECK = 8


@dataclass(frozen=True)
class KickInterval:
    """The part of a run from one kick to the next. The save time at `stop` follows its kick."""

    start: float
    stop: float
    stepper: Stepper
    saves: int
    """The number of the run's save times that come before the kick, or all of them."""


@dataclass(frozen=True)
class AcceptedSteps:
    """A `block` of steps that `members` took and kept. `None` stands for the whole batch.

    Its first `passed` outputs are the save times from number `first` on, both `(B or 1,)`.
    """

    members: np.ndarray | None
    block: Steps
    first: np.ndarray
    passed: np.ndarray
    accuracy: Tensor | None = None


Progress = tuple[AcceptedSteps, Outputs, Tensor | None]
"""A stride, its outputs, and the estimates `(Q, B)` of their errors."""


class Controller(ABC):
    """Decides on the steps, and holds the trajectories that take them, by name, in `points`."""

    def __init__(
        self, points: dict[str, StepState], stats: MemberStats, saves: np.ndarray, most_saves: int
    ) -> None:
        self.points, self.stats, self.saves, self.most_saves = points, stats, saves, most_saves
        self.state_bytes = state_bytes(points["point"].state)
        self._own: dict[str, StepState] = {}

    @property
    @abstractmethod
    def time(self) -> float:
        """The time that every healthy member has reached."""

    @abstractmethod
    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        """Take one block of steps for each member that is not too far ahead."""

    def hold_at_most(self, size: int) -> None:
        """Shorten the blocks of a huge batch, until the outputs of two fit in `size` bytes."""
        fitting = size // (2 * len(self.stats.healthy) * self.state_bytes)
        self.most_saves = min(self.most_saves, max(fitting, 2))

    def errors(self) -> Tensor | None:
        """The estimate of each member's error now."""
        return None

    @abstractmethod
    def section(self) -> dict[str, Any]:
        """The state of the step control, without the trajectories, for a checkpoint."""

    @abstractmethod
    def restore(self, section: Mapping[str, Any]) -> None:
        """Take up the state of the step control from a checkpoint's `section`."""

    def pieces(self, stepper: Stepper, members: int, steps: int, outputs: int) -> Iterator[slice]:
        """Parts of `members` that are small enough to cross a block at once."""
        state = self.points["point"].state
        each = stepper.workspace(state, steps) + 3 * outputs * self.state_bytes
        size = -(-members // -(-members * each // working_bytes(state.phi.device)))
        size += size % 2 if size > 1 else 0  # batched products share their members out among cores
        return (slice(start, start + size) for start in range(0, members, size))

    def store(self, name: str, members: Tensor | slice | None, part: StepState) -> None:
        """Replace some `members` of a trajectory, in place once its memory is our own."""
        if members is None:
            self.points[name] = part
            return
        if self._own.get(name) is not self.points[name]:
            self._own[name] = self.points[name] = map_tensors(torch.clone, self.points[name])

        def write(whole: Tensor, new: Tensor) -> Tensor:
            whole[members] = new
            return whole

        map_tensors(write, self.points[name], part)

    def index(self, members: np.ndarray) -> tuple[np.ndarray | None, Tensor | slice | None]:
        """Sorted `members` as a host array, and as an index. `None` stands for all."""
        if len(members) == len(self.stats.healthy):
            return None, None
        if members[-1] - members[0] == len(members) - 1:
            return members, slice(members[0], members[-1] + 1)
        return members, to_device(self.stats.status.device, members)


class FixedSteps(Controller):
    """Divides each interval between save times and kicks into the fewest equal steps.

    No step is longer than `step`. Of the interval that starts at `origin`, `taken` are done.
    """

    def __init__(
        self, point: StepState, stats: MemberStats, saves: np.ndarray, most_saves: int, step: float
    ) -> None:
        super().__init__({"point": point}, stats, saves, most_saves)
        self.step, self.listed = step, saves.tolist()
        self.clock, self.taken = self.listed[0], 0

    @property
    def time(self) -> float:
        return self.clock

    def section(self) -> dict[str, Any]:
        return {"clock": self.clock, "taken": self.taken}

    def restore(self, section: Mapping[str, Any]) -> None:
        self.clock, self.taken = section["clock"], section["taken"]

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        stats, first = self.stats, bisect.bisect_right(self.listed, self.clock)
        block = self._block(interval, first)
        steps, passed, alive = (
            block.sizes.shape[1],
            block.nodes.shape[1],
            np.flatnonzero(stats.healthy),
        )
        checked = not passed and (steps > 1 or self.taken % _STEPS_PER_CHECK == 0)
        for part in self.pieces(interval.stepper, len(alive), steps, passed):
            members, index = self.index(alive[part])
            stepper, point = take((interval.stepper, self.points["point"]), index)
            result = stepper.advance(block, point, None)
            self.store("point", index, result.end)
            stats.count("steps", index, steps)
            stats.work(index, stepper.stages * steps, result.report)
            if (report := result.report) is not None:
                stats.residual(index, report.residual)
                stats.fail(index, ~report.residual.isfinite(), Status.NOT_FINITE, time=self.clock)
                details = {"iterations": report.iterations, "residual": report.residual}
                start = block.starts[0, 0].item()
                stats.fail(index, ~report.converged, Status.NOT_CONVERGED, time=start, **details)
            if checked:
                stats.fail(index, _broken(result.end.state), Status.NOT_FINITE, time=self.clock)
            if checked or (report is not None and (passed or not self.taken)):
                stats.settle()
            yield (
                AcceptedSteps(members, block, np.array([first]), np.array([passed])),
                result.outputs,
                None,
            )

    def _block(self, interval: KickInterval, following: int) -> Steps:
        """The next steps, up to save time number `following` and beyond. It moves the clock on."""
        room = interval.stepper.most_steps(self.points["point"].state)
        starts: list[float] = []
        sizes: list[float] = []
        nodes: list[int] = []
        while len(starts) < room and self.clock < interval.stop and len(nodes) < self.most_saves:
            start, stop = (
                max(self.listed[following - 1], interval.start),
                min(self.listed[following], interval.stop),
            )
            # Times that once were float32 are off by terms in 1e7, which must not cost a step.
            slack = min(0.01, 2.5e-7 * max(abs(start), abs(stop)) / self.step)
            count = max(1, math.ceil((stop - start) / self.step - slack))
            # Even intervals differ in their last bits. Without those they share their tables.
            size = float(f"{(stop - start) / count:.14e}")
            reached = min(count, self.taken + room - len(starts))
            starts += [start + index * size for index in range(self.taken, reached)]
            sizes += [size] * (reached - self.taken)
            self.taken = reached % count
            self.clock = start + (stop - start) * reached / count if self.taken else stop
            if not self.taken and following < interval.saves and stop == self.listed[following]:
                nodes.append(len(starts))
                following += 1
        return Steps.of(np.array([starts]), np.array([sizes])).with_nodes(np.array([nodes], int))


def _broken(state: Factors) -> Tensor:
    return ~state.phi.sum((1, 2, 3)).isfinite()
