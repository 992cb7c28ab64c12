"""The time loop: it has steps taken, applies kicks, and calls the callbacks at save times."""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import describe_member, map_tensors, per_member, take
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import Factors, State
from torchpt.methods.block import to_device
from torchpt.methods.stepper import Outputs
from torchpt.propagation import kicks
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.control.driver import KickInterval
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.recording.labelled import AxisNames
from torchpt.propagation.recording.recorder import Recorder
from torchpt.propagation.recording.records import Place
from torchpt.propagation.result import Frame, Result
from torchpt.propagation.run import Run

_PENDING_BYTES = 1 << 30  # of the states that wait for all members to reach their save time


class TimeLoop:
    """Takes `run` to its end. If `strict`, the first member that fails raises an error."""

    def __init__(self, run: Run, callbacks: Sequence[Callback], strict: bool) -> None:
        self.run, self.callbacks, self._strict = run, callbacks, strict
        self._saves = run.times.numpy()
        times = {kick.time for kick in run.setup.stepper.system.kicks}
        self._kicks = sorted(time for time in times if self._saves[0] < time <= self._saves[-1])

    @torch.no_grad()
    def execute(self, tape: Tape | None = None) -> Result:
        """Run to the end with no graph. A `tape` notes what a gradient needs."""
        run, callbacks = self.run, self.callbacks
        run.tape = tape
        outcome: list[Result | None] = [None]
        with contextlib.ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(run)
                stack.callback(lambda c=callback: c.on_end(run, outcome[0]))  # type: ignore[misc]
            recorder = Recorder(run.records, run.stats, self._saves, run.setup.frame_bytes())
            read = any(callback._reads_states for callback in callbacks)
            recorder.shown = read or bool(run.setup.observer.functions)
            if recorder.shown and not run.records.keep_states:
                run.control.hold_at_most(_PENDING_BYTES)
            if not run.records.filled.any():
                self._arrive(recorder, run.time)
            self._show(recorder.shown, stepped=False)
            while run.stats.healthy.any() and run.control.time < self._saves[-1]:
                self._run_interval(recorder)
            result = outcome[0] = self._result()
            if tape is not None:
                tape.filled = run.records.filled
        return result

    def _run_interval(self, recorder: Recorder) -> None:
        """Propagate every member to the next kick, or to the end of the run."""
        run = self.run
        control, now = run.control, run.control.time
        start = max((time for time in self._kicks if time <= now), default=self._saves[0].item())
        kick = min((time for time in self._kicks if time > now), default=None)
        setup, stop = run.setup.since(start), self._saves[-1].item() if kick is None else kick
        saves = len(self._saves) if kick is None else int(self._saves.searchsorted(kick))
        interval = KickInterval(start, stop, setup.stepper, saves)
        while run.stats.healthy.any() and control.time < stop:
            for accepted, outputs, errors in control.advance(interval):
                if accepted.passed.any():
                    where = accepted.members, accepted.first, accepted.passed
                    recorder.record(setup, *where, outputs, errors)
                if run.tape is not None:
                    run.tape.stepped(start, accepted)
            if run.tape is not None:
                run.tape.mark(control.points["point"])
            if kick is not None and control.time >= kick and run.stats.healthy.any():
                self._arrive(recorder, kick)
            self._show(recorder.shown, stepped=True)

    def _arrive(self, recorder: Recorder, time: float) -> None:
        """Apply the kicks at `time`, where all members are, and record it if it is a save time."""
        run = self.run
        control, setup = run.control, run.setup.since(time)
        control.points = {name: setup.kicked(x, time) for name, x in control.points.items()}
        index = int(self._saves.searchsorted(time))
        saving = self._saves[index] == time
        if saving:
            alive = np.flatnonzero(run.stats.healthy)
            for part in control.pieces(setup.stepper, len(alive), 1, 1):
                members, rows = control.index(alive[part])
                state, errors = take((control.points["point"].state, control.errors()), rows)
                outputs = Outputs.of(map_tensors(torch.clone, state) if recorder.shown else state)
                errors = None if errors is None else errors[None]
                recorder.record(setup, members, np.array([index]), np.array([1]), outputs, errors)
        if run.tape is not None:
            run.tape.arrived(time, index if saving else None)

    def _show(self, states: bool, stepped: bool) -> None:
        """Pass on the save times that every healthy member has reached, each with an `on_step`."""
        run, callbacks = self.run, self.callbacks
        healthy, filled = run.stats.healthy, run.records.filled
        failing = self._strict and not healthy.all()
        waited_for = filled if failing else filled[healthy]
        ready = waited_for.min() if len(waited_for) else filled.max()
        if not (callbacks or states):
            run.saved = int(ready)
        while run.saved < ready:
            frame = self._frame(run.saved, states)
            run.time, run.saved = frame.time, run.saved + 1
            run.records.release(run.saved)
            run.stats.recent_residual.zero_()
            for callback in callbacks:
                callback.on_save(run, frame)
            for callback in callbacks if frame.index else ():
                callback.on_step(run)
            stepped = False
        if failing:
            self._raise_failure()
        if stepped or run.time < run.control.time:
            run.time = run.control.time
            for callback in callbacks:
                callback.on_step(run)

    def _frame(self, index: int, states: bool) -> Frame:
        """The run at save time number `index`. The user's own observables are measured here."""
        run = self.run
        records, device, time = run.records, run.stats.status.device, self._saves[index].item()
        ok, functions = records.filled > index, run.setup.observer.functions
        space = run.setup.stepper.system.space
        unread = {k: x.new_full((), torch.nan).expand_as(x) for k, x in records.latest.items()}
        for name in ("phi", "sigma"):
            unread[name] = unread[name][:, :1].expand(-1, space.whole.stored, -1, -1)
        factors = records.state_at(index) if states else Factors(**unread)
        if functions:
            members, rows = run.control.index(np.flatnonzero(ok))
            setup, own = take((run.setup, factors), rows)
            t = to_device(device, np.array([[time]]))
            place = Place(members, np.array([index]), np.array([1]), device)
            records.write(place, "observables", setup.observe(Outputs.of(own), t, functions))
        now = map_tensors(lambda x: records.unflatten(x[:, index]), self._series())
        stats = run.stats.stats | {"residual": run.stats.recent_residual}
        state = self._public(space.unfold(factors) if states else factors, run.times[index])
        measured = now["observables"], now["invariants"], now["estimate"].get("error")
        stats = map_tensors(lambda x: records.unflatten(x.clone()), stats)
        return Frame(index, time, state, *measured, stats, records.unflatten(to_device(device, ok)))

    def _series(self) -> dict[str, dict[str, Tensor]]:
        """The series but for the states, with the observables in the order that they were given."""
        run = self.run
        series, names = run.records.series, run.setup.observer.probes
        observables = {x: series["observables"][x] for x in names if x in series["observables"]}
        return series | {"observables": observables, "states": {}}

    def _public(self, factors: Factors, times: Tensor) -> State:
        run = self.run
        state = factors.state((*run.batch_shape, *times.shape), run.records.blocks)
        system, batch = run.setup.stepper.system, run.batch_shape
        state._history = kicks.history_at(system, times, run.job.history, batch)
        return state

    def _raise_failure(self) -> None:
        run = self.run
        failed = np.flatnonzero(~run.stats.healthy).tolist()
        others = f" {len(failed) - 1} more failed." if len(failed) > 1 else ""
        advice = ' Pass on_failure="continue" to let the rest finish.' if run.batch_shape else ""
        name = describe_member(failed[0], run.batch_shape, run.parameters)
        raise ConvergenceError(run.stats.cause(failed[0]) + others + advice, failed[0], name)

    def _result(self) -> Result:
        run = self.run
        stats, batch, records = run.stats, run.batch_shape, run.records
        failures = {}
        for member in np.flatnonzero(~stats.healthy).tolist():
            cause = f"{describe_member(member, batch, run.parameters)}: {stats.cause(member)}"
            failures[tuple(map(int, np.unravel_index(member, batch)))] = cause
        whole, states = map_tensors(records.unflatten, self._series()), records.series["states"]
        failed, unfold = stats.status != 0, run.setup.stepper.system.space.unfold
        final = {
            k: x.masked_fill(per_member(failed, x), torch.nan) for k, x in records.latest.items()
        }
        return Result(
            times=run.times,
            observables=whole["observables"],
            invariants=whole["invariants"],
            final=self._public(unfold(Factors(**final)), run.times[-1]),
            states=self._public(unfold(Factors(**states)), run.times) if states else None,
            error_estimate=whole["estimate"].get("error"),
            status=stats.status.reshape(batch),
            failures=failures,
            stats={name: value.reshape(batch) for name, value in stats.stats.items()},
            method=run.method,
            parameters=run.parameters,
            _names=AxisNames.of(run.setup.stepper.system.space, run.setup.observer.probes),
        )
