"""The choice of the method that is expected to cost least."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from torchpt.core import inputs
from torchpt.core.batch import tensors
from torchpt.core.limits import LARGEST_EIGENBASIS
from torchpt.methods.costs import Costs
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.exponential.interaction_picture import InteractionPicture
from torchpt.methods.exponential.lawson import Exponential
from torchpt.methods.exponential.sampled import SampledETD
from torchpt.methods.implicit.long_steps import is_costly
from torchpt.methods.implicit.methods import PTGauss
from torchpt.methods.magnus.stepper import Magnus
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.runge_kutta import DormandPrince
from torchpt.methods.splitting.partition import obstacle
from torchpt.methods.splitting.stepper import Splitting

_LARGEST_MAGNUS = 48  # its products cost size^3, against size^2 rank for the others


@dataclass(frozen=True)
class Auto:
    """Reach `tolerance` with the method and the steps that suit the Hamiltonian.

    Args:
        tolerance: The relative Frobenius error of rho allowed over the whole run. The default
            is 1e-6, or 1e-4 in complex64, and less where a weak kick needs it.
        max_step: A limit on the step. It is needed only for a plain function of time with a
            feature shorter than 1/4096 of the run.
    """

    tolerance: float | None = None
    _: KW_ONLY
    max_step: float | None = None

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if value is not None:
                inputs.positive_number(key, value)

    def _tolerance(self, dtype: torch.dtype) -> float:
        return self.tolerance or (1e-6 if dtype == torch.complex128 else 1e-4)

    def _choose(self, problem: InitialProblem) -> Method:
        """The candidate that serves and is expected to cost least."""
        tolerance = self._tolerance(problem.state.phi.dtype)
        limits: dict[str, Any] = {"tolerance": tolerance, "max_step": self.max_step}
        if problem.system.classical:
            return _gauss(tolerance, limits)
        if problem.system.kinetic is not None:
            return _with_kinetic_energy(problem, tolerance, limits)
        candidates = _for_matrices(problem, tolerance, limits)
        if len(candidates) == 1:
            return candidates[0]
        costs = Costs(problem, tolerance)
        return min(candidates, key=lambda method: method._cost(costs))


def _with_kinetic_energy(
    problem: InitialProblem, tolerance: float, limits: dict[str, Any]
) -> Method:
    """The method for a grid or a crystal, whose structure decides."""
    system = problem.system
    if obstacle(system) is None:
        return _splitting(tolerance, limits)
    if not is_costly(system):
        # A high order pays only once the fast modes are resolved.
        return Exponential(order=4 if tolerance >= 1e-9 else 8, **limits)
    return _gauss(tolerance, limits)


def _gauss(tolerance: float, limits: dict[str, Any]) -> PTGauss:
    return PTGauss(order=6 if tolerance >= 3e-8 else 8, **limits)


def _for_matrices(
    problem: InitialProblem, tolerance: float, limits: dict[str, Any]
) -> list[Method]:
    """The methods that serve a Hamiltonian made of matrices."""
    system, size = problem.system, problem.system.space.size
    if size == 2 and not system.nonlinear:
        return [Magnus(**limits)]
    candidates: list[Method] = []
    if obstacle(system) is None:
        exact = problem.fixed and not system.varying
        candidates.append(Splitting(order=2, **limits) if exact else _splitting(tolerance, limits))
    if size > LARGEST_EIGENBASIS or (system.static.actions and system.static.matrix is None):
        return candidates or [DormandPrince(**limits)]
    candidates.append(Exponential(order=4 if tolerance >= 3e-8 else 8, **limits))
    # The long steps of ETD would not follow a change in H_0 or the state, as a gradient must.
    if problem.fixed and not any(x.requires_grad for x in tensors(problem.state)):
        nodes = 12 if tolerance >= 3e-6 else 18
        candidates += [ETD(nodes=nodes, **limits), InteractionPicture(nodes=nodes, **limits)]
        if any(term.surrogate for term in system.terms):
            return [SampledETD(**limits)]
    if not system.nonlinear and size <= _LARGEST_MAGNUS:
        candidates.append(Magnus(**limits))
    return candidates


def _splitting(tolerance: float, limits: dict[str, Any]) -> Splitting:
    return Splitting(order=4 if tolerance >= 3e-9 else 6, **limits)
