"""Fixed steps, which all members take together."""

import bisect
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchpt.core.batch import take
from torchpt.core.state import Factors
from torchpt.methods.block import Steps
from torchpt.methods.stepper import Stepper
from torchpt.propagation.control.driver import AcceptedSteps, Driver, KickInterval, Progress
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import MemberStats, Status

_STEPS_PER_CHECK = 8  # looking for NaN makes a GPU wait, so single steps are not all checked


class FixedSteps(Driver):
    """Divides each interval between save times and kicks into the fewest equal steps.

    No step is longer than `step`. `taken` counts those that are done in the present interval.
    """

    def __init__(
        self, stepper: Stepper, state: Factors, stats: MemberStats, saves: np.ndarray, step: float
    ) -> None:
        super().__init__(stepper, state, {"point": stepper.enter(state)}, stats, saves)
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
        steps, passed = block.sizes.shape[1], block.nodes.shape[1]
        alive = np.flatnonzero(stats.healthy)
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
                broken = ~stepper.system.space.sum(result.end.state.phi).isfinite()
                stats.fail(index, broken, Status.NOT_FINITE, time=self.clock)
            if checked or (report is not None and (passed or not self.taken)):
                stats.settle()
            accepted = AcceptedSteps(block, Passed(members, np.array([first]), np.array([passed])))
            yield accepted, result.outputs, None

    def _block(self, interval: KickInterval, following: int) -> Steps:
        """The next steps, up to save time number `following` and beyond. It moves the clock on."""
        room = interval.stepper.most_steps(self.points["point"].state)
        starts: list[float] = []
        sizes: list[float] = []
        nodes: list[int] = []
        while len(starts) < room and self.clock < interval.stop and len(nodes) < self.most_saves:
            start = max(self.listed[following - 1], interval.start)
            stop = min(self.listed[following], interval.stop)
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
