"""Reverse-mode gradients of a whole run, by replaying it one segment at a time, last to first."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpt.analysis.invariants import invariants
from torchpt.core.batch import map_tensors, put, take, tensors, with_tensors
from torchpt.core.state import State
from torchpt.methods.method import StepState, advance
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.propagation.setup import RunSetup
from torchpt.propagation.tape import Segment, Steps, Stop, Tape
from torchpt.solvers.adjoint import refuse_second_order

Outputs = dict[tuple[str, str], Tensor]


def execute_with_gradient(run: Run, callbacks: Sequence[Callback]) -> Result:
    """Run without a graph, and make the whole run one node in the caller's graph."""
    results: list[Result] = []
    values = _Propagation.apply(run, callbacks, results, *tensors(run.setup))
    result = results[0]
    outputs = dict(zip(_outputs(result), values, strict=True))

    def group(name: str) -> dict[str, Tensor]:
        return {key: value for (kind, key), value in outputs.items() if kind == name}

    def attached(state: State, name: str) -> State:
        state = copy.copy(state)
        vars(state).update(group(name))
        return state

    return replace(
        result,
        observables=group("observables"),
        invariants=group("invariants"),
        final=attached(result.final, "final"),
        states=result.states and attached(result.states, "states"),
    )


def _outputs(result: Result) -> Outputs:
    groups = {"observables": result.observables, "invariants": result.invariants}
    for kind, state in (("final", result.final), ("states", result.states)):
        groups[kind] = {"phi": state.phi, "sigma": state.sigma} if state else {}
    return {(kind, key): value for kind, group in groups.items() for key, value in group.items()}


class _Propagation(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, run: Run, callbacks: Sequence[Callback], results: list[Result], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.tape = run._tape = Tape()
        results.append(run._execute(callbacks))
        outputs = _outputs(results[0])
        ctx.setup, ctx.keys, ctx.times = run.setup, list(outputs), len(run.times)
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.clone() for value in outputs.values())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_order()
        needed = ctx.needs_input_grad[3:]
        inputs = [
            x.detach().requires_grad_(need)
            for x, need in zip(ctx.saved_tensors, needed, strict=True)
        ]
        given = {key: c for key, c in zip(ctx.keys, cotangents, strict=True) if c is not None}
        replay = _Replay(with_tensors(ctx.setup, inputs), ctx.tape, given, ctx.times)
        found = iter(replay.gradients([x for x in inputs if x.requires_grad]))
        return (None, None, None, *(next(found) if need else None for need in needed))


class _Replay:
    """Repeats the steps that were kept. A member is left out after its last healthy save."""

    def __init__(self, setup: RunSetup, tape: Tape, cotangents: Outputs, times: int) -> None:
        self.tape, self.times, self.members = tape, times, len(setup.observer.initial.phi)
        self.cotangents = {key: self._flat(*key, value) for key, value in cotangents.items()}
        self.kinds = {kind for kind, _ in cotangents}
        probes = setup.observer.probes
        wanted = {k: probe for k, probe in probes.items() if ("observables", k) in cotangents}
        self.setup = replace(setup, observer=replace(setup.observer, probes=wanted))
        self.seeds: list[tuple[Tensor, Tensor]] = []

    def _flat(self, kind: str, name: str, cotangent: Tensor) -> Tensor:
        """The cotangent as `(B, time, -1)`, in the engine's layout."""
        if kind in ("final", "states") and name == "phi":
            cotangent = cotangent.mT
        return cotangent.reshape(self.members, 1 if kind == "final" else self.times, -1)

    def gradients(self, leaves: list[Tensor]) -> list[Tensor]:
        totals = [torch.zeros_like(leaf) for leaf in leaves]
        carried: Sequence[Tensor | None] = ()
        for segment in reversed(self.tape.segments):
            with torch.enable_grad():
                start, end = self._segment(segment)
            pairs = [*self.seeds, *zip(_moving(end), carried, strict=False)]
            live = [(value, c) for value, c in pairs if c is not None and value.requires_grad]
            if not live:
                continue
            values, cotangents = zip(*live, strict=True)
            found = torch.autograd.grad(values, [*leaves, *start], cotangents, allow_unused=True)
            for total, part in zip(totals, found, strict=False):
                if part is not None:
                    total += part
            carried = found[len(leaves) :]
        return totals

    def _segment(self, segment: Segment) -> tuple[list[Tensor], StepState]:
        """Replay with a graph. Return the leaves that stand for its first state, and its end."""
        self.seeds = []
        point, start = self.setup.start() if segment.point is None else segment.point, []
        if segment.point is not None:
            point = map_tensors(lambda x: x.detach().requires_grad_(x.is_complex()), point)
            start = _moving(point)
        for event in segment.events:
            if event.save >= len(self.tape.alive):
                break
            members = self.tape.alive[event.save]
            if isinstance(event, Steps):
                point = self._steps(event, members, point)
            elif members is None or len(members):
                point = put(point, members, self._stop(event, members, take(point, members)))
        return start, point

    def _steps(self, event: Steps, alive: Tensor | None, point: StepState) -> StepState:
        stride = event.stride
        members, (t, h, accuracy) = stride.members, (stride.t, stride.h, stride.accuracy)
        if alive is not None:
            moved = torch.arange(self.members, device=alive.device) if members is None else members
            kept = torch.isin(moved, alive).nonzero()[:, 0]
            members, (t, h, accuracy) = moved[kept], take((t, h, accuracy), kept)
        if members is not None and not len(members):
            return point
        stepper, part = take((self.setup.stepper_from(event.leg), point), members)
        stepper = stepper.sized(h)
        for index in range(stride.first, stride.first + stride.count):
            part, _ = advance(stepper, t + index * h, part, accuracy)
        return put(point, members, part)

    def _stop(self, event: Stop, members: Tensor | None, point: StepState) -> StepState:
        setup = take(self.setup, members)
        point = setup.kicked(point, event.time)
        kinds = self.kinds - (set() if event.save == self.times - 1 else {"final"})
        if not (event.saves and kinds):
            return point
        state = setup.state(point)
        groups = {"final": vars(state), "states": vars(state)}
        if "observables" in kinds:
            groups["observables"] = setup.observe(state, event.time)
        if "invariants" in kinds:
            groups["invariants"] = invariants(state, setup.stepper.system.space.weight)
        for (kind, name), series in self.cotangents.items():
            if kind in kinds:
                value = groups[kind][name]
                cotangent = take(series[:, 0 if kind == "final" else event.save], members)
                self.seeds.append((value, cotangent.reshape(value.shape)))
        return point


def _moving(point: StepState) -> list[Tensor]:
    """The state and any past slopes, without the counts and step sizes beside them."""
    return [tensor for tensor in tensors(point) if tensor.is_complex()]
