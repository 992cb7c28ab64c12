"""Lays out the few explicit steps that are taken before they are judged: a round."""

from typing import NamedTuple

import numpy as np
import torch

from torchpt.core.probes import irregular_times
from torchpt.fields.activity import Activity
from torchpt.methods.block import rows_of, search_rows, to_device
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.propagation.control.schedule import StepLimits

_RUNGS = 16  # step sizes in an octave. Rounding to them keeps the steps the same in any batch.
_STRONG = 4  # times the highest frequency of H_0, from which a drive is followed step by step
_SAMPLED = 32  # times over the run, and at most as many pulses and edges, to find such a drive
_SHARES = np.array([0.15, 0.55, 0.9])[:, None, None]  # of an interval, at which a drive is sampled


class Round(NamedTuple):
    """`marks` `(B or 1, S + 1)` are the clock and the ends of the steps. The last may repeat.

    `used` is the longest of their `sizes`, as it would have been under no strong drive.
    """

    marks: np.ndarray
    sizes: np.ndarray
    used: np.ndarray


class Rounds:
    """Steps resolve the drives, land on their edges, and are at most `longest` `(B or 1,)`.

    Under a drive that is much stronger than H_0 they are cut in proportion. The controller would
    find that only by rejections, at each of its pulses. It can still undo the cuts by asking for
    longer steps, as it will if the state feels only a small part of the drive.
    """

    @torch.no_grad()
    def __init__(
        self, stepper: EmbeddedStepper, saves: np.ndarray, activity: Activity, longest: np.ndarray
    ) -> None:
        self.limits = StepLimits(saves, activity, stepper.samples, longest)
        self.duration, self.device = max(saves[-1] - saves[0], 1e-300), stepper.radius.device
        self.radius = (stepper.radius + stepper.beat).numpy(force=True)
        self.strong = np.zeros(1, bool)
        if stepper.driven:
            limits, everyone = self.limits, np.arange(len(self.limits.edges.kinds))
            edges = limits.edges.after(everyone, np.full(len(everyone), -np.inf), _SAMPLED + 1)
            pairs = (limits.start, limits.stop), (edges[:, :-1], edges[:, 1:])
            ends = (
                np.clip(np.broadcast_arrays(*x), *saves[[0, -1]])[..., :_SAMPLED] for x in pairs
            )
            spread = irregular_times(saves[0], saves[-1], _SAMPLED, self.device).numpy(force=True)
            peaks = (self._peaks(stepper, *x).max(1, initial=0) for x in (*ends, [spread.T] * 2))
            self.strong = np.maximum.reduce(np.broadcast_arrays(*peaks)) > _STRONG * self.radius

    def next(
        self,
        stepper: EmbeddedStepper,
        who: np.ndarray,
        clock: np.ndarray,
        step: np.ndarray,
        count: np.ndarray,
        end: np.ndarray,
    ) -> Round:
        """Up to `count` steps near `step` from `clock` towards `end`, for the members `who`."""
        rung = np.floor(_RUNGS * np.log2(step / self.duration) + 0.5) / _RUNGS
        step = self.duration * np.exp2(rung)
        longest = rows_of(self.limits.longest, who)
        marks = self._marks(who, clock, np.minimum(step, longest), count, end)
        sizes = marks[:, 1:] - marks[:, :-1]
        if not (strong := rows_of(self.strong, who)).any():
            return Round(marks, sizes, sizes.max(1))
        peaks = self._peaks(stepper, marks[:, :-1], marks[:, 1:])
        ratios = np.maximum(peaks * (strong / rows_of(self.radius, who))[:, None], 1)
        pieces = np.maximum(np.ceil(sizes * ratios / step[:, None] - 1e-6), 1) * (sizes > 0)
        count = np.maximum(count, np.count_nonzero(sizes, 1))  # an edge may have added one
        marks, parents = _cut(np.broadcast_to(marks, (len(who), marks.shape[1])), pieces, count)
        sizes = marks[:, 1:] - marks[:, :-1]
        ratios = np.take_along_axis(np.broadcast_to(ratios, pieces.shape), parents, 1)
        return Round(marks, sizes, (sizes * ratios).max(1))

    def _peaks(self, stepper: EmbeddedStepper, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The most that the drives add to the frequencies, in intervals `(B or 1, S)`."""
        if not starts.shape[1]:
            return starts
        times = (starts + _SHARES * (stops - starts)).transpose(0, 2, 1).reshape(-1, len(starts))
        rates = stepper.driven_rate(to_device(self.device, times)).numpy(force=True)
        return rates.reshape(len(_SHARES), starts.shape[1], -1).max(0).T

    def _marks(
        self,
        who: np.ndarray,
        clock: np.ndarray,
        step: np.ndarray,
        count: np.ndarray,
        end: np.ndarray,
    ) -> np.ndarray:
        """The clock and the ends of the next steps, `(B or 1, S + 1)`. The last may repeat."""
        limits = self.limits
        step, end = limits.resolving(who, clock, step, end)
        # The steps before the end are made equal, so that the last is no sliver.
        left = np.ceil((end - clock) / step - 1e-6)
        step = np.where(left <= count + 2, (end - clock) / np.maximum(left, 1), step)
        count = np.minimum(count, np.maximum(left, end > clock))
        rows = np.stack([clock, step, count, np.where(count >= left, end, clock + count * step)])
        if limits.edges.shared and (rows == rows[:, :1]).all():
            rows = rows[:, :1]
        clock, step, count, end = rows[..., None]
        numbers = np.arange(count.max() + 1)
        marks = np.where(numbers < count, clock + step * numbers, end)
        if limits.edges.count:
            edges = limits.edges.after(who, clock[:, 0] + limits.slack, len(numbers))
            if (near := edges < end - limits.slack).any():
                marks = np.sort(np.concatenate([marks, np.where(near, edges, end)], 1))
                most = count.astype(int) + 1
                marks = np.minimum(marks, np.take_along_axis(marks, most, 1))[:, : most.max() + 1]
        return marks


def _cut(marks: np.ndarray, pieces: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` steps, if each is cut into its `pieces`, and the step that each is from."""
    passed = pieces.cumsum(1)
    count = np.minimum(count, passed[:, -1])[:, None]
    numbers = np.minimum(np.arange(max(count.max(), 1) + 1), count)
    parents = np.minimum(search_rows(passed, numbers - 0.5), pieces.shape[1] - 1)
    first, last, own, through = (
        np.take_along_axis(x, parents, 1) for x in (marks[:, :-1], marks[:, 1:], pieces, passed)
    )
    cut = last - (through - numbers) / np.maximum(own, 1) * (last - first)
    return np.where(numbers > 0, cut, first), parents[:, 1:]
