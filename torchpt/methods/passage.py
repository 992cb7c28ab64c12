"""A block of embedded steps in progress, as their driver sees it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from torchpt.core import memory
from torchpt.core.state import Factors
from torchpt.methods.stepper import Outputs


class Orders(NamedTuple):
    """What the driver asks of a passage. The arrays are on the host.

    Attributes:
        times: The save times, `(B or 1, Q)`.
        first, count: Each member's outputs begin with its time number `first` `(B or 1,)`, and
            there are at most `count`.
        slack: A time that is so near the end of a step belongs to that step.
        tolerance, norm: Each member's tolerance, and the norm of its first rho, `(B,)`.
        duration: That of the whole run, over which the tolerance is spent.
        period: The rounds of steps for which what was prepared for them may be kept.
    """

    times: np.ndarray
    first: np.ndarray
    count: int  # type: ignore[assignment]
    slack: float
    tolerance: np.ndarray
    norm: np.ndarray
    duration: float
    period: int = 1
    scratch: memory.Scratch | None = None


class Passage(ABC):
    """Takes a round of steps at a time, in place, from the members and any reference runs."""

    outgrown = False
    """The state has come to need another form, so the block should end."""

    @property
    @abstractmethod
    def reached(self) -> np.ndarray:
        """The number `(B or 1,)` of each member's next save time."""

    def allow(self, rates: np.ndarray) -> None:  # noqa: B027
        """Note the error per unit of time `(B,)` that the next steps may make."""

    @abstractmethod
    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Take steps `(B or 1, S)`, and give the errors at their ends and inside them.

        They are relative errors of rho, `(2, S, B)`.
        """

    @abstractmethod
    def settle(self, kept: np.ndarray) -> None:
        """Undo the last steps for those who have not `kept` them, `(B,)`."""

    @abstractmethod
    def ends(self, clock: np.ndarray) -> list[Factors]:
        """The states, now that they are at `clock`, and then those of any reference runs."""

    def apart(self, ends: list[Factors]) -> np.ndarray:
        """The relative distance `(B,)` from the members to their reference runs, if it has any."""
        raise NotImplementedError

    @abstractmethod
    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        """Those at the save times. A member that has `passed` fewer is padded with its `end`."""
