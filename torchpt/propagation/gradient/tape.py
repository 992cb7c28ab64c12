"""The record of a run from which its gradient is computed: every block kept, and a few states."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torchpt.core.batch import map_tensors
from torchpt.methods.stepper import StepState
from torchpt.propagation.control.driver import AcceptedSteps

# A replayed step holds tens of states in its graph, and a checkpoint holds one. So memory is
# least with this many times more checkpoints than there are steps between two of them.
_CHECKPOINTS_PER_STEP = 16
_LEAST_SPACING = 4


@dataclass(frozen=True)
class Taken:
    """A block of steps that was kept. `interval` is the time of the last kick, or the start."""

    interval: float
    accepted: AcceptedSteps


@dataclass(frozen=True)
class Stop:
    """The kicks at `time`, and then save time number `save`, if it is one."""

    time: float
    save: int | None


@dataclass
class Segment:
    """The steps and kicks that follow the stored state `point`, which is `None` at the start.

    `steps` is the most that any member took in it.
    """

    point: StepState | None
    events: list[Taken | Stop] = field(default_factory=list)
    steps: int = 0


class Tape:
    """Segments whose number and length both grow as the square root of the number of steps."""

    def __init__(self, members: int) -> None:
        self.segments = [Segment(None)]
        self.spacing = _LEAST_SPACING
        self.filled = np.zeros(members, int)  # the save times that each had reached at the end
        self._taken = np.zeros(members, int)

    def stepped(self, interval: float, accepted: AcceptedSteps) -> None:
        self.segments[-1].events.append(Taken(interval, accepted))
        members = slice(None) if accepted.members is None else accepted.members
        self._taken[members] += accepted.block.counts

    def arrived(self, time: float, save: int | None) -> None:
        self.segments[-1].events.append(Stop(time, save))

    def mark(self, point: StepState) -> None:
        """Start a new segment at `point`, if the last one is long enough."""
        self.segments[-1].steps = int(self._taken.max())
        if self.segments[-1].steps < self.spacing:
            return
        if len(self.segments) >= 2 * _CHECKPOINTS_PER_STEP * self.spacing:
            for kept, dropped in zip(self.segments[::2], self.segments[1::2], strict=False):
                kept.events += dropped.events
                kept.steps += dropped.steps
            self.segments, self.spacing = self.segments[::2], 2 * self.spacing
        self.segments.append(Segment(map_tensors(torch.clone, point)))
        self._taken[:] = 0
