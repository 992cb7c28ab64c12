"""The two forms of a method: what the user writes, and the stepper that the loop drives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched, join, take
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian

_CHUNK_BYTES = 1 << 22  # orbitals stepped at once on a CPU, so that a step works from the cache


@dataclass(frozen=True)
class InitialProblem:
    """What a method may look at before the run: `time` is float64 `(1,)`.

    `bind` lays out a further Hamiltonian for the same batch.
    """

    system: BoundHamiltonian
    time: Tensor
    state: Factors
    bind: Callable[[Hamiltonian], BoundHamiltonian]


@dataclass(frozen=True)
class StepState(Batched):
    """A state in the stepper's own basis, and whatever its next step needs."""

    state: Factors
    carry: tuple[Tensor, ...] = ()


@dataclass(frozen=True)
class StepReport(Batched):
    """What a step did whose work is not fixed, each `(B,)`."""

    converged: Tensor
    iterations: Tensor
    residual: Tensor
    evaluations: Tensor


@dataclass(frozen=True)
class Stepper(Batched, ABC):
    """A method prepared for one system, with the step size `h`, float64 `(B or 1,)`.

    A step is a pure function of the stepper, the time and the point.
    """

    system: BoundHamiltonian
    h: Tensor
    order: int
    stages: int
    """Applications of H in a step, or in one iteration of an implicit step."""

    @property
    def samples(self) -> int:
        """The number of evenly spread times at which a step looks at H."""
        return self.stages

    @property
    def gain(self) -> float:
        """The factor by which halving the step can be trusted to cut the error, less one.

        Steps that leave fast modes unresolved do not reach 2^order - 1, hence the cap.
        """
        return min(2**self.order - 1, 2 * self.order + 1)

    @property
    def keeps_orthonormal(self) -> bool:
        """Whether the orbitals stay orthonormal even under an absorber."""
        return False

    @property
    def tau(self) -> Tensor:
        """h / epsilon in float64, shaped to multiply orbitals."""
        return (self.h / self.system.epsilon)[:, None, None, None]

    def at(self, t: Tensor, node: float | Tensor) -> Tensor:
        """t + node h, kept just inside the step so that it sees its own side of a pulse's edge."""
        return t + node * self.h + (1 - 2 * node) * (1e-13 * (t.abs() + self.h))

    def sized(self, h: Tensor) -> Self:
        """This stepper with another step size, and any tables that depend on it."""
        return replace(self, h=h)

    def enter(self, state: Factors) -> StepState:
        """The point from which to start stepping `state`."""
        return StepState(state)

    def leave(self, point: StepState) -> Factors:
        """The state at `point`, in the user's basis."""
        return point.state

    @abstractmethod
    def step(
        self, t: Tensor, point: StepState, accuracy: Tensor | None
    ) -> tuple[StepState, StepReport | None]:
        """Go from `t` to `t + h`. An implicit step need be solved only to `accuracy`, if given."""


def advance(
    stepper: Stepper, t: Tensor, point: StepState, accuracy: Tensor | None = None
) -> tuple[StepState, StepReport | None]:
    """One step of every member, taken in cache-sized chunks on a CPU."""
    phi = point.state.phi
    chunks = min(round(phi.numel() * phi.element_size() / _CHUNK_BYTES), len(phi))
    if chunks <= 1 or phi.device.type != "cpu":
        return stepper.step(t, point, accuracy)
    size = -(-len(phi) // chunks)
    size += size % 2 if size > 1 else 0  # batched products share their members out among cores
    slices = (slice(start, start + size) for start in range(0, len(phi), size))
    pieces = (take((stepper, t, point, accuracy), members) for members in slices)
    return join([part.step(when, where, goal) for part, when, where, goal in pieces])


@dataclass(frozen=True)
class Method(ABC):
    """A scheme with either a fixed `step` or a `tolerance` that makes its steps adaptive."""

    step: float | None = None
    _: KW_ONLY
    tolerance: float | None = None
    max_step: float | None = None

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

    @abstractmethod
    def _stepper(self, problem: InitialProblem) -> Stepper:
        """Prepare for `problem`, or raise ValueError with the reason why this method cannot."""


def check_order(method: Any, orders: tuple[int, ...]) -> None:
    """Refuse an order that `method` does not have."""
    if method.order not in orders:
        raise ValueError(
            f"{type(method).__name__} has no order {method.order!r}. Choose from {orders}."
        )


def constants(values: Any, like: Tensor) -> Tensor:
    """A scheme's coefficients, in the dtype and on the device of `like`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)
