"""A run in progress: all that the time loop changes, and the frames and the result made from it."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.invariants import conserved
from torchpt.analysis.leakage import LEAKAGE
from torchpt.basis.space import Space
from torchpt.core.batch import describe_member, map_tensors, per_member
from torchpt.core.errors import ConvergenceError
from torchpt.core.state import Factors, State
from torchpt.methods.block import to_device
from torchpt.propagation import jumps, kicks
from torchpt.propagation.control.estimates import displacement
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.job import Job
from torchpt.propagation.presentation import completed
from torchpt.propagation.recording.labelled import AxisNames
from torchpt.propagation.recording.records import Records
from torchpt.propagation.recording.stats import MemberStats
from torchpt.propagation.result import Frame, Result


class Run:
    """A propagation in progress, as callbacks see it.

    Attributes:
        times: The save times, float64 `(time,)` on the CPU.
        batch_shape: The shape of the batch.
        parameters: The swept parameters, each broadcastable to the batch.
        method: The method that is running.
        conserved: The invariants that should hold. Losses take traces off this list.
        time: The time that every healthy member has reached, as far as callbacks have been told.
        saved: How many save times have been passed.
    """

    def __init__(self, job: Job, keep_states: bool) -> None:
        self._prepare(job, keep_states)

    def _prepare(self, job: Job, keep_states: bool) -> None:
        self.job, self.method, self.chosen = job, job.method, job.chosen
        self.times, self.batch_shape, self.parameters = job.times, job.batch, job.labels
        self.stats = MemberStats(math.prod(job.batch), job.problem.time.device)
        if job.problem.system.space.reduced_basis:
            self.stats.stats[LEAKAGE] = torch.zeros_like(self.stats.recent_residual)
        self.setup, self.control = job.start(self.stats)
        self.conserved = conserved(job.problem.system, job.problem.state.sigma)
        self.time, self.saved = job.times[0].item(), 0
        self.records = Records(job.batch, len(job.times), keep_states)
        self.tape: Tape | None = None

    @property
    def _space(self) -> Space:
        return self.setup.stepper.system.space

    def _frame(self, index: int, states: bool) -> Frame:
        """The run at save time number `index`."""
        records, device, time = self.records, self.stats.status.device, self.times[index].item()
        ok, space = records.filled > index, self._space
        unread = {k: x.new_full((), torch.nan).expand_as(x) for k, x in records.latest.items()}
        for name in ("phi", "sigma"):
            unread[name] = unread[name][:, :1].expand(-1, space.whole.stored, -1, -1)
        factors = Factors(**unread)
        if states:
            factors = map_tensors(lambda x: x[0], records.states_between(index, index + 1))
        now = map_tensors(lambda x: records.unflatten(x[:, index]), self._series())
        stats = self.stats.stats | {"residual": self.stats.recent_residual}
        state = self._public(factors, self.times[index], states)
        measured = now["observables"], now["invariants"], now["estimate"].get("error")
        stats = map_tensors(lambda x: records.unflatten(x.clone()), stats)
        return Frame(index, time, state, *measured, stats, records.unflatten(to_device(device, ok)))

    @torch.no_grad()
    def _moved(self) -> Tensor:
        """How far each member's latest rho is from its first, relatively, `(B,)`."""
        space, initial = self._space, self.setup.observer.initial
        moved = displacement(space, initial, Factors(**self.records.latest))
        return moved / space.norm(initial.sigma)

    def _series(self) -> dict[str, dict[str, Tensor]]:
        """The series but for the states, with the observables in the order that they were given."""
        series, names = self.records.series, self.setup.observer.probes
        observables = {x: series["observables"][x] for x in names if x in series["observables"]}
        return series | {"observables": observables, "states": {}}

    def _public(self, factors: Factors, times: Tensor, read: bool = True) -> State:
        system, batch = self.setup.stepper.system, self.batch_shape
        factors = completed(factors) if system.jumps and read else factors
        state = (system.space if read else system.space.whole).state(
            factors, (*batch, *times.shape)
        )
        history = kicks.history_at(system, times, self.job.history, batch)
        state._history = jumps.with_potential(history, system, times, batch)
        return state

    def _raise_failure(self) -> None:
        failed = np.flatnonzero(~self.stats.healthy).tolist()
        others = f" {len(failed) - 1} more failed." if len(failed) > 1 else ""
        advice = ' Pass on_failure="continue" to let the rest finish.' if self.batch_shape else ""
        name = describe_member(failed[0], self.batch_shape, self.parameters)
        raise ConvergenceError(self.stats.cause(failed[0]) + others + advice, failed[0], name)

    def _result(self) -> Result:
        stats, batch, records = self.stats, self.batch_shape, self.records
        failures = {}
        for member in np.flatnonzero(~stats.healthy).tolist():
            cause = f"{describe_member(member, batch, self.parameters)}: {stats.cause(member)}"
            failures[tuple(map(int, np.unravel_index(member, batch)))] = cause
        whole, states = map_tensors(records.unflatten, self._series()), records.series["states"]
        failed = stats.status != 0
        final = map_tensors(lambda x: x.masked_fill(per_member(failed, x), np.nan), records.latest)
        return Result(
            times=self.times,
            observables=whole["observables"],
            invariants=whole["invariants"],
            final=self._public(Factors(**final), self.times[-1]),
            states=self._public(Factors(**states), self.times) if states else None,
            error_estimate=whole["estimate"].get("error"),
            status=stats.status.reshape(batch),
            failures=failures,
            stats={name: value.reshape(batch) for name, value in stats.stats.items()},
            method=self.method,
            parameters=self.parameters,
            _names=AxisNames.of(self._space, self.setup.observer.probes),
        )
