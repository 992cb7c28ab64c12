"""The time loop: it has steps taken, applies kicks, and calls the callbacks at save times."""

import bisect
import contextlib
from collections.abc import Sequence

import numpy as np
import torch

from torchpt.core.batch import map_tensors, take
from torchpt.methods.stepper import Outputs
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.control.driver import KickInterval
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.jumps import Jumps
from torchpt.propagation.recording.functions import FunctionRecorder
from torchpt.propagation.recording.recorder import Recorder
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.propagation.setup import KickedSetups

_PENDING_BYTES = 1 << 30  # of the states that wait for all members to reach their save time


class TimeLoop:
    """Takes `run` to its end. If `strict`, the first member that fails raises an error."""

    def __init__(self, run: Run, callbacks: Sequence[Callback], strict: bool) -> None:
        self.run, self.callbacks, self._strict = run, callbacks, strict
        self._saves = run.times.numpy()
        self._jumps = Jumps.of(run.job.problem, run.times, run.job.history, run.job.batch)
        times = {kick.time for kick in run.setup.stepper.system.kicks} | self._jumps.steps.keys()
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
            floor = np.zeros(1) if run.method.step else run.method._rounding(run.job.problem)
            recorder = Recorder(run.records, run.stats, self._saves, run.setup.frame_bytes(), floor)
            # The processes of a group may have different callbacks, but not different steps.
            anywhere = run._space.across.any
            read = anywhere(any(callback._reads_states for callback in callbacks))
            self._each_save = anywhere(any(callback._each_save for callback in callbacks))
            self._setups = KickedSetups(run.setup)
            self._functions = FunctionRecorder(run.setup, run.records, self._saves)
            recorder.shown = read or bool(run.setup.observer.functions)
            if recorder.shown and not run.records.keep_states:
                run.control.hold_at_most(_PENDING_BYTES)
            if not run.records.filled.any():
                self._arrive(recorder, run.time)
            self._show(recorder.shown, stepped=False)
            while run.stats.healthy.any() and run.control.time < self._saves[-1]:
                self._run_interval(recorder)
            result = outcome[0] = run._result()
            if tape is not None:
                tape.filled = run.records.filled
        return result

    def _run_interval(self, recorder: Recorder) -> None:
        """Propagate every member to the next kick, or to the end of the run."""
        run, control, now = self.run, self.run.control, self.run.control.time
        passed = bisect.bisect_right(self._kicks, now)
        start = self._kicks[passed - 1] if passed else self._saves[0].item()
        kick = self._kicks[passed] if passed < len(self._kicks) else None
        setup, stop = self._setups.since(start), self._saves[-1].item() if kick is None else kick
        saves = len(self._saves) if kick is None else int(self._saves.searchsorted(kick))
        interval = KickInterval(start, stop, setup.stepper, saves)
        while run.stats.healthy.any() and control.time < stop:
            for accepted, outputs, errors in control.advance(interval):
                if accepted.saves.count.any():
                    recorder.record(setup, accepted.saves, outputs, errors, accepted.discarded)
                if run.tape is not None:
                    run.tape.stepped(start, accepted)
            if run.tape is not None:
                run.tape.mark(control.points["point"])
            if kick is not None and control.time >= kick and run.stats.healthy.any():
                self._arrive(recorder, kick)
            self._show(recorder.shown, stepped=True)

    def _arrive(self, recorder: Recorder, time: float) -> None:
        """Apply the kicks at `time`, where all members are, and record it if it is a save time."""
        run, control, setup = self.run, self.run.control, self._setups.since(time)
        points = {k: self._jumps.up_to(setup.stepper, x, time) for k, x in control.points.items()}
        control.points = {name: setup.kicked(x, time) for name, x in points.items()}
        index = int(self._saves.searchsorted(time))
        saving = self._saves[index] == time
        if saving:
            alive = np.flatnonzero(run.stats.healthy)
            for part in control.pieces(setup.stepper, len(alive), 1, 1):
                members, rows = control.index(alive[part])
                state = take(control.points["point"].state, rows)
                outputs = Outputs.of(map_tensors(torch.clone, state) if recorder.shown else state)
                known = take((control.errors(), control.discarded()), rows)
                known = map_tensors(lambda x: x[None], known)
                recorder.record(setup, Passed.one(members, index), outputs, *known)
        points = control.points
        control.points = {k: self._jumps.beyond(setup.stepper, x, time) for k, x in points.items()}
        if run.tape is not None:
            run.tape.arrived(time, index if saving else None)

    def _show(self, states: bool, stepped: bool) -> None:
        """Pass on the save times that every healthy member has reached, each with an `on_step`."""
        run, callbacks = self.run, self.callbacks
        healthy, filled = run.stats.healthy, run.records.filled
        failing = self._strict and not healthy.all()
        waited_for = filled if failing else filled[healthy]
        ready = waited_for.min() if len(waited_for) else filled.max()
        self._functions.record(run.saved, ready)
        each = self._each_save
        while run.saved < ready:
            first, frame = run.saved, run._frame(run.saved, states) if each else None
            run.saved = first + 1 if each else int(ready)
            run.time = self._saves[run.saved - 1].item()
            run.records.release(run.saved)
            for callback in callbacks:
                callback._on_saves(run, first)
            run.stats.recent_residual.zero_()
            if frame is not None:
                for callback in callbacks:
                    callback.on_save(run, frame)
                for callback in callbacks if frame.index else ():
                    callback.on_step(run)
                stepped = False
        if failing:
            run._raise_failure()
        if stepped or run.time < run.control.time:
            run.time = run.control.time
            for callback in callbacks:
                callback.on_step(run)
