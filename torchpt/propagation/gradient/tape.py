"""The record of a run from which its gradient is computed: every block kept, and a few states."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torchpt.core.batch import map_tensors
from torchpt.methods.block import Steps
from torchpt.methods.stepper import StepState
from torchpt.propagation.control.driver import AcceptedSteps
from torchpt.propagation.recording.records import Passed

# A replayed step holds tens of states in its graph, and a checkpoint holds one. So memory is
# least with this many times more checkpoints than there are steps between two of them.
_CHECKPOINTS_PER_STEP = 16
_LEAST_SPACING = 4


@dataclass(frozen=True)
class Taken:
    """A block of steps that was kept. `interval` is the time of the last kick, or the start."""

    interval: float
    accepted: AcceptedSteps

    def halves(self, saves: np.ndarray) -> list["Taken"]:
        """The same stretch in steps half as long, as two blocks of the size of this one."""
        old, (members, first, passed) = self.accepted.block, self.accepted.saves
        fine, counts, columns = old.halved(), old.counts[:, None], np.arange(old.sizes.shape[1])
        middle = np.take_along_axis(fine.starts, counts, 1)[:, 0]
        early = np.clip(saves.searchsorted(middle, "right") - first, 0, passed)
        accuracy = None if self.accepted.accuracy is None else self.accepted.accuracy / 2
        found = []
        for half, each in enumerate([(first, early), (first + early, passed - early)]):
            index = half * counts + np.minimum(columns, np.maximum(counts - 1, 0))
            starts, sizes = (np.take_along_axis(x, index, 1) for x in (fine.starts, fine.sizes))
            saved = Passed(members, *np.broadcast_arrays(*each))
            numbers = np.minimum(np.arange(saved.count.max()), saved.count[:, None] - 1)
            times = np.where(numbers < 0, starts[:, :1], saves[saved.first[:, None] + numbers])
            block = Steps.of(starts, sizes * (columns < counts))
            found.append(Taken(self.interval, AcceptedSteps(block, saved, accuracy, times)))
        return found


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

    @property
    def steps(self) -> int:
        return sum(segment.steps for segment in self.segments)

    def stepped(self, interval: float, accepted: AcceptedSteps) -> None:
        self.segments[-1].events.append(Taken(interval, accepted))
        self._taken[accepted.saves.rows] += accepted.block.counts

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
