"""The one time loop."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.invariants import STRUCTURE, TRACES, of_occupations, of_orbitals
from torchpt.core.batch import describe_member, map_tensors, take
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import Factors, History
from torchpt.methods.method import Method, StepState
from torchpt.propagation import kicks
from torchpt.propagation.adaptive import AdaptiveSteps
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.control import Controller, FixedSteps
from torchpt.propagation.records import Records
from torchpt.propagation.result import Frame, Result
from torchpt.propagation.setup import RunSetup
from torchpt.propagation.stats import MemberStats, Status
from torchpt.propagation.tape import Tape

_LOST_ORTHONORMALITY = 0.1


class Run:
    """A propagation in progress, as callbacks see it.

    Attributes:
        times: The save times, float64 `(time,)` on the CPU.
        batch_shape: The shape of the batch.
        parameters: The swept parameters, each broadcastable to the batch.
        method: The method that is running.
        conserved: The invariants that should hold. An absorber takes the traces off this list.
        time: The time that every healthy member has reached.
        saved: How many save times have been passed.
    """

    def __init__(
        self,
        setup: RunSetup,
        method: Method,
        times: Tensor,
        batch_shape: tuple[int, ...],
        parameters: dict[str, Tensor],
        keep_states: bool,
        strict: bool,
        history: History,
    ) -> None:
        system, phi = setup.stepper.system, setup.observer.initial.phi
        self.times, self.batch_shape, self.parameters = times, batch_shape, parameters
        self.method, self._history = method, history
        self.conserved = STRUCTURE + (TRACES if system.hermitian else ())
        self.saved = 0
        self._saves: list[float] = times.tolist()
        self.time = first = self._saves[0]
        last = self._saves[-1]
        inner = (kick.time for kick in system.kicks if first < kick.time < last)
        self._stops = sorted({*self._saves, *inner})
        self._reached = 0
        self.setup, self._strict = setup, strict
        self.stats = MemberStats(len(phi), phi.device)
        self.records = Records(batch_shape, system.space.blocks, len(times), keep_states)
        self._sigma: Tensor | None = None
        self._of_sigma: dict[str, Tensor] = {}
        self._tape: Tape | None = None
        self._control: Controller
        if method.tolerance is None:
            assert method.step is not None
            self._control = FixedSteps(setup.start(), self.stats, method.step)
        else:
            limits = method.tolerance, method.max_step, (first, last), system.activity(first, last)
            self._control = AdaptiveSteps(setup.start(), self.stats, *limits)

    def _execute(self, callbacks: Sequence[Callback]) -> Result:
        outcome: list[Result | None] = [None]
        with contextlib.ExitStack() as stack:
            for callback in callbacks:
                callback.on_start(self)
                stack.callback(lambda c=callback: c.on_end(self, outcome[0]))  # type: ignore[misc]
            if self._reached == 0:
                self._arrive(callbacks)
            while self._reached < len(self._stops) and not self._all_failed:
                self._cross_leg(callbacks)
            result = outcome[0] = self._result()
        return result

    @property
    def _all_failed(self) -> bool:
        return self.stats.alive is not None and len(self.stats.alive) == 0

    def _cross_leg(self, callbacks: Sequence[Callback]) -> None:
        control, (start, stop) = self._control, self._stops[self._reached - 1 : self._reached + 1]
        control.begin(self.setup.stepper_from(start), start, stop)
        done = False
        while not (done or self._all_failed):
            stride, done = control.advance()
            self.time = control.time
            self._raise_if_failed()
            if self._tape is not None:
                self._tape.stepped(start, stride, control.point)
            if done:
                self._arrive(callbacks)
            for callback in callbacks:
                callback.on_step(self)

    def _arrive(self, callbacks: Sequence[Callback]) -> None:
        """Do what is due at the next stop: kicks, then a save."""
        control, setup = self._control, self.setup
        self.time = self._stops[self._reached]
        for name, point in control.points().items():
            setattr(control, name, setup.kicked(point, self.time))
        saving = self.time == self._saves[self.saved]
        if saving:
            self._save()
        if self._tape is not None:
            self._tape.arrived(self.time, saving, self.stats.alive)
        self._reached += 1
        if saving:
            self.saved += 1
            frame = self._frame() if callbacks else None
            self.stats.recent_residual.zero_()
            for callback in callbacks:
                assert frame is not None
                callback.on_save(self, frame)

    def _save(self) -> None:
        ledger, setup, control = self.stats, self.setup, self._control
        state = setup.state(control.point)
        if self._sigma is None or not torch.equal(self._sigma, state.sigma):
            self._sigma = state.sigma  # in the Schroedinger gauge it never changes
            self._of_sigma = of_occupations(state.sigma, setup.stepper.system.space.weight)
        kept = of_orbitals(state.phi) | self._of_sigma
        self._inspect(kept)
        alive = ledger.alive
        observed = {}
        if not self._all_failed:
            observed = take(setup, alive).observe(take(state, alive), self.time)
        estimate = {}
        if control.error is not None:
            # Rounding grows with the number of steps, so a longer-stepped companion misses it.
            most = ledger.stats["evaluations"] * torch.finfo(state.phi.dtype).eps
            rounding = (kept["orthogonality"] / state.phi.shape[1:3].numel() ** 0.5).minimum(most)
            estimate["error"] = control.error.maximum(rounding)
        self.records.write(self.saved, alive, observed, *take((kept, estimate, state), alive))

    def _frame(self) -> Frame:
        ledger = self.stats
        stats = map_tensors(torch.clone, ledger.stats | {"residual": ledger.recent_residual})
        frame = self.records.frame(self.saved - 1, self.time, stats, ledger.status == Status.OK)
        frame.state._history = kicks.history_at(
            self.setup.stepper.system, self.times[frame.index], self._history
        )
        return frame

    def _inspect(self, kept: dict[str, Tensor]) -> None:
        """Fail the members whose state has gone bad."""
        ledger, defect, charge = self.stats, kept["orthogonality"], kept["trace"]
        first = self.records.series["invariants"]
        if first:
            defect, charge = (
                defect - first["orthogonality"][:, 0],
                charge / first["trace"][:, 0] - 1,
            )
            broken = ~(defect + kept["trace2"]).isfinite()
            bad = broken | (defect.fmax(charge) > _LOST_ORTHONORMALITY)
            if bad.any():
                ledger.fail(None, broken, Status.NOT_FINITE, time=self.time)
                ledger.fail(None, bad, Status.UNSTABLE, time=self.time)
        ledger.settle()
        self._raise_if_failed()

    def _raise_if_failed(self) -> None:
        if self._strict and self.stats.alive is not None:
            failed = self.stats.status.nonzero()[:, 0].tolist()
            others = f" {len(failed) - 1} more failed." if len(failed) > 1 else ""
            advice = (
                ' Pass on_failure="continue" to let the rest finish.' if self.batch_shape else ""
            )
            name = describe_member(failed[0], self.batch_shape, self.parameters)
            raise ConvergenceError(self.stats.cause(failed[0]) + others + advice, failed[0], name)

    def _explain(self, member: int) -> str:
        name = describe_member(member, self.batch_shape, self.parameters)
        return f"{name}: {self.stats.cause(member)}"

    def _result(self) -> Result:
        ledger, batch = self.stats, self.batch_shape
        failed = [] if ledger.alive is None else ledger.status.nonzero()[:, 0].tolist()
        failures = {tuple(map(int, np.unravel_index(m, batch))): self._explain(m) for m in failed}
        result = Result(
            times=self.times,
            **self.records.results(ledger.status == Status.OK),
            status=ledger.status.reshape(batch),
            failures=failures,
            stats={name: value.reshape(batch) for name, value in ledger.stats.items()},
            method=self.method,
            parameters=self.parameters,
        )
        system = self.setup.stepper.system
        result.final._history = kicks.history_at(system, self.times[-1], self._history)
        if result.states is not None:
            result.states._history = kicks.history_at(system, self.times, self._history)
        return result

    def _snapshot(self) -> dict[str, Any]:
        """All that changes during the run, as plain dicts of tensors and numbers.

        It is consistent in `on_step` and `on_end`, and shares memory with the run.
        """
        ledger = {name: value for name, value in vars(self.stats).items() if name != "alive"}
        points = {
            name: {"phi": point.state.phi, "sigma": point.state.sigma, "carry": point.carry}
            for name, point in self._control.points().items()
        }
        position = {"time": self.time, "saved": self.saved, "reached": self._reached}
        return position | {
            "points": points,
            "control": self._control.memory(),
            "ledger": ledger,
            "records": self.records.snapshot(self.saved),
        }

    def _restore(self, snapshot: dict[str, Any]) -> None:
        """Continue, from `on_start`, the same problem, whose save times may now go further."""
        snapshot = map_tensors(lambda x: x.to(self.stats.status.device), snapshot)
        self.time, self.saved, self._reached = (snapshot[k] for k in ("time", "saved", "reached"))
        for name, point in snapshot["points"].items():
            state = Factors(point["phi"], point["sigma"])
            setattr(self._control, name, StepState(state, tuple(point["carry"])))
        vars(self._control).update(snapshot["control"])
        vars(self.stats).update(snapshot["ledger"])
        self.stats.settle()
        self.records.restore(snapshot["records"])
