"""The contract of a method inside the engine. See "Adding a method" in docs/architecture.md."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import Batched, tensors, tile
from torchpt.core.limits import CPU_BYTES, DENSE_SIZE
from torchpt.core.state import Factors, Parts
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.block import Steps

T = TypeVar("T")
_TINY_STATE, _TINY_MATRIX = 1 << 11, 1 << 15  # numbers


@dataclass(frozen=True)
class StepState(Batched):
    """A state in the stepper's own basis, and by name whatever else its next step needs.

    The names in `carry` are part of the checkpoint format. A `guide` is another solution for the
    coming steps, from which their iteration may start.
    """

    state: Factors
    carry: dict[str, Any] = field(default_factory=dict)
    guide: "Interpolant | None" = None


@dataclass(frozen=True)
class StepReport(Batched):
    """What steps did whose work is not fixed, each `(B,)`. `evaluations` are those of H."""

    converged: Tensor
    iterations: Tensor
    residual: Tensor
    evaluations: Tensor

    def __add__(self, other: "StepReport") -> "StepReport":
        return StepReport(
            self.converged & other.converged,
            self.iterations + other.iterations,
            self.residual.maximum(other.residual),
            self.evaluations + other.evaluations,
        )


class Outputs(Parts):
    """States at Q times: each part of `Factors`, with a first axis of length Q.

    That of `sigma` has length 1 if it does not move, as in the Schroedinger gauge.
    """

    def __len__(self) -> int:
        return len(self.phi)

    def __getitem__(self, times: slice | Tensor) -> "Outputs":
        parts = self.named().items()
        return Outputs(**{k: x if k == "sigma" and len(x) == 1 else x[times] for k, x in parts})

    def of_members(self, members: Tensor | slice) -> "Outputs":
        return Outputs(**{name: x[:, members] for name, x in self.named().items()})

    @classmethod
    def of(cls, state: Factors) -> "Outputs":
        return cls(**{name: x[None] for name, x in state.named().items()})

    def flat(self) -> Factors:
        """As one batch, in the order of `tile`."""
        parts = self.named() | {"sigma": self.sigma.expand(len(self), *self.sigma.shape[1:])}
        return Factors(**{name: x.flatten(0, 1) for name, x in parts.items()})


class Interpolant(Protocol):
    """The solution within one step, at no further evaluation of H."""

    def at(self, lags: np.ndarray) -> Outputs:
        """The states `lags` `(B or 1, Q)` after the start of the step."""

    def guess(self, t: np.ndarray, h: np.ndarray) -> dict[str, Tensor]:
        """The carry with which another step, of size `h` from `t`, starts from this solution."""


@dataclass(frozen=True)
class Defect(Batched):
    """The errors ||delta rho||_F `(B,)` that a stepper finds in a block of its own steps.

    Attributes:
        added: The sum of what the steps have added.
        direction: That error in the orbitals.
    """

    added: Tensor
    direction: Tensor


@dataclass(frozen=True)
class StepResult:
    """A block's `end` and its `outputs`, in the stepper's basis.

    `interpolant` is that of the block's first step, if the stepper `interpolates`.
    """

    end: StepState
    outputs: Outputs
    report: StepReport | None = None
    defect: Defect | None = None
    interpolant: Interpolant | None = None


class Memo:
    """The last few tables that a stepper made for its step sizes."""

    def __init__(self, length: int = 6) -> None:
        self.length = length
        self.entries: dict[Hashable, tuple[list[Tensor], Any, int]] = {}

    def get(self, key: Hashable, sources: object, make: Callable[[], T]) -> T:
        """`make()`, unless it was made for `key` from the very tensors that are in `sources`."""
        held = tensors(sources)  # kept, so that their ids are not used again
        key = key, torch.is_grad_enabled(), *map(id, held)
        if (entry := self.entries.pop(key, None)) is None:
            made = make()
            entry = held, made, sum(x.numel() * x.element_size() for x in tensors(made))
        self.entries[key] = entry
        while len(self.entries) > self.length or (
            len(self.entries) > 3 and sum(x[2] for x in self.entries.values()) > 4 * CPU_BYTES
        ):
            del self.entries[next(iter(self.entries))]
        return entry[1]


@dataclass(frozen=True)
class Stepper(Batched, ABC):
    """A method prepared for one system. `advance` is a pure function of its arguments.

    Attributes:
        order: The power of the step that the error of a run is proportional to.
        stages: The applications of H in a step, or in one iteration of an implicit step.
    """

    system: BoundHamiltonian
    order: int
    stages: int
    memo: Memo = field(default_factory=Memo, kw_only=True)

    keeps_orthonormal = False
    """The orbitals stay orthonormal even under an absorber, whose losses go to sigma."""
    unitary = False  # A step of any length keeps the orbitals orthonormal, but for an absorber.
    acts_on_orbitals = True
    """For a linear H, a step is one linear map of every orbital, whatever sigma is."""
    step_bytes = 0
    """The size of the states at which a step's arithmetic takes as long as its Python overhead.

    Members with smaller states share blocks, even if some must then take steps of size zero.
    """
    anywhere = False
    """The steps of a block need not follow one another, so a few can sample the whole run."""
    skips_saves = True
    """A step may pass several save times, since reaching them afterwards costs little."""
    multistep = False
    """It predicts from its last steps, which a kick makes void. So it starts with short ones."""
    lands_on_saves = True
    """Otherwise its steps keep their size, since a save time within one is as good as its end."""
    gives_defect = False  # It estimates the error that each step adds.
    sums_defects = False  # Their sum is its error, and no reference run is taken.
    interpolates = False
    """A time inside a step costs it no H, and is less accurate than the step's end."""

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
    def suits_any_gradient(self) -> bool:
        """Whether its adaptive steps also follow what only a change in the inputs would excite."""
        return False

    @property
    def truncation(self) -> float:
        """The relative error per unit of t / epsilon that no shorter step would remove."""
        return 0.0

    def most_steps(self, state: Factors) -> int:
        """The most steps in a block. It goes by one member's size, so that no batch changes it."""
        return 1

    def most_saves(self, state: Factors) -> int:
        """The most save times in a block: 1 MB of one member's states, or 8 that are not huge."""
        size = state_bytes(state)
        return max((1 << 20) // size, min(8, (64 << 20) // size), 2)

    def is_tiny(self, phi: Tensor) -> bool:
        """Whether a step of these orbitals is too little work to share among threads."""
        if phi.numel() > _TINY_STATE or any(
            x.nonlinear and not x.of_charge for x in self.system.terms
        ):
            return False
        stepping = replace(self, system=replace(self.system, kicks=()))  # there may be thousands
        return all(x.numel() <= _TINY_MATRIX for x in tensors(stepping))

    @property
    def step_limit(self) -> float:
        """The step beyond which it is known to be unstable, whatever the state."""
        return math.inf

    @property
    def driven_step(self) -> Tensor | None:
        """The longest step `(B or 1,)` at which `gain` holds while a drive changes, if limited."""
        return None

    def driven_step_at(self, times: Tensor) -> Tensor:
        """`driven_step` for the drives as they are at `times` `(M, B or 1)`."""
        raise NotImplementedError

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor | None:
        """A step `(B or 1,)` that should meet `tolerance`, if it can be told in advance."""
        return None

    def iterations(self, accuracy: np.ndarray) -> np.ndarray | None:
        """The iterations in a step beyond which a longer step costs more than it saves."""
        return None

    def workspace(self, state: Factors, steps: int) -> int:
        """The bytes of one member's temporary tensors in a block of `steps`, without outputs."""
        return (4 + self.stages) * state_bytes(state) + operator_bytes(self.system, state)

    def grown_bytes(self, state: Factors) -> int:
        """The size that one member's `state` is expected to reach."""
        return state_bytes(state)

    def enter(self, state: Factors) -> StepState:
        """The point from which to start stepping `state`."""
        return StepState(state)

    def leave(self, state: Factors) -> Factors:
        """`state`, from the stepper's basis in the user's. It leaves sigma as it is."""
        return state

    def section(self) -> dict[str, Tensor]:
        """What a checkpoint must hold because another machine might prepare it otherwise."""
        return {}

    def restored(self, section: Mapping[str, Tensor]) -> Self:
        """This stepper with a stored `section`, which has the same names and shapes."""
        return self

    def with_references(self) -> Self:
        """This stepper for its members followed by their reference runs, which stay close."""
        return tile(self, 2)

    def advance_pair(
        self, blocks: Sequence[Steps], points: Sequence[StepState], accuracy: Tensor
    ) -> list[StepResult]:
        """`advance` for two trajectories, the second with half as many steps."""
        return [self.advance(*each, accuracy) for each in zip(blocks, points, strict=True)]

    @abstractmethod
    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        """Take the steps of `block`. An iteration need only reach `accuracy`, if given."""


def state_bytes(state: Factors) -> int:
    """The size of one member's factors."""
    return (state.phi.shape[1:].numel() + state.sigma.shape[1:].numel()) * state.phi.element_size()


def operator_bytes(system: BoundHamiltonian, state: Factors) -> int:
    """The size of the dense matrices that an evaluation of H may form for one member."""
    _, blocks, _, size = state.phi.shape
    dense = size <= DENSE_SIZE and any(not (x.local or x.kinetic) for x in system.varying)
    dense = dense and system.space.cell_grid is None  # A crystal's nonlocal terms are projectors.
    return 3 * blocks * size**2 * state.phi.element_size() * dense


def constants(values: Any, like: Tensor) -> Tensor:
    """A scheme's coefficients, in the dtype and on the device of `like`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)
