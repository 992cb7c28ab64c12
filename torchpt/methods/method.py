"""A method as the user writes it: a few numbers, from which each run prepares a `Stepper`."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from torchpt.core import inputs
from torchpt.core.state import Factors
from torchpt.methods.costs import Sizes, Work
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper


@dataclass(frozen=True)
class Method(ABC):
    """A scheme with either a fixed `step` or a `tolerance` that makes its steps adaptive."""

    step: float | None = None
    _: KW_ONLY
    tolerance: float | None = None
    max_step: float | None = None
    _reducible = True  # Whether it can work on the irreducible k-points of a crystal.
    _general = False
    """Whether it steps all that `Gauge.slope` gives. Others refuse classical variables."""
    _dissipative = False  # Whether it serves the Lindblad equation.
    _exponentiates = False  # Whether it diagonalises or exponentiates H_0.

    def __post_init__(self) -> None:
        name = type(self).__name__
        if (self.step is None) == (self.tolerance is None):
            raise ValueError(
                f"Give {name} either step, for fixed steps, or tolerance, for adaptive ones. "
                "An implicit solver's own tolerance goes in solver=tp.Anderson(tolerance=...)."
            )
        if self.step is not None and self.max_step is not None:
            raise ValueError("max_step limits adaptive steps. Leave it out beside a fixed step.")
        for key in ("step", "tolerance", "max_step"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, inputs.positive_number(key, getattr(self, key)))

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _embed(self, state: Factors) -> Factors:
        """The factors that this method propagates for `state`."""
        return state

    def _work(self, sizes: Sizes) -> Work:
        """What its adaptive steps take. `Auto` tries only the methods that state this."""
        raise NotImplementedError

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        """The error `(B or 1,)` that rounding leaves at the end of any steps, and no estimate sees.

        That is the case if it `_exponentiates`, since its phases are then all off in the same way.
        """
        if not self._exponentiates:
            return np.zeros(1)
        return problem.phase_rounding(problem.frequencies.norm)

    def _prepared(self, problem: InitialProblem) -> Stepper:
        """`_stepper`, made once for a trial and the run that follows."""
        if repr(self) not in problem.steppers:
            problem.steppers[repr(self)] = self._stepper(problem)
        return problem.steppers[repr(self)]

    @abstractmethod
    def _stepper(self, problem: InitialProblem) -> Stepper:
        """Prepare for `problem`, or raise ValueError with the reason why this method cannot."""


def check_order(method: Any, orders: tuple[int, ...]) -> None:
    """Refuse an order that `method` does not have."""
    if method.order not in orders:
        raise ValueError(
            f"{type(method).__name__} has no order {method.order!r}. Choose from {orders}."
        )
