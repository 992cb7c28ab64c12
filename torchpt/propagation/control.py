"""Step control: what it must offer to the loop, and the fixed steps."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchpt.core.batch import put, take
from torchpt.methods.method import Stepper, StepState, advance
from torchpt.propagation.stats import MemberStats, Status

_STEPS_PER_CHECK = 8


@dataclass(frozen=True)
class Stride:
    """`count` steps of size `h` that `members` took and kept, from time `t + first * h`."""

    members: Tensor | None
    t: Tensor
    h: Tensor
    first: int = 0
    count: int = 1
    accuracy: Tensor | None = None


class Controller(ABC):
    """Takes `point` across one leg of the run at a time. A leg has no save time or kick inside."""

    def __init__(self, point: StepState, ledger: MemberStats) -> None:
        self.point, self.ledger = point, ledger
        self.time = math.nan
        self.error: Tensor | None = None

    def begin(self, stepper: Stepper, start: float, stop: float) -> None:
        """Prepare for a leg, or for the rest of one after `restore`."""
        self.stepper, self.start, self.stop = stepper, start, stop

    @abstractmethod
    def advance(self) -> tuple[Stride, bool]:
        """Do a little work, and return the steps kept and whether the leg is done."""

    def points(self) -> dict[str, StepState]:
        """The trajectories that are being followed, by attribute name."""
        return {"point": self.point}

    @abstractmethod
    def memory(self) -> dict[str, Any]:
        """All else that the next call of `advance` depends on, by attribute name."""


class FixedSteps(Controller):
    """Divides each leg into the fewest equal steps that are no longer than `step`."""

    def __init__(self, point: StepState, ledger: MemberStats, step: float) -> None:
        super().__init__(point, ledger)
        self.step = step
        self.taken = 0
        self.source: Stepper | None = None
        self.size = math.nan

    def memory(self) -> dict[str, Any]:
        return {"taken": self.taken}

    def begin(self, stepper: Stepper, start: float, stop: float) -> None:
        # Times that once were float32 are off by terms in 1e7, which must not cost a step.
        slack = min(0.01, 2.5e-7 * max(abs(start), abs(stop)) / self.step)
        self.count = max(1, math.ceil((stop - start) / self.step - slack))
        self.origin = stepper.h.new_full((1,), start)
        # Even legs differ in their last bits. Rounding those off lets them share the step's tables.
        size = float(f"{(stop - start) / self.count:.14e}")
        if self.source is not stepper or self.size != size:
            self.source, self.size = stepper, size
            self.sized = stepper.sized(stepper.h.new_full((1,), size))
        super().begin(self.sized, start, stop)

    def advance(self) -> tuple[Stride, bool]:
        ledger, members, h = self.ledger, self.ledger.alive, self.stepper.h
        stride = Stride(members, self.origin, h, self.taken)
        t = self.origin + self.taken * h
        stepper, point = take((self.stepper, self.point), members)
        point, report = advance(stepper, t, point)
        self.point = put(self.point, members, point)
        self.taken += 1
        self.time = self.start + (self.stop - self.start) * self.taken / self.count
        ledger.count("steps", members, 1)
        ledger.work(members, stepper.stages, report)
        if report is not None:
            ledger.residual(members, report.residual)
            ledger.fail(members, ~report.residual.isfinite(), Status.NOT_FINITE, time=self.time)
            details = {"time": t, "iterations": report.iterations, "residual": report.residual}
            ledger.fail(members, ~report.converged, Status.NOT_CONVERGED, **details)
        if self.taken == self.count:
            self.taken = 0
        elif self.taken % _STEPS_PER_CHECK == 0:
            broken = ~point.state.phi.sum((1, 2, 3)).isfinite()
            ledger.fail(members, broken, Status.NOT_FINITE, time=self.time)
            ledger.settle()
        return stride, self.taken == 0
