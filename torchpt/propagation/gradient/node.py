"""Makes a whole run one node of the caller's graph, whose backward pass is a `Replay`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpt.core.batch import tensors, with_tensors
from torchpt.core.errors import GradientError
from torchpt.core.state import State
from torchpt.propagation.gradient.refinement import Refinement
from torchpt.propagation.gradient.replay import Replay
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.result import Result
from torchpt.propagation.setup import RunSetup
from torchpt.solvers.adjoint import refuse_second_order

Execute = Callable[[Tape], tuple[Result, Refinement | None]]


def with_gradient(setup: RunSetup, execute: Execute) -> Result:
    """Run without a graph, and make the whole run one node in the caller's graph."""
    for name in setup.stepper.system.classical:
        raise GradientError(
            f"A run with moving {name} has no gradient. Leave out {name.title()}, or run under "
            "torch.no_grad() and take differences over a batch."
        )
    results: list[Result] = []
    values = _Propagation.apply(setup, execute, results, *tensors(setup))
    result = results[0]
    outputs = dict(zip(_outputs(result), values, strict=True))

    def group(name: str) -> dict[str, Tensor]:
        return {key: value for (kind, key), value in outputs.items() if kind == name}

    def attached(state: State, name: str) -> State:
        state = copy.copy(state)
        vars(state).update(group(name))
        return state

    final = attached(result.final, "final")
    states = result.states and attached(result.states, "states")
    series: dict[str, Any] = {name: group(name) for name in ("observables", "invariants")}
    return replace(result, final=final, states=states, **series)


def _outputs(result: Result) -> dict[tuple[str, str], Tensor]:
    groups = {"observables": result.observables, "invariants": result.invariants}
    for kind, state in (("final", result.final), ("states", result.states)):
        groups[kind] = {"phi": state.phi, "sigma": state.sigma} if state else {}
    return {(kind, key): value for kind, group in groups.items() for key, value in group.items()}


class _Propagation(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, setup: RunSetup, execute: Execute, results: list[Result], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.tape = Tape(len(setup.observer.initial.phi))
        result, ctx.refinement = execute(ctx.tape)
        results.append(result)
        outputs = _outputs(results[0])
        ctx.setup, ctx.keys, ctx.saves = setup, list(outputs), results[0].times.numpy()
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(value.clone() for value in outputs.values())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_order()
        needed = ctx.needs_input_grad[3:]
        pairs = zip(ctx.saved_tensors, needed, strict=True)
        inputs = [x.detach().requires_grad_(need) for x, need in pairs]
        given = {key: c for key, c in zip(ctx.keys, cotangents, strict=True) if c is not None}
        replay = Replay(with_tensors(ctx.setup, inputs), ctx.tape, given, ctx.saves)
        leaves = [x for x in inputs if x.requires_grad]
        if ctx.refinement is None:
            found = iter(replay.gradients(leaves))
        else:
            found = iter(ctx.refinement.gradients(ctx.setup, replay, leaves))
        return (None, None, None, *(next(found) if need else None for need in needed))
