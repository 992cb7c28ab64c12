"""How much error a block of steps may add, and how long the next steps should be.

All errors here are squared and in units of the tolerance, and all arrays are `(B,)`. The error of
a run may reach a *ceiling*, which rises evenly with time to 1. So any later block can meet it, by
steps that are short enough, however much the earlier ones have spent.
"""

from dataclasses import dataclass

import numpy as np

# The ceiling at the start. Below 1/4 an early pulse would be held to under half the tolerance.
# Near 1 nothing would be left for later ones.
_FIRST_CEILING = 0.3
# The share of the room below the ceiling that a block aims at. It can then miss its aim by a
# factor of 2 in the error and still be kept.
_AIM = 0.25


@dataclass(frozen=True)
class ErrorBudget:
    """The budget of one block.

    Attributes:
        peak: The largest error before it.
        done, length: The time before it and its own, as shares of the run.
        noise: What rounding adds to the error in it, which is not squared.
    """

    peak: np.ndarray
    done: np.ndarray
    length: np.ndarray
    noise: np.ndarray

    @property
    def rise(self) -> np.ndarray:
        return (1 - _FIRST_CEILING) * self.length + self.noise * (self.noise + 2 * self.peak**0.5)

    @property
    def room(self) -> np.ndarray:
        """By how much the block may raise the peak. An error above the ceiling is past saving."""
        ceiling = _FIRST_CEILING + (1 - _FIRST_CEILING) * self.done
        return np.maximum(ceiling - self.peak, 0) + self.rise

    def shorter(self, spent: np.ndarray, order: int) -> np.ndarray:
        """The factor on the step after a block that raised the peak by more than the `room`.

        Its squared error goes as the step to twice the order. One that is not finite tells nothing.
        """
        factor = (_AIM * self.room / spent) ** (1 / (2 * order))
        return np.where(np.isfinite(spent), np.clip(factor, 0.2, 0.75), 0.4)

    def following(self, spent: np.ndarray, moved: np.ndarray, order: int) -> np.ndarray:
        """The factor on the step after a block that was kept.

        It `spent` some room, and `moved` the error by at least as much. Only what is spent shortens
        the step, or an error that merely oscillates would shorten it without end. A new error at
        right angles to the old one goes as the step to twice the order, and one along it as the
        step to the order. Each factor takes the power that is on the safe side, and a longer step
        allows for two orders more, which schemes show when they begin to miss fast modes.
        """
        aim = _AIM * np.maximum(self.room - spent, 0) + 0.7 * self.rise
        longer = np.maximum((aim / moved) ** (1 / (2 * order + 4)), 1)
        return np.where(spent > 1.5 * aim, np.maximum((aim / spent) ** (1 / order), 0.6), longer)

    def steady(self, spent: np.ndarray, order: int) -> np.ndarray:
        """The factor on the step at which errors that all add up would just last for the run.

        An implicit step gains little by being longer, and room that it spends early costs repeated
        and short steps later. The first third of the tolerance does not shorten the step, because
        modes that a kick leaves unresolved take that once and no more.
        """
        before = np.sqrt(self.peak)
        added = np.sqrt(self.peak + spent) - before
        share = self.length * np.maximum(1 - before, 0) / (1 - self.done) + self.rise / 4
        shorter = np.clip((1.3 * share / added) ** (1 / order), 0.75, 1)
        longer = (0.5 * share / added) ** (1 / (order + 2))
        return np.maximum(np.where(self.peak + spent > 0.1, shorter, 1), longer * (longer > 1))
