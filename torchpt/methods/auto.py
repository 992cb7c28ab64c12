"""The choice of the method that is expected to cost least."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from torchpt.core import inputs
from torchpt.core.batch import tensors
from torchpt.core.limits import DENSE_SIZE, LARGEST_EIGENBASIS
from torchpt.methods.costs import Costs
from torchpt.methods.etd import ETD
from torchpt.methods.explicit import DormandPrince
from torchpt.methods.exponential import Exponential
from torchpt.methods.implicit import PTGauss
from torchpt.methods.magnus import Magnus
from torchpt.methods.method import InitialProblem, Method
from torchpt.methods.split import obstacle
from torchpt.methods.splitting import Splitting

_LARGEST_MAGNUS = 48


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
        system, size = problem.system, problem.system.space.size
        tolerance = self._tolerance(problem.state.phi.dtype)
        limits: dict[str, Any] = {"tolerance": tolerance, "max_step": self.max_step}
        candidates: list[Method] = []
        transport = PTGauss(order=4 if tolerance >= 3e-8 else 6, **limits)
        if system.nuclei is not None:
            return transport
        if obstacle(system) is None:
            order = (
                2
                if system.kinetic is None and not system.varying
                else 4
                if tolerance >= 3e-9
                else 6
            )
            candidates.append(Splitting(order=order, **limits))
        if system.kinetic is not None:
            if candidates:
                return candidates[0]
            if size > DENSE_SIZE or not system.space.basis.pointwise:
                return transport
        elif size > LARGEST_EIGENBASIS or (system.static.actions and system.static.matrix is None):
            return candidates[0] if candidates else DormandPrince(**limits)
        tight = tolerance < (3e-8 if system.kinetic is None else 1e-9)  # a grid has faster modes
        candidates.append(Exponential(order=8 if tight else 4, **limits))
        if system.kinetic is None and not any(
            x.requires_grad for x in tensors((system.static, system.epsilon, problem.state))
        ):
            candidates.append(ETD(nodes=12 if tolerance >= 3e-6 else 18, **limits))
        if system.kinetic is not None:
            return candidates[0]
        if not system.nonlinear and size <= _LARGEST_MAGNUS:
            candidates.append(Magnus(**limits))
            if size == 2:
                return candidates[-1]
        return min(candidates, key=Costs(problem, tolerance))
