"""The public entry: checks the inputs, lays out the batch, and starts the loop."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import describe_member, tensors
from torchpt.core.errors import AccuracyWarning
from torchpt.core.inputs import Device, Values
from torchpt.core.limits import least_tolerance
from torchpt.core.state import Factors, State
from torchpt.hamiltonian import ehrenfest
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.auto import Auto
from torchpt.methods.magnus.stepper import Magnus
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import state_bytes
from torchpt.propagation import footprint, irreducible, kicks, weak_kicks
from torchpt.propagation.callbacks import Callback, ProgressBar
from torchpt.propagation.control.adaptive import AdaptiveSteps
from torchpt.propagation.control.fixed import Controller, FixedSteps
from torchpt.propagation.gradient.node import execute_with_gradient
from torchpt.propagation.recording.labelled import AxisNames
from torchpt.propagation.recording.observer import Observables, Observer
from torchpt.propagation.recording.stats import MemberStats
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.propagation.setup import RunSetup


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
        observables: A list of names, or a dict of names, Hermitian matrices and functions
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
    _check_options(hamiltonian, method, callbacks, on_failure)
    times = _check_times(times)
    batch = hamiltonian._batch_with(state)
    sizes = math.prod(batch), hamiltonian.blocks, len(times), keep_states
    footprint.reserve(state, *sizes, device, dtype)  # for the leanest method, before any work
    state = state.to(device, dtype)
    inputs.as_finite("The state", state.phi.sum() + state.sigma.sum())
    labels = _labels(
        hamiltonian._swept() | state._swept() if parameters is None else parameters, batch
    )
    given = Factors.of(state, batch, hamiltonian.blocks)
    layout = batch, state.phi.dtype, state.phi.device, _few(times)

    def bind(other: Hamiltonian) -> BoundHamiltonian:
        if inputs.broadcast({"the run": batch, "the gauge": other.batch_shape}) != batch:
            raise ValueError(f"The gauge has batch axes that the run's batch {batch} does not.")
        return other._bind(*layout)

    system = kicks.aligned(bind(hamiltonian), times, state._history)
    span, binding = (times[0].item(), times[-1].item()), Binding(*layout, space=system.space)
    system, given = ehrenfest.started(system, given, span[0])
    problem = InitialProblem(system.since(span[0]), span, len(times), given, bind)
    history, tolerances, chosen = state._history, None, isinstance(method, Auto)
    if isinstance(method, Auto):
        if method.tolerance is None:
            history, precision = (
                weak_kicks.with_kicks(history, system, span, given, batch),
                state.phi.dtype,
            )
            default = method._tolerance(precision)
            tolerances = weak_kicks.tolerances(
                history, default, precision, batch, hamiltonian.blocks, labels
            )
        method = method._choose(problem)
    if method.tolerance is not None:
        _check_tolerance(method.tolerance, state.phi.dtype)
    if system.nuclei is not None and not method._moves_nuclei:
        raise ValueError(
            f"{type(method).__name__} cannot move the nuclei. Use tp.Auto() or tp.PTGauss(step), "
            "or leave out Nuclei."
        )
    initial = method._embed(given)
    observer = Observer.of(observables, binding, initial, given)
    if method._reducible:
        least = method.tolerance if tolerances is None else float(tolerances.min())
        problem, observer = irreducible.reduced(hamiltonian, problem, observer, least)
    prepare = partial(_prepare, method, problem, observer, times.numpy(), tolerances)
    stats = MemberStats(len(given.phi), given.phi.device)
    strict = on_failure == "raise"
    run = Run(prepare, method, chosen, times, batch, labels, stats, keep_states, strict, history)
    working = run.setup.stepper.workspace(observer.initial, 1) / state_bytes(given)
    reserved = footprint.reserve(state, *sizes, None, None, working)
    callbacks += [ProgressBar()] if progress else []
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors(run.setup)):
        with reserved:
            result = execute_with_gradient(run, callbacks)
        stepwise = isinstance(method, Magnus) and all(x.stepwise for x in system.envelopes)
        if system.varying and not stepwise:  # such steps are exact for any nearby drive too
            _warn_if_unguided(result)
    else:
        with reserved, torch.no_grad():
            result = run.execute(callbacks)
    _warn_if_inaccurate(result)
    return replace(result, _names=AxisNames.of(system.space, observer.probes))


def _prepare(
    method: Method,
    problem: InitialProblem,
    observer: Observer,
    saves: np.ndarray,
    tolerances: np.ndarray | None,
    initial: Factors | None,
    stats: MemberStats,
    section: Mapping[str, Tensor],
) -> tuple[RunSetup, Controller]:
    """The set-up and the controller. A checkpoint gives its own `initial` factors and `section`."""
    activity = None if method.tolerance is None else problem.activity
    observer = observer if initial is None else replace(observer, initial=initial)
    state = observer.initial
    stepper = method._stepper(problem if state is problem.state else replace(problem, state=state))
    stepper = stepper.restored(section) if section else stepper
    control: Controller
    with torch.no_grad():
        if activity is None:
            assert method.step is not None
            control = FixedSteps(
                stepper.enter(state), stats, saves, stepper.most_saves(state), method.step
            )
        else:
            each = np.array([method.tolerance]) if tolerances is None else tolerances
            limits = stepper.most_saves(state), each, method.max_step, activity
            control = AdaptiveSteps(stepper, state, stats, saves, *limits)
    return RunSetup(stepper, observer), control


def _check_tolerance(tolerance: float, dtype: torch.dtype) -> None:
    least = least_tolerance(dtype)
    if not least <= tolerance < 1:
        raise ValueError(
            f"tolerance is {tolerance:g}, and {dtype} allows {least:g} up to 1. "
            "Choose one in that range."
        )


def _check_options(
    hamiltonian: object, method: object, callbacks: list[Callback], on_failure: str
) -> None:
    if not isinstance(hamiltonian, Hamiltonian):
        raise ValueError("The first argument must be a Hamiltonian. See its from_matrices.")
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


def _few(times: Tensor) -> list[float]:
    """Up to nine of `times`, with the first and the last, at which to try the user's functions."""
    return sorted({*times[:: math.ceil(len(times) / 8)].tolist(), times[-1].item()})


def _labels(parameters: Mapping[str, Values], batch: tuple[int, ...]) -> dict[str, Tensor]:
    labels = {name: inputs.as_tensor(name, x).detach().cpu() for name, x in parameters.items()}
    for name, value in labels.items():
        if inputs.broadcast({"the run": batch, name: value.shape}) != batch:
            raise ValueError(f"The parameter {name} has batch axes that the run {batch} does not.")
    return labels


def _warn_if_inaccurate(result: Result) -> None:
    if result.error_estimate is None or result.method.tolerance is None:
        return
    worst, member = result.error_estimate.nan_to_num(0).amax(-1).reshape(-1).max(0)
    if worst > 3 * result.method.tolerance:
        name = describe_member(int(member), result.status.shape, result.parameters)
        warnings.warn(
            AccuracyWarning(
                f"the error is estimated at {worst:.0e}, above the tolerance "
                f"{result.method.tolerance:.0e}. Chaotic dynamics amplify early errors: tighten "
                "the tolerance by that factor. Rounding grows with the steps: use complex128.",
                int(member),
                name,
            ),
            stacklevel=3,
        )


def _warn_if_unguided(result: Result) -> None:
    """Warn that exact steps, as under a drive of zero, may be too long for the gradient."""
    if result.error_estimate is None or result.method.max_step or len(result.times) == 1:
        return
    rounding = 100 * torch.finfo(result.final.phi.dtype).eps
    unguided = (result.error_estimate.amax(-1) < min(rounding, 1e-7)).reshape(-1).nonzero()
    if len(unguided):
        name = describe_member(int(unguided[0]), result.status.shape, result.parameters)
        warnings.warn(
            AccuracyWarning(
                "the run was exact at any step, as under a drive of zero, so its steps may "
                "be too long for an accurate gradient. Give the method a max_step.",
                int(unguided[0]),
                name,
            ),
            stacklevel=3,
        )
