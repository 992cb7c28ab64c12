"""What the time loop asks of whatever has its steps taken, fixed or adaptive."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import map_tensors
from torchpt.core.limits import working_bytes
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Outputs, Stepper, StepState, state_bytes
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import MemberStats


@dataclass(frozen=True)
class KickInterval:
    """The part of a run from one kick to the next. The save time at `stop` follows its kick."""

    start: float
    stop: float
    stepper: Stepper
    saves: int  # The number of the run's save times that come before the kick, or all of them.


@dataclass(frozen=True)
class AcceptedSteps:
    """A `block` of steps that some members took and kept. Its first outputs are the `saves`."""

    block: Steps
    saves: Passed
    accuracy: Tensor | None = None


Progress = tuple[AcceptedSteps, Outputs, Tensor | None]
"""Accepted steps, their outputs, and the estimates `(Q, B)` of their errors."""


class Driver(ABC):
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
        """Parts of `members` that are small enough to take a block of steps at once."""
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
