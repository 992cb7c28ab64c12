"""Jumps of the vector potential, which reach whatever reads E as kicks do.

Plane waves read A itself. But ions, and the positions in a tight-binding model, feel -dA/dt, in
which a jump is a delta function that no time step can sample. So the time loop stops at each jump,
and applies it there.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.core.errors import GradientError
from torchpt.core.probes import irregular_times
from torchpt.core.state import History
from torchpt.equilibrium.kick import motion
from torchpt.fields.derivative import Derivative, resolution
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper, StepState

_SAMPLES = 64  # of A, to find its size
_NEGLIGIBLE = 1e-8  # of that size: the error of a limit, or of a plain function's integral
_STATIONARY = 10  # how many times slower rho must move under another A, to be a state of that one

_Given = list[tuple[Tensor, Derivative]]  # The direction and slope of each pulse that is given as A


@dataclass(frozen=True)
class Jumps:
    """The two steps of A, each `(B or 1, axes)`, at each time t at which it jumps in any member.

    The first leads from the limit before t to A(t), and comes before a save at t. The second leads
    from there to the limit after t. So what is saved agrees with A(t), on whichever side that is.
    """

    steps: dict[float, tuple[Tensor, Tensor]]

    @classmethod
    @torch.no_grad()
    def of(
        cls, problem: InitialProblem, saves: Tensor, history: History, batch: tuple[int, ...]
    ) -> Self:
        """Those of a run of `problem` from a state with `history`."""
        system, (start, stop), device = problem.system, problem.span, problem.time.device
        if not system.feels_jumps or (potential := system.vector_potential) is None:
            return cls({})
        given = [(x.direction, x.rate) for x in potential.pulses if isinstance(x.rate, Derivative)]
        slack, zero = resolution(start, stop), torch.zeros_like(potential.offset[:1])
        marks = np.append(saves.numpy(), [kick.time for kick in system.kicks])
        steps = {start: (zero, zero)}
        for time in _times(given, marks, start, stop):
            t = problem.time.new_full((1,), time)
            steps[time] = -_to_limit(given, t, -slack, zero), _to_limit(given, t, slack, zero)
        if history.vector_potential:
            first = _from_history(problem, history, batch)
        else:
            first = _from_state(problem, given, steps[start][0])
        steps[start] = first, steps[start][1]

        samples = irregular_times(start, stop, _SAMPLES, device)
        sizes = [x.envelope(samples).abs().amax(0) for x in potential.pulses]
        size = sum(sizes, potential.offset.norm(dim=1))

        def significant(step: Tensor) -> Tensor:
            return step * (step.norm(dim=1) > _NEGLIGIBLE * size.nan_to_num(0))[:, None]

        steps = {time: (significant(a), significant(b)) for time, (a, b) in steps.items()}
        steps = {time: pair for time, pair in steps.items() if any(x.any() for x in pair)}
        for time in steps if problem.has_graph and system.bloch else ():
            raise GradientError(
                f"The vector potential jumps at t={time:g}, and a tight-binding model has no "
                "gradient through that. Give the jump as a Kick, or the pulse as E(t)."
            )
        return cls(steps)

    def up_to(self, stepper: Stepper, point: StepState, time: float) -> StepState:
        """`point` after the first step at `time`, which precedes any kick there."""
        if time not in self.steps:
            return point
        system = stepper.system.since(math.nextafter(time, -math.inf))
        return _stepped(stepper, point, time, _shifted(system, -self.steps[time][0]), system)

    def beyond(self, stepper: Stepper, point: StepState, time: float) -> StepState:
        """`point` after the second step at `time`."""
        if time not in self.steps:
            return point
        system = stepper.system.since(time)
        return _stepped(stepper, point, time, system, _shifted(system, self.steps[time][1]))


@torch.no_grad()
def with_potential(
    history: History, system: BoundHamiltonian, times: Tensor, batch: tuple[int, ...]
) -> History:
    """`history` with A at `times`, which is one time or the time axis of the saved states."""
    if not system.feels_jumps:
        return history
    t = times.reshape(-1, 1).to(system.epsilon.device)
    if (potential := system.vector_potential) is None:
        return replace(history, vector_potential=(times.new_zeros(()),))
    steps = [x.direction * x.envelope(t)[..., None] for x in potential.pulses]
    steps += [x.boost * (t >= x.time)[..., None] for x in system.kicks if x.boost is not None]
    total = sum(steps[1:], steps[0]).expand(len(t), math.prod(batch), -1).permute(2, 1, 0).cpu()
    shape = (*batch, *times.shape, *[1] * len(system.space.blocks))
    return replace(history, vector_potential=tuple(x.reshape(shape) for x in total))


def _times(given: _Given, marks: np.ndarray, start: float, stop: float) -> Iterator[float]:
    """The edges of all members in the run, each moved onto a mark that it misses by rounding."""
    edges = np.unique([x for _, rate in given for x in rate.edges.flatten().tolist()])
    slack, last = resolution(start, stop), -math.inf
    for edge in edges[(start - slack <= edges) & (edges <= stop + slack)].tolist():
        nearest = marks[np.abs(marks - edge).argmin()].item()
        time = min(max(nearest, start), stop) if abs(nearest - edge) <= slack else edge
        if time > last + slack:
            yield (last := time)


def _to_limit(given: _Given, t: Tensor, side: float, zero: Tensor) -> Tensor:
    """The limit of A from one `side`, less A(t). A function need not exist outside the run."""
    for direction, rate in given:
        with contextlib.suppress(ValueError, ArithmeticError, IndexError):
            step = (rate.limit(t, side) - rate.function(t)).nan_to_num(0.0, 0.0, 0.0)
            zero = zero + direction * step[:, None]
    return zero


def _from_history(problem: InitialProblem, history: History, batch: tuple[int, ...]) -> Tensor:
    """The step at the start, from the A under which the state was saved."""
    potential, blocks = _at_start(problem).vector_potential, problem.system.space.blocks
    assert potential is not None
    had = (x.expand((*batch, *blocks)) for x in history.vector_potential)
    columns = torch.stack([x.reshape(math.prod(batch), -1)[:, 0] for x in had], 1)
    return potential(problem.time) - columns.to(problem.time.device)


def _from_state(problem: InitialProblem, given: _Given, jump: Tensor) -> Tensor:
    """The step at the start, for a state that comes from no run.

    It is the `jump` there, as a kick at the first time counts. But a state that is stationary under
    A(t) was solved for with it and meets no step, and one that is so without the pulses meets all.
    """
    whole = sum((x * rate.function(problem.time)[:, None] for x, rate in given), 0 * jump)
    if not (jump.any() or whole.any()):
        return jump
    steps = torch.stack(torch.broadcast_tensors(jump, 0 * jump, whole))
    systems = (_shifted(_at_start(problem), -step) for step in steps)
    rates = torch.stack([motion(system, problem.span[0], problem.state) for system in systems])
    rates[0] = torch.where(rates[1] > 0, rates[0] / _STATIONARY, math.inf)
    members = torch.arange(rates.shape[1], device=rates.device)
    return steps.expand(-1, len(members), -1)[rates.argmin(0), members]


def _at_start(problem: InitialProblem) -> BoundHamiltonian:
    """H before the kicks at the start."""
    return problem.system.since(math.nextafter(problem.span[0], -math.inf))


def _shifted(system: BoundHamiltonian, step: Tensor) -> BoundHamiltonian:
    potential = system.vector_potential
    assert potential is not None
    return replace(system, vector_potential=replace(potential, offset=potential.offset + step))


def _stepped(
    stepper: Stepper, point: StepState, time: float, *sides: BoundHamiltonian
) -> StepState:
    """`point` once H has turned from one of the two `sides` to the other."""
    (before, after), state = sides, stepper.leave(point.state)
    t = before.epsilon.new_full((1,), time)
    if before.bloch and before.vector_potential and after.vector_potential:
        shift = before.vector_potential(t)
        step = after.vector_potential(t) - shift
        state = state.replace(phi=before.bloch.stepped(state.phi, shift, step))
    for name, variable in before.classical.items():
        state = state.replace(**{name: variable.kicked(before, after, t, state)})
    return stepper.enter(state)
