"""The public entry: it checks the inputs, prepares the job, and runs it."""

import math
from collections.abc import Iterable, Mapping
from functools import partial

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import tensors
from torchpt.core.inputs import Device, Values
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.reach import check_reach
from torchpt.methods.auto import Auto
from torchpt.methods.method import Method
from torchpt.methods.stepper import state_bytes
from torchpt.propagation import cautions, footprint
from torchpt.propagation.accuracy import warn_if_inaccurate
from torchpt.propagation.callbacks import Callback, ProgressBar
from torchpt.propagation.gradient.node import with_gradient
from torchpt.propagation.gradient.refinement import Refinement
from torchpt.propagation.gradient.tape import Tape
from torchpt.propagation.job import Job, first_space
from torchpt.propagation.leftover import warn_of_leftover
from torchpt.propagation.loop import TimeLoop
from torchpt.propagation.observer import Observables, Observer
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.propagation.weak_response import warn_of_weak_drive
from torchpt.solvers.anderson import Anderson


def propagate(
    hamiltonian: Hamiltonian,
    state: State,
    times: Values,
    *,
    method: Method | Auto | None = None,
    observables: Observables = (),
    keep_states: bool = False,
    callbacks: Iterable[Callback] = (),
    progress: bool = False,
    on_failure: str = "raise",
    device: Device | None = None,
    dtype: torch.dtype | None = None,
    parameters: Mapping[str, Values] | None = None,
) -> Result:
    """Propagate `state` from `times[0]`, landing on every time exactly.

    Args:
        hamiltonian, state: Their batch shapes broadcast to the batch of the run.
        times: Increasing save times, `(time,)`.
        method: `Auto()` by default.
        observables: A list of names, or a dict of names, matrices and functions
            `f(state)` or `f(t, state)` that return `(*batch, ...)`.
        keep_states: Also return the state at every save time.
        callbacks: `TensorBoard`, `Checkpoint` or the user's own `Callback`.
        progress: Show a progress bar.
        on_failure: "raise", or "continue" to let the healthy members finish.
        device: "cpu", "cuda" or "auto". The state's by default.
        dtype: `torch.complex128` or `torch.complex64`. The state's by default.
        parameters: Labels for the members in logs and messages, each broadcastable to the
            batch. By default, the swept parameters of the Hamiltonian and the state.

    Raises:
        ValueError: For bad input, before any step is taken.
        ConvergenceError: If a member fails and `on_failure` is "raise".
    """
    method, callbacks = Auto() if method is None else method, list(callbacks)
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("The first argument must be a Hamiltonian. See its from_matrices.")
    with hamiltonian._space.processes.together():
        _check_options(method, callbacks, on_failure)
        times, batch = _check_times(times), hamiltonian._batch_with(state)
        named = Observer.named(observables)
        _require_same(hamiltonian, state, times, method, named, keep_states, on_failure, batch)
        space = first_space(hamiltonian, state, times, batch, method)
        sizes = math.prod(batch), space.stored, len(times), keep_states
        footprint.reserve(state, *sizes, device, dtype)  # for the leanest method, before any work
        state = state.to(device, dtype)
        job = Job.of(hamiltonian, space, state, times, batch, method, named, parameters)
        callbacks += [ProgressBar()] * bool(progress)
        default = isinstance(method, Auto) and method.tolerance is None
        return _run(hamiltonian, state, job, keep_states, callbacks, on_failure, default)


def _run(
    hamiltonian: Hamiltonian,
    state: State,
    job: Job,
    keep_states: bool,
    callbacks: list[Callback],
    on_failure: str,
    default: bool,
) -> Result:
    """Take the steps, between the warnings. `default` says that no tolerance was given."""
    batch, times = job.batch, job.times
    check_reach(job.problem.system, job.problem.span, job.describe)
    warn_of_leftover(job.problem.system, hamiltonian._ions, job.problem.span, batch, job.labels)
    cautions.warn_of_velocities(hamiltonian, job)
    cautions.warn_of_inversion(hamiltonian, job)
    cautions.warn_of_early_pulse(state, job)
    run = Run(job, keep_states)
    stepper, initial = run.setup.stepper, run.setup.observer.initial
    working = stepper.workspace(initial, 1) / state_bytes(job.problem.state)
    sizes = math.prod(batch), stepper.system.space.stored, len(times), keep_states

    loop = TimeLoop(run, callbacks, on_failure == "raise")
    graph = torch.is_grad_enabled() and any(x.requires_grad for x in tensors(run.setup))
    with footprint.reserve(state, *sizes, None, None, working):
        result = with_gradient(run.setup, partial(_recorded, loop)) if graph else loop.execute()
    warn_if_inaccurate(run, result)
    if default:
        warn_of_weak_drive(job.problem, run._moved, batch, job.labels)
    cautions.warn_of_leakage(job, result)
    cautions.warn_of_overfilling(run)
    cautions.warn_of_walls(job, result)
    return result


def _recorded(loop: TimeLoop, tape: Tape) -> tuple[Result, Refinement | None]:
    """The result of a run on `tape`, and the refinement that its gradient needs."""
    result, run = loop.execute(tape), loop.run
    return result, Refinement.of(run.job.problem, run.setup.stepper, result, run._moved())


def _require_same(
    hamiltonian: Hamiltonian,
    state: State,
    times: Tensor,
    method: Method | Auto,
    observables: Iterable[str],
    *options: object,
) -> None:
    """Refuse arguments that differ between the processes of a group."""
    if processes := hamiltonian._space.processes:
        numbers = [x for x in vars(method).values() if isinstance(x, int | float | Anderson)]
        given: dict[str, Tensor | str] = {"times": times}
        given |= {"the method": f"{type(method).__name__} {numbers}"}
        given |= {"the list of observables": repr([*observables]), "an option": repr(options)}
        given |= {"the state": f"{state._outline.shape} {bool(state._spread)}"}
        processes.require_same(given | {f"the state's {k}": x for k, x in state._classical.items()})


def _check_options(method: object, callbacks: list[Callback], on_failure: str) -> None:
    if not isinstance(method, Method | Auto):
        raise ValueError(f"method is {method!r}. Give, say, tp.Auto(1e-6) or tp.PTIM(step=0.01).")
    if on_failure not in ("raise", "continue"):
        raise ValueError(f"on_failure is {on_failure!r}. Use 'raise' or 'continue'.")
    for callback in callbacks:
        if not isinstance(callback, Callback):
            raise ValueError(f"{callback!r} is not a callback. Derive it from tp.Callback.")


def _check_times(values: Values) -> Tensor:
    times = inputs.as_real("times", values)
    if times.requires_grad and torch.is_grad_enabled():
        raise ValueError("A run cannot be differentiated in its times. Pass times.detach().")
    if times.ndim != 1:
        raise ValueError(
            f"times has shape {tuple(times.shape)}. Give one list for all members that begins "
            "with the start, such as [0, 10]."
        )
    times = times.detach().to(inputs.CPU).reshape(-1).clone()
    for index in (times.diff() <= 0).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"times must increase, but {times[index]:g} is followed by {times[index + 1]:g}. "
            "Sort them and remove repeats."
        )
    return times
