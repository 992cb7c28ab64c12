"""What the time loop asks of whatever has its steps taken, fixed or adaptive."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import map_tensors, take
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Outputs, Stepper, StepState, state_bytes
from torchpt.propagation.control.budget import BudgetState
from torchpt.propagation.control.controller import ControlState
from torchpt.propagation.control.runaway import Pace, projected_steps
from torchpt.propagation.control.schedule import StepLimits
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.recording.stats import Members, MemberStats, Status

REFERENCE = "shadow"  # The name of the reference run in checkpoints.
_TRIAL_ROUNDING = 1000  # roundings, below which the error of a trial step says nothing
Control = TypeVar("Control", ControlState, BudgetState)


@dataclass(frozen=True)
class KickInterval:
    """The part of a run from one kick to the next. The save time at `stop` follows its kick."""

    start: float
    stop: float
    stepper: Stepper
    saves: int  # The number of the run's save times that come before the kick, or all of them.


@dataclass(frozen=True)
class AcceptedSteps:
    """A `block` of steps that some members took and kept. Its first outputs are the `saves`.

    If the block has no outputs yet, they are at the `times` `(B or 1, Q)`. In a dissipative run,
    `discarded` `(Q, B)` is the weight that truncations have taken by then.
    """

    block: Steps
    saves: Passed
    accuracy: Tensor | None = None
    times: np.ndarray | None = None
    discarded: Tensor | None = None

    def steps_of(self, rows: np.ndarray) -> Steps:
        """The block of some of its members, with its outputs."""
        block = self.block.take(rows)
        if self.times is None:
            return block
        times = self.times if len(self.times) == 1 else self.times[rows]
        count = max(len(times), len(block.sizes))
        spread = (x.repeat(count // len(x), 0) for x in (block.starts, block.sizes))
        return Steps.of(*spread).with_times(times.repeat(count // len(times), 0))


Progress = tuple[AcceptedSteps, Outputs, Tensor | None]
"""Accepted steps, their outputs, and the estimates `(Q, B)` of their errors."""


class Driver(ABC):
    """Decides on the steps, and holds the trajectories that take them, by name, in `points`.

    Blocks of steps are laid out for the `outline` of the state, which has `state_bytes`.
    """

    def __init__(
        self,
        stepper: Stepper,
        state: Factors,
        points: dict[str, StepState],
        stats: MemberStats,
        saves: np.ndarray,
    ) -> None:
        self.points, self.stats, self.saves, self.space = points, stats, saves, stepper.system.space
        self.most_saves = stepper.most_saves(self.space.outline(state))
        self.state_bytes = state_bytes(self.space.outline(points["point"].state))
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

    def discarded(self) -> Tensor | None:
        """The weight that truncations have taken from each member, in a dissipative run."""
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
        output = min(self.state_bytes, state_bytes(state))
        each = stepper.workspace(state, steps) + 3 * outputs * output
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


class OwnClocks(Driver, Generic[Control]):
    """A driver under which each member has its own time, steps and estimate of its error.

    `table` has a row for each field of the controller's `kind` of state, and `state` names those
    rows. `norm` is that of each member's rho.
    """

    limits: StepLimits

    def __init__(
        self,
        stepper: Stepper,
        state: Factors,
        stats: MemberStats,
        saves: np.ndarray,
        kind: type[Control],
    ) -> None:
        super().__init__(stepper, state, self.started(stepper, state), stats, saves)
        self.duration = max(saves[-1] - saves[0], 1e-300)
        norm = stepper.system.space.norm(state.sigma).double().numpy(force=True)
        self.norm = np.maximum(norm, 1e-300)
        self.table = np.zeros((len(kind._fields), len(norm)))
        self.state: Control = kind(*self.table)
        self.state.clock[:], self.pace = saves[0], Pace(len(norm), saves[-1])

    @abstractmethod
    def started(self, stepper: Stepper, state: Factors) -> dict[str, StepState]:
        """The trajectory and any reference run, if they start from `state`."""

    @abstractmethod
    def step_error(self, stepper: Stepper, member: int, step: Steps, aim: float) -> float:
        """The relative error of one `step` from a member's state. An iteration goes to `aim`."""

    def update(self, members: np.ndarray, state: Control) -> Control:
        """Take the controller's new `state` of some `members`, as the first of a group has it."""
        rows = np.array(state, dtype=float)
        if across := self.space.across:
            rows = across.broadcast(torch.from_numpy(rows)).numpy()
        self.table[:, members] = rows
        return type(state)(*rows)

    def state_of(self, stepper: Stepper, member: int) -> Factors:
        """A member's present state, in the user's basis. `stepper` is for it alone."""
        return stepper.leave(take(self.points["point"].state, slice(member, member + 1)))

    def is_too_long(self, stepper: Stepper, member: int, start: float, size: float) -> bool:
        """Whether a step from a member's present state would take more than its share of error."""
        rounding = _TRIAL_ROUNDING * torch.finfo(stepper.system.dtype).eps
        allowed = self.state.tolerance[member] * size / self.duration + rounding
        step = Steps.of(np.array([[start]]), np.array([[size]]))
        return not self.step_error(stepper, member, step, allowed / 3) <= allowed

    def watch(
        self, stepper: Stepper, who: np.ndarray, before: np.ndarray, steps: np.ndarray
    ) -> None:
        """Note that `who` took `steps` since the times `before`. Fail those that need too many."""
        for member, since, taken in self.pace.suspects(who, before, self.state.clock[who], steps):
            own, now = slice(member, member + 1), self.state.clock[member].item()
            times = since, now, self.saves[-1]
            if needed := projected_steps(self, take(stepper, own), member, times, taken):
                details = {"time": now, "iterations": int(min(needed, 1e18))}
                self.stats.fail(own, self.stats.status[own] == 0, Status.STEP_TOO_SMALL, **details)
                self.stats.settle()

    @property
    def time(self) -> float:
        return float(self.state.clock.min(where=self.stats.healthy, initial=self.saves[-1]))

    def errors(self) -> Tensor:
        return to_device(self.stats.status.device, np.hypot(self.state.error, self.state.inherited))

    def section(self) -> dict[str, Any]:
        rows = self.state._replace(count=self.state.count.astype(int))._asdict()
        return {name: torch.from_numpy(row.copy()) for name, row in rows.items()}

    def restore(self, section: Mapping[str, Any]) -> None:
        for name, value in section.items():
            getattr(self.state, name)[:] = value.numpy(force=True)

    def tighten(self, tolerance: Tensor | None) -> None:
        """Keep the `tolerance` of an earlier driver where that is less, as after a weak kick."""
        if tolerance is not None:
            np.minimum(self.state.tolerance, tolerance.numpy(force=True), out=self.state.tolerance)

    def due(self, interval: KickInterval) -> np.ndarray:
        """The members to step. Those a block of saves ahead wait, so few frames are pending."""
        reach = int(self.saves.searchsorted(self.time, "right")) + self.most_saves
        horizon = min(self.saves[min(reach, len(self.saves)) - 1], interval.stop)
        return np.flatnonzero(self.stats.healthy & (self.state.clock < horizon))

    def give_up(
        self, index: Members, stuck: np.ndarray, broken: np.ndarray, clock: np.ndarray
    ) -> None:
        """Fail those `stuck` with a step at the rounding of their clock, or `broken` by NaN."""
        if stuck.any():
            moved = partial(to_device, self.stats.status.device)
            self.stats.fail(index, moved(stuck & broken), Status.NOT_FINITE, time=moved(clock))
            self.stats.fail(index, moved(stuck), Status.STEP_TOO_SMALL, time=moved(clock))
            self.stats.settle()
