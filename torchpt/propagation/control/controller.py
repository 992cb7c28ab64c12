"""The step controller: whether a block of steps is kept, and how long the next steps should be.

The usual rule, h' = h (tolerance / local error)^(1 / (order + 1)), bounds the error of each step,
and says little about that of a run. A bound per unit of time is safe, but wasteful if the errors
cancel or arise in one short pulse. Here the error of the whole run is estimated, and its square
may reach a *ceiling* that rises evenly with time to the tolerance. So any later block can meet it,
by steps that are short enough, however much the earlier ones have spent.

The controller is a pure function of host arrays, which are `(B,)` unless said otherwise. A
*window* is the stretch of time over which the estimate compares two solutions: one step or two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class ControlState(NamedTuple):
    """What each member remembers between blocks. Its errors are relative ones of rho.

    Attributes:
        clock: Its time.
        error, peak: The estimate now, and the largest so far.
        inherited: The error that it had before this controller took it over.
        window, count: The size and the number of the windows that it will try next.
        good: The last window that it kept, or zero.
        wait, patience: The blocks until it may try longer windows, and the last such number.
    """

    tolerance: np.ndarray
    clock: np.ndarray
    error: np.ndarray
    peak: np.ndarray
    inherited: np.ndarray
    window: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    good: np.ndarray
    wait: np.ndarray
    patience: np.ndarray


@dataclass(frozen=True)
class Trial:
    """What a block of `count` windows, none longer than `window`, showed on its way to `end`.

    Attributes:
        errors: The estimates `(checks, B)` of the error since the start of the run.
        own_error: Gives the part of the last one that the block has added, over the tolerance.
        free: Whether `own_error` costs nothing. Otherwise it takes the steps once more.
        pace: The iterations that a step can afford over those that it took, if it has such a limit.
        defects: ||Phi^H Phi - I||_F before and after, if that needs watching.
    """

    end: np.ndarray
    window: np.ndarray
    count: np.ndarray
    errors: np.ndarray
    own_error: Callable[[], np.ndarray]
    free: bool
    pace: np.ndarray | None = None
    defects: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class StepController:
    """`controller(state, trial)` gives who keeps the block, and the state with the next windows."""

    order: int
    span: tuple[float, float]  # The start of the run, and its duration.
    rounding: float  # What rounding adds to the estimate in one window.
    nonlinear: bool
    """A mean field lets old errors grow by themselves, and no shorter step would stop that."""
    costly: bool
    """The steps are implicit and dear. They gain little by being longer, and much if none fails."""
    most_windows: int
    on_ladder: Callable[[np.ndarray], np.ndarray]  # Rounds windows to the sizes that members share.

    few_windows: int = 1
    """So many cost little beside the planning of their block, and are taken at once in any run."""
    longest_block: float = 1 / 10
    """Otherwise this is the share of the run that a block may span, and a rejection may lose."""
    first_ceiling: float = 0.3
    """Below 1/4 an early pulse would be held to under half the tolerance. Near 1 nothing would be
    left for later ones."""
    aim: float = 0.25
    """The share of its room that a block aims at. It may then miss by a factor 2 in the error."""
    rise_aim: float = 0.7
    """The same for the ceiling's own rise, which can be spent more fully as it always returns."""
    dead_band: float = 1.5
    """A kept block must exceed its aim by this to shorten the step, so that tables are reused."""
    least_kept: float = 0.6
    """The least factor on the step after a kept block, which cannot have been far too long."""
    rejected: tuple[float, float] = (0.2, 0.75)
    """The range of the factor after a rejection. The order may not hold yet, hence the lower end.
    The upper one is a rung and a half of the ladder, so that a second rejection is rare."""
    not_finite: float = 0.4
    """The factor after a block that blew up or did not converge, which tells nothing more."""
    growth: float = 2.0
    """The largest factor, since the order predicts the error only for nearby steps."""
    exact: float = 5.0
    """From this factor on the steps add no error at all, as between pulses. They need not wait."""
    exact_growth: float = 8.0
    """The largest factor for such steps, which cross a long quiet in a few blocks."""
    pace_exponent: float = 0.6
    """Iterations grow about as the step to the inverse of this, near their limit."""
    pace_band: float = 0.87
    """A factor from the iterations between this and 1 is less than a rung, and is ignored."""
    early_defect: float = 0.03
    """The loss of orthonormality that is allowed at any time, a third of the rest in each block."""
    gradual_defect: float = 0.04
    """What may be lost evenly over the run. The sum stays below 0.1, at which a member fails."""
    negligible_defect: float = 1e-4  # A loss so far below those limits that it is not followed.

    def __call__(self, state: ControlState, trial: Trial) -> tuple[np.ndarray, ControlState]:
        length = (trial.end - state.clock) / self.span[1]
        with np.errstate(all="ignore"):
            kept, factor = self._by_error(state, trial, length)
            if trial.pace is not None:
                pace = trial.pace**self.pace_exponent
                limit = np.where(pace < self.pace_band, pace, np.maximum(pace, 1))
                factor = np.minimum(factor, limit)
            if trial.defects is not None:
                used = self._defect_used(*trial.defects, length)
                limit = np.maximum((0.3 / used) ** (1 / self.order), self.not_finite)
                kept, factor = kept & ~(used > 1), np.fmin(factor, limit)
        return kept, self._resized(state, trial, kept, factor)._replace(
            clock=np.where(kept, trial.end, state.clock),
            error=np.where(kept, trial.errors[-1], state.error),
            peak=np.where(kept, np.maximum(state.peak, trial.errors.max(0)), state.peak),
        )

    def _by_error(
        self, state: ControlState, trial: Trial, length: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Who keeps a block that spans `length` of the run, and the factor on the step.

        Errors here are squared and in units of the tolerance. The block has `spent` what it added
        to the peak, and has `moved` the error by at least as much. It may spend the `room` below
        the ceiling, with what that will `rise` by in its own time. Rounding raises the ceiling too,
        since no shorter step would remove it.
        """
        tolerance, done = state.tolerance, (state.clock - self.span[0]) / self.span[1]
        before, peak = (state.error / tolerance) ** 2, (state.peak / tolerance) ** 2
        squares = (trial.errors / tolerance) ** 2
        noise, worst = self.rounding * trial.count**0.5 / tolerance, squares.max(0)
        rise = (1 - self.first_ceiling) * length + noise * (noise + 2 * peak**0.5)
        room = np.maximum(self.first_ceiling + (1 - self.first_ceiling) * done - peak, 0) + rise
        spent, moved = np.maximum(worst - peak, 0), np.maximum(worst - before, before - squares[-1])
        factor = self._following(room, rise, spent, moved)
        # Before the step is cut, see whether the growth is the block's own doing.
        doubted = self.nonlinear & (((factor < 1) & (not self.costly)) | (spent > room))
        known = (trial.free | doubted) & np.isfinite(worst)
        if trial.free or known.any():
            own = trial.own_error()
            most = own * (own + 2 * np.minimum(before, 1) ** 0.5)  # if it lies along the old error
            spent, moved = (np.where(known, np.minimum(x, most), x) for x in (spent, moved))
            factor = self._following(room, rise, spent, most if trial.free else moved)
        if self.costly:
            share = length * np.maximum(1 - peak**0.5, 0) / (1 - done) + rise / 4
            factor = np.minimum(factor, self._steady(share, peak, spent))
        kept, shorter = spent <= room, (self.aim * room / spent) ** (1 / (2 * self.order))
        shorter = np.where(np.isfinite(spent), np.clip(shorter, *self.rejected), self.not_finite)
        return kept, np.where(kept, factor, shorter)

    def _following(
        self, room: np.ndarray, rise: np.ndarray, spent: np.ndarray, moved: np.ndarray
    ) -> np.ndarray:
        """The factor on the step after a block that was kept.

        Only what is spent shortens the step, or an error that merely oscillates would shorten it
        without end. A new error at right angles to the old one goes as the step to twice the order,
        and one along it as the step to the order. Each factor takes the power that is on the safe
        side, and a longer step allows for two orders more, which schemes show when they begin to
        miss fast modes.
        """
        aim = self.aim * np.maximum(room - spent, 0) + self.rise_aim * rise
        longer = np.maximum((aim / moved) ** (1 / (2 * self.order + 4)), 1)
        shorter = np.maximum((aim / spent) ** (1 / self.order), self.least_kept)
        return np.where(spent > self.dead_band * aim, shorter, longer)

    def _steady(self, share: np.ndarray, peak: np.ndarray, spent: np.ndarray) -> np.ndarray:
        """The factor at which errors that all add up would just last for the run.

        `share` is this block's part of the error, not squared, that is left. The step stays while
        the block adds between 0.5 and 1.3 times that. The first third of the tolerance does not
        shorten it, because modes that a kick leaves unresolved take that once and no more.
        """
        added = np.sqrt(peak + spent) - np.sqrt(peak)
        shorter = np.clip((1.3 * share / added) ** (1 / self.order), self.rejected[1], 1)
        longer = (0.5 * share / added) ** (1 / (self.order + 2))
        return np.maximum(np.where(peak + spent > 0.1, shorter, 1), longer * (longer > 1))

    def _defect_used(self, before: np.ndarray, after: np.ndarray, length: np.ndarray) -> np.ndarray:
        """The block's loss of orthonormality over what it may lose. The next aims at 0.3 of that.

        The error of rho ignores nearly empty orbitals. They are the highest in energy, so an
        explicit scheme turns unstable on them first.
        """
        room = np.maximum(self.early_defect - before, 0) / 3 + self.gradual_defect * length
        used = np.maximum(after - before, 0) / (room + self.negligible_defect)
        return np.where(after > self.negligible_defect, used, 0)

    def _resized(
        self, state: ControlState, trial: Trial, kept: np.ndarray, factor: np.ndarray
    ) -> ControlState:
        """`state` with the next windows and their number.

        An error that has stopped growing hides how much a longer step would add. If one is tried
        and fails, the last good step returns, at least a rung (0.85) below, and the next try waits
        twice as long as this one did.

        A long block spreads the cost of planning, and loses more if it is rejected. So the count
        grows fourfold while the step stays within a rung (1.2), and twofold while the step grows.
        It is halved after a rejection, and when the step leaps.
        """
        used, half = trial.window, trial.count // 2
        too_bold = ~kept & (used > 1.05 * state.good) & (state.good > 0)
        patience = state.patience * (1 + too_bold)
        most = np.where(state.wait > 0, 1, self.growth)
        factor = np.minimum(factor, np.where(factor > self.exact, self.exact_growth, most))
        retreat = np.minimum(state.good, 0.85 * used)
        window = np.where(too_bold, retreat, self.on_ladder(factor * used))
        grown = state.count * np.where(factor < 1.2, 4, 2)
        count = np.where(kept, grown, np.where(too_bold, state.count, half))
        count = np.where((factor > self.growth) & (used > state.window / 2), half, count)
        share = np.ceil(self.longest_block * self.span[1] / window)
        most_windows = np.minimum(self.most_windows, np.maximum(share, self.few_windows))
        return state._replace(
            # A window that was cut short to land on a time says little against the longer one.
            window=np.where(factor >= 1, np.maximum(window, state.window), window),
            count=np.clip(count, 1, most_windows),
            good=np.where(kept, used, state.good * too_bold),
            wait=np.where(too_bold, patience, np.maximum(state.wait - kept, 0)),
            patience=patience,
        )
