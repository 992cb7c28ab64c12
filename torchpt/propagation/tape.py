"""The record of a run from which its gradient is computed: every step kept, and a few states."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchpt.methods.method import StepState
from torchpt.propagation.control import Stride

# A replayed step holds tens of states in its graph, and a checkpoint holds one. So memory is
# least with this many times more checkpoints than there are steps between two of them.
_CHECKPOINTS_PER_STEP = 16
_LEAST_SPACING = 4


@dataclass(frozen=True)
class Steps:
    """A stride on the leg that starts at `leg`, on the way to save time number `save`."""

    leg: float
    save: int
    stride: Stride


@dataclass(frozen=True)
class Stop:
    """The kicks at `time`, and then, if `saves`, save time number `save`."""

    time: float
    save: int
    saves: bool


@dataclass
class Segment:
    """What happened after `point`, which is `None` for the start of the run."""

    point: StepState | None
    events: list[Steps | Stop] = field(default_factory=list)
    steps: int = 0

    def add(self, event: Steps | Stop) -> None:
        last = self.events[-1] if self.events else None
        if isinstance(event, Steps):
            self.steps += event.stride.count
            if isinstance(last, Steps) and _continues(last.stride, event.stride):
                longer = replace(last.stride, count=last.stride.count + event.stride.count)
                self.events[-1] = replace(last, stride=longer)
                return
        self.events.append(event)


class Tape:
    """Segments whose number and length both grow as the square root of the number of steps.

    `alive[i]` lists the members that were healthy at save time `i`, or is `None` for all.
    """

    def __init__(self) -> None:
        self.segments = [Segment(None)]
        self.spacing = _LEAST_SPACING
        self.alive: list[Tensor | None] = []

    def stepped(self, leg: float, stride: Stride, point: StepState) -> None:
        self.segments[-1].add(Steps(leg, len(self.alive), stride))
        if self.segments[-1].steps < self.spacing:
            return
        if len(self.segments) >= 2 * _CHECKPOINTS_PER_STEP * self.spacing:
            for kept, dropped in zip(self.segments[::2], self.segments[1::2], strict=False):
                for event in dropped.events:
                    kept.add(event)
            self.segments, self.spacing = self.segments[::2], 2 * self.spacing
        self.segments.append(Segment(point))

    def arrived(self, time: float, saves: bool, alive: Tensor | None) -> None:
        self.segments[-1].add(Stop(time, len(self.alive), saves))
        if saves:
            self.alive.append(alive)


def _continues(first: Stride, second: Stride) -> bool:
    same = first.members is second.members and first.t is second.t and first.h is second.h
    return same and second.first == first.first + first.count
