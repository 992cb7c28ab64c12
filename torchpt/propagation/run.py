"""The time loop: it has steps taken, applies kicks, and calls the callbacks at save times."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.invariants import BALANCE, STRUCTURE, TRACES
from torchpt.core.batch import describe_member, map_tensors, per_member, take
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import Factors, History, State
from torchpt.methods.block import to_device
from torchpt.methods.method import Method
from torchpt.methods.stepper import Outputs
from torchpt.propagation import kicks
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.control.fixed import Controller, KickInterval
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.recording.recorder import Recorder
from torchpt.propagation.recording.records import Place, Records
from torchpt.propagation.recording.stats import MemberStats
from torchpt.propagation.result import Frame, Result
from torchpt.propagation.setup import RunSetup

Prepare = Callable[[Factors | None, MemberStats, Mapping[str, Tensor]], tuple[RunSetup, Controller]]
"""Makes the set-up and the controller, for other initial factors and a stepper's stored section."""

_PENDING_BYTES = 1 << 30  # of the states that wait for all members to reach their save time


class Run:
    """A propagation in progress, as callbacks see it.

    Attributes:
        times: The save times, float64 `(time,)` on the CPU.
        batch_shape: The shape of the batch.
        parameters: The swept parameters, each broadcastable to the batch.
        method: The method that is running.
        conserved: The invariants that should hold. An absorber takes the traces off this list.
        time: The time that every healthy member has reached, as far as callbacks have been told.
        saved: How many save times have been passed.
    """

    def __init__(
        self,
        prepare: Prepare,
        method: Method,
        chosen: bool,
        times: Tensor,
        batch_shape: tuple[int, ...],
        parameters: dict[str, Tensor],
        stats: MemberStats,
        keep_states: bool,
        strict: bool,
        history: History,
    ) -> None:
        self.prepare, self.method, self.chosen, self.stats = prepare, method, chosen, stats
        self.times, self.batch_shape, self.parameters = times, batch_shape, parameters
        self.setup, self.control = prepare(None, stats, {})
        system, self._saves = self.setup.stepper.system, times.numpy()
        self.conserved = STRUCTURE + (TRACES if system.hermitian else ())
        self.conserved += (BALANCE,) * (system.nuclei is not None)
        self.time, self.saved = float(self._saves[0]), 0
        self.records = Records(batch_shape, system.space.blocks, len(times), keep_states)
        self.tape: Tape | None = None
        self._strict, self._history = strict, history
        self._kicks = sorted(
            {x.time for x in system.kicks if self.time < x.time <= self._saves[-1]}
        )

    def execute(self, callbacks: Sequence[Callback]) -> Result:
        outcome: list[Result | None] = [None]
        with contextlib.ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(self)
                stack.callback(lambda c=callback: c.on_end(self, outcome[0]))  # type: ignore[misc]
            recorder = Recorder(self.records, self.stats, self._saves, self.setup.frame_bytes())
            recorder.shown = bool(self.setup.observer.functions) or any(
                callback._reads_states for callback in callbacks
            )
            if recorder.shown and not self.records.keep_states:
                self.control.hold_at_most(_PENDING_BYTES)
            if not self.records.filled.any():
                self._arrive(recorder, self.time)
            self._show(callbacks, recorder.shown, stepped=False)
            while self.stats.healthy.any() and self.control.time < self._saves[-1]:
                self._run_interval(recorder, callbacks)
            result = outcome[0] = self._result()
        return result

    def _run_interval(self, recorder: Recorder, callbacks: Sequence[Callback]) -> None:
        """Propagate every member to the next kick, or to the end of the run."""
        control, now = self.control, self.control.time
        start = max((time for time in self._kicks if time <= now), default=self._saves[0].item())
        kick = min((time for time in self._kicks if time > now), default=None)
        setup, stop = self.setup.since(start), self._saves[-1].item() if kick is None else kick
        saves = len(self._saves) if kick is None else int(self._saves.searchsorted(kick))
        interval = KickInterval(start, stop, setup.stepper, saves)
        while self.stats.healthy.any() and control.time < stop:
            for accepted, outputs, errors in control.advance(interval):
                if accepted.passed.any():
                    recorder.record(
                        setup, accepted.members, accepted.first, accepted.passed, outputs, errors
                    )
                if self.tape is not None:
                    self.tape.stepped(start, accepted)
            if self.tape is not None:
                self.tape.mark(control.points["point"])
            if kick is not None and control.time >= kick and self.stats.healthy.any():
                self._arrive(recorder, kick)
            self._show(callbacks, recorder.shown, stepped=True)

    def _arrive(self, recorder: Recorder, time: float) -> None:
        """Apply the kicks at `time`, where all members are, and record it if it is a save time."""
        control, setup = self.control, self.setup.since(time)
        control.points = {name: setup.kicked(x, time) for name, x in control.points.items()}
        index = int(self._saves.searchsorted(time))
        saving = self._saves[index] == time
        if saving:
            alive = np.flatnonzero(self.stats.healthy)
            for part in control.pieces(setup.stepper, len(alive), 1, 1):
                members, rows = control.index(alive[part])
                state, errors = take((control.points["point"].state, control.errors()), rows)
                outputs = Outputs.of(map_tensors(torch.clone, state) if recorder.shown else state)
                errors = None if errors is None else errors[None]
                recorder.record(setup, members, np.array([index]), np.array([1]), outputs, errors)
        if self.tape is not None:
            self.tape.arrived(time, index if saving else None)

    def _show(self, callbacks: Sequence[Callback], states: bool, stepped: bool) -> None:
        """Pass on the save times that every healthy member has reached, each with an `on_step`."""
        healthy, filled = self.stats.healthy, self.records.filled
        failing = self._strict and not healthy.all()
        ready = (
            filled.min() if failing else filled[healthy].min() if healthy.any() else filled.max()
        )
        if not (callbacks or states):
            self.saved = int(ready)
        while self.saved < ready:
            frame = self._frame(self.saved, states)
            self.time, self.saved = frame.time, self.saved + 1
            self.records.release(self.saved)
            self.stats.recent_residual.zero_()
            for callback in callbacks:
                callback.on_save(self, frame)
            for callback in callbacks if frame.index else ():
                callback.on_step(self)
            stepped = False
        if failing:
            self._raise_failure()
        if stepped or self.time < self.control.time:
            self.time = self.control.time
            for callback in callbacks:
                callback.on_step(self)

    def _frame(self, index: int, states: bool) -> Frame:
        """The run at save time number `index`. The user's own observables are measured here."""
        records, device, time = self.records, self.stats.status.device, self._saves[index].item()
        ok, functions = records.filled > index, self.setup.observer.functions
        space = self.setup.stepper.system.space
        unread = {k: x.new_full((), torch.nan).expand_as(x) for k, x in records.latest.items()}
        for name in ("phi", "sigma"):
            unread[name] = unread[name][:, :1].expand(-1, space.whole.stored, -1, -1)
        factors = records.state_at(index) if states else Factors(**unread)
        if functions:
            members, rows = self.control.index(np.flatnonzero(ok))
            setup, own = take((self.setup, factors), rows)
            values = setup.observe(
                Outputs.of(own), to_device(device, np.array([[time]])), functions
            )
            records.write(
                Place(members, np.array([index]), np.array([1]), device), "observables", values
            )
        now = map_tensors(lambda x: records.unflatten(x[:, index]), self._series())
        stats = self.stats.stats | {"residual": self.stats.recent_residual}
        return Frame(
            index,
            time,
            self._public(space.unfold(factors) if states else factors, self.times[index]),
            now["observables"],
            now["invariants"],
            now["estimate"].get("error"),
            map_tensors(lambda x: records.unflatten(x.clone()), stats),
            records.unflatten(to_device(device, ok)),
        )

    def _series(self) -> dict[str, dict[str, Tensor]]:
        """The series but for the states, with the observables in the order that they were given."""
        series, names = self.records.series, self.setup.observer.probes
        observables = {x: series["observables"][x] for x in names if x in series["observables"]}
        return series | {"observables": observables, "states": {}}

    def _public(self, factors: Factors, times: Tensor) -> State:
        state = factors.state((*self.batch_shape, *times.shape), self.records.blocks)
        system, batch = self.setup.stepper.system, self.batch_shape
        state._history = kicks.history_at(system, times, self._history, batch)
        return state

    def _raise_failure(self) -> None:
        failed = np.flatnonzero(~self.stats.healthy).tolist()
        others = f" {len(failed) - 1} more failed." if len(failed) > 1 else ""
        advice = ' Pass on_failure="continue" to let the rest finish.' if self.batch_shape else ""
        name = describe_member(failed[0], self.batch_shape, self.parameters)
        raise ConvergenceError(self.stats.cause(failed[0]) + others + advice, failed[0], name)

    def _result(self) -> Result:
        stats, batch, records = self.stats, self.batch_shape, self.records
        failures = {
            tuple(map(int, np.unravel_index(member, batch))): (
                f"{describe_member(member, batch, self.parameters)}: {stats.cause(member)}"
            )
            for member in np.flatnonzero(~stats.healthy).tolist()
        }
        whole, states = map_tensors(records.unflatten, self._series()), records.series["states"]
        failed, unfold = stats.status != 0, self.setup.stepper.system.space.unfold
        final = {
            k: x.masked_fill(per_member(failed, x), torch.nan) for k, x in records.latest.items()
        }
        return Result(
            times=self.times,
            observables=whole["observables"],
            invariants=whole["invariants"],
            final=self._public(unfold(Factors(**final)), self.times[-1]),
            states=self._public(unfold(Factors(**states)), self.times) if states else None,
            error_estimate=whole["estimate"].get("error"),
            status=stats.status.reshape(batch),
            failures=failures,
            stats={name: value.reshape(batch) for name, value in stats.stats.items()},
            method=self.method,
            parameters=self.parameters,
        )
