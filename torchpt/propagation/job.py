"""A run as it is prepared from the user's arguments: the batch, the method and what it observes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.crystal_basis import Operation
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import describe_member, tensors
from torchpt.core.inputs import Values
from torchpt.core.limits import least_tolerance
from torchpt.core.state import Factors, History, State
from torchpt.hamiltonian import ehrenfest, symmetry
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.group import refuse_gradient
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.auto import Auto
from torchpt.methods.block import rounding_of
from torchpt.methods.dissipative.stepper import LowRank, OpenStepper, WholeRho
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.propagation import kicks, weak_response
from torchpt.propagation.choice import choose
from torchpt.propagation.control.adaptive import AdaptiveSteps
from torchpt.propagation.control.driver import Driver
from torchpt.propagation.control.embedded import EmbeddedSteps
from torchpt.propagation.control.fixed import FixedSteps
from torchpt.propagation.control.open import OpenSteps
from torchpt.propagation.observer import Observables, Observer
from torchpt.propagation.recording.stats import MemberStats
from torchpt.propagation.setup import RunSetup


@dataclass(frozen=True)
class Job:
    """All that stays fixed during a run.

    Attributes:
        labels: The parameters by which members are named.
        chosen: Whether `Auto` picked the `method`.
        tolerances: Each member's, `(B or 1,)`, if the steps are adaptive.
        history: The kicks that the state has had, with those of this run.
        tested: If the state knows its symmetry, prepares the job as if it did not.
    """

    times: Tensor
    batch: tuple[int, ...]
    labels: dict[str, Tensor]
    problem: InitialProblem
    observer: Observer
    method: Method
    chosen: bool
    tolerances: np.ndarray | None
    history: History
    tested: Callable[[], "Job"] | None

    @classmethod
    def of(
        cls,
        hamiltonian: Hamiltonian,
        space: Space,
        state: State,
        times: Tensor,
        batch: tuple[int, ...],
        asked: Method | Auto,
        observables: Observables,
        parameters: Mapping[str, Values] | None,
    ) -> "Job":
        """Bind H on its `first_space`, choose the method, and spare what k-points can be spared."""
        swept = hamiltonian._swept() | state._swept() if parameters is None else parameters
        labels, history, like = _labels(swept, batch), state._history, state._outline
        dtype, named = like.dtype, Observer.named(observables)
        binding = Binding(batch, dtype, like.device, _few(times), space=hamiltonian._space)
        problem = _problem(hamiltonian._on(space), state, times, binding)
        problem = _knowing_its_size(hamiltonian, problem) if space.stands_for else problem
        method, rivals = asked._candidates(problem) if isinstance(asked, Auto) else (asked, [])
        _check_method(method, problem.system, dtype)
        tolerances = None if method.tolerance is None else np.array([method.tolerance])
        if tolerances is not None:
            problem = replace(problem, tolerances=tolerances)
        if isinstance(asked, Auto) and asked.tolerance is None:
            history = weak_response.with_kicks(history, problem, batch)
            tolerances = weak_response.tolerances(history, problem, binding, labels)
            if (tolerances != problem.tolerances).any():
                problem = replace(problem, tolerances=tolerances)
        method = choose(method, rivals, problem)
        observer = Observer.of(named, binding, space, method._embed(problem.state), problem.state)
        if isinstance(method, LowRank) and _has_graph(observer):
            method = WholeRho(tolerance=method.tolerance, max_step=method.max_step)
            initial = method._embed(problem.state)
            observer = Observer.of(named, binding, space, initial, problem.state)

        refuse_gradient(space.across, observer)

        def again(start: State) -> Job:
            return cls.of(
                hamiltonian, space.whole.spread, start, times, batch, asked, named, parameters
            )

        if space.reduction is not None and (_has_graph(observer) or not method._reducible):
            return again(state)
        if space.reduction is None and method._reducible:
            least = None if tolerances is None else float(tolerances.min())
            problem, observer = _reduced(hamiltonian, problem, observer, least, state)
        chosen = method is not asked

        def tested() -> Job:
            whole, own = space.whole.spread, hamiltonian._space.batch_of(state, "The state")
            return again(state._with_factors_of(whole.state(whole.factors(state, own), own)))

        settled = problem, observer, method, chosen, tolerances, history
        return cls(times, batch, labels, *settled, tested if state._folded else None)

    def describe(self, member: int) -> str:
        """A member, for a message."""
        return describe_member(member, self.batch, self.labels)

    def start(
        self,
        stats: MemberStats,
        initial: Factors | None = None,
        section: Mapping[str, Tensor] | None = None,
    ) -> tuple[RunSetup, Driver]:
        """The set-up and the driver. A checkpoint gives its own `initial` factors and `section`."""
        method, problem, saves = self.method, self.problem, self.times.numpy()
        observer = self.observer if initial is None else replace(self.observer, initial=initial)
        state = observer.initial
        own = problem if state is problem.state else replace(problem, state=state)
        stepper = own.steppers.get(repr(method)) or method._stepper(own)
        own.steppers.clear()
        stepper = stepper.restored(section) if section else stepper
        setup = RunSetup(stepper, observer)
        with torch.no_grad():
            if self.tolerances is None:
                assert method.step is not None
                return setup, FixedSteps(stepper, state, stats, saves, method.step)
            limits = self.tolerances, method.max_step, problem.activity
            if isinstance(stepper, OpenStepper):
                return setup, OpenSteps(stepper, state, stats, saves, *limits)
            if isinstance(stepper, EmbeddedStepper):
                return setup, EmbeddedSteps(stepper, state, stats, saves, *limits)
            return setup, AdaptiveSteps(stepper, state, stats, saves, *limits)


def first_space(
    hamiltonian: Hamiltonian,
    state: State,
    times: Tensor,
    batch: tuple[int, ...],
    asked: Method | Auto,
) -> Space:
    """The k-points on which a job is prepared: the irreducible ones, if they need no test."""
    if isinstance(asked, Method) and not asked._reducible:
        return hamiltonian._space.spread
    return symmetry.known_space(hamiltonian, state, batch, _few(times))


def _problem(
    hamiltonian: Hamiltonian, state: State, times: Tensor, binding: Binding
) -> InitialProblem:
    """H and the state on the flat batch, with the same classical variables."""
    batch, span = binding.batch or (), (times[0].item(), times[-1].item())

    def bind(other: Hamiltonian) -> BoundHamiltonian:
        if inputs.broadcast({"the run": batch, "the gauge": other.batch_shape}) != batch:
            raise ValueError(f"The gauge has batch axes that the run's batch {batch} does not.")
        return other._bind(batch, binding.dtype, binding.device, binding.times)

    given = hamiltonian._space.factors(state, batch)
    refuse_gradient(hamiltonian._space.across, given)
    inputs.as_finite("The state", given.phi.sum() + given.sigma.sum())
    system = kicks.aligned(bind(hamiltonian), times, state._history)
    system, given = ehrenfest.reconciled(system, given)
    given = system.started(span[0], given)
    intervals = 1 + int((times.diff(n=2).abs() > float(rounding_of(max(map(abs, span))))).sum())
    return InitialProblem(system.since(span[0]), span, len(times), given, bind, intervals=intervals)


def _knowing_its_size(hamiltonian: Hamiltonian, problem: InitialProblem) -> InitialProblem:
    """A trial on a sample, which stands for the k-points that a symmetric state would leave.

    A method that goes by its memory can then prepare as it would for the real run.
    """
    system, sample = problem.system, hamiltonian._space
    assert sample.stands_for is not None
    real = hamiltonian._on(sample.stands_for)
    space = symmetry.run_space(real, system, problem.state, lambda operation: True)
    return replace(problem, system=replace(system, space=replace(sample, stands_for=space)))


def _reduced(
    hamiltonian: Hamiltonian,
    problem: InitialProblem,
    observer: Observer,
    tolerance: float | None,
    given: State,
) -> tuple[InitialProblem, Observer]:
    """The problem and its observer on the irreducible k-points, if that changes no result.

    A gradient may ask about a change that has less symmetry, so it keeps the whole mesh.
    """
    system, state = problem.system, problem.state
    if not hamiltonian._reducible or _has_graph((system, observer)):
        return problem, observer
    # What the state lacks of the symmetry is lost, and may be a weak signal that is wanted.
    least = 1e-7 if state.phi.dtype == torch.complex128 else 1e-5
    slack = least if tolerance is None else min(tolerance, max(least, tolerance / 100))
    known = system.space.symmetry_of(given)

    def keeps_rho(operation: Operation) -> bool:
        if known is not None and known.has(operation):
            return True
        return bool((symmetry.asymmetry(system.space, operation, state) <= slack).all())

    if (space := symmetry.run_space(hamiltonian, system, state, keeps_rho)).reduction is None:
        return problem, observer
    part = replace(problem.bind(hamiltonian._on(space)), kicks=system.kicks).since(problem.span[0])
    part, state = ehrenfest.at_state(part, state), space.fold(state, system.space)
    return replace(problem, system=part, state=state), replace(observer, initial=state)


def _has_graph(tree: object) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors(tree))


def _check_method(method: Method, system: BoundHamiltonian, dtype: torch.dtype) -> None:
    least = least_tolerance(dtype)
    if method.tolerance is not None and not least <= method.tolerance < 1:
        raise ValueError(
            f"tolerance is {method.tolerance:g}, and {dtype} allows {least:g} up to 1. "
            "Choose one in that range."
        )
    if system.dissipation and not method._dissipative:
        raise ValueError(
            f"{type(method).__name__} cannot serve a {system.dissipation} term, since it keeps the "
            "eigenvalues of rho. Use tp.Auto(), or tp.Auto(tolerance)."
        )
    for name in () if method._general else system.classical:
        raise ValueError(
            f"{type(method).__name__} cannot move the {name}. Use tp.Auto() or tp.PTGauss(step), "
            f"or leave out {name.title()}."
        )


def _few(times: Tensor) -> list[float]:
    """Up to nine of `times`, with the first and the last, at which to try the user's functions."""
    return sorted({*times[:: math.ceil(len(times) / 8)].tolist(), times[-1].item()})


def _labels(parameters: Mapping[str, Values], batch: tuple[int, ...]) -> dict[str, Tensor]:
    labels = {name: inputs.as_tensor(name, x).detach().cpu() for name, x in parameters.items()}
    for name, value in labels.items():
        if inputs.broadcast({"the run": batch, name: value.shape}) != batch:
            raise ValueError(f"The parameter {name} has batch axes that the run {batch} does not.")
    return labels
