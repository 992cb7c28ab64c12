"""The choice of a method from the structure of the Hamiltonian."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from torchpt.core import inputs
from torchpt.core.limits import DENSE_SIZE
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.exponential import Exponential
from torchpt.methods.implicit import PTGauss
from torchpt.methods.method import Method
from torchpt.methods.splitting import Splitting, obstacle


@dataclass(frozen=True)
class Auto:
    """Reach `tolerance` with the method and the steps that suit the Hamiltonian.

    Args:
        tolerance: The relative Frobenius error of rho allowed over the whole run. The default
            is 1e-6, or 1e-4 in complex64.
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

    def _choose(self, system: BoundHamiltonian, dtype: torch.dtype) -> Method:
        """The choice does not depend on the batch, so a member runs the same in any company."""
        tolerance = self.tolerance or (1e-6 if dtype == torch.complex128 else 1e-4)
        limits: dict[str, Any] = {"tolerance": tolerance, "max_step": self.max_step}
        if obstacle(system) is None:
            return Splitting(order=4 if tolerance >= 3e-9 else 6, **limits)
        if system.kinetic is None:
            return Exponential(order=4 if tolerance >= 3e-8 else 8, **limits)
        if system.space.size <= DENSE_SIZE:  # a high order pays only once fast modes are resolved
            return Exponential(order=4 if tolerance >= 1e-9 else 8, **limits)
        return PTGauss(order=4 if tolerance >= 3e-8 else 6, **limits)
