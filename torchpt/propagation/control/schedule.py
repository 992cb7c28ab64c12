"""Lays out the next adaptive steps of each member, on the host.

The unit is a *window*: one step, or two if the reference run takes them in one. Windows land on
the edges of pulses, never skip a feature of a drive, and land on save times where that is free.
Members whose windows agree share one row of a block, and so its tables and phases.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchpt.core.inputs import CPU
from torchpt.core.probes import irregular_times
from torchpt.fields.activity import Activity
from torchpt.methods.block import Steps, rounded, rounding_of, rows_of, to_device
from torchpt.methods.stepper import Stepper
from torchpt.propagation.control.edges import Edges
from torchpt.propagation.control.estimates import Estimate

_STRETCH = 1.1  # a window may be this much longer than proposed, if that saves one
# States times windows whose arithmetic takes as long as planning and judging a block. From there
# on, members with equal windows gain by a block of their own, in which they share their tables.
_SHARED_BYTES = 1 << 18
_QUIET = 16  # a stretch of this many windows with no fast drive is worth a block of its own
_IN_PULSE, _AT_ONCE = 11, 1 << 16  # samples of each piece, and pieces that take them together
_LANDMARKS = 1024  # edges, which are far more than a look ahead can sample
_GRADES = np.array([1, 1, 2, 4, 8]) / 16  # of the first window of a multistep scheme
_PADDING = 1.4  # members whose numbers of windows are within this factor share a block


@dataclass(frozen=True)
class Proposal:
    """The next `windows` of `members`. All other arrays have one row for each, or one for all.

    Attributes:
        end: The time at which they arrive.
        first, passed: The index of the first save time that they pass, and the number of those.
    """

    members: np.ndarray
    windows: Steps
    end: np.ndarray
    first: np.ndarray
    passed: np.ndarray

    def take(self, part: slice) -> "Proposal":
        rows = (x if len(x) == 1 else x[part] for x in (self.end, self.first, self.passed))
        return Proposal(self.members[part], self.windows.take(part), *rows)

    def graded(self, who: np.ndarray) -> "Proposal":
        """With the first window of the members in the mask `who` cut into pieces that double."""
        if not who.any():
            return self
        starts, sizes, who = self.windows.starts, self.windows.sizes, shared(who)[:, None]
        first, size, extra = starts[:, :1], sizes[:, :1], len(_GRADES) - 1
        cut_starts = np.concatenate([first + size * (_GRADES.cumsum() - _GRADES), starts[:, 1:]], 1)
        cut_sizes = np.concatenate([size * _GRADES, sizes[:, 1:]], 1)
        starts = np.where(who, cut_starts, np.concatenate([starts, first.repeat(extra, 1)], 1))
        sizes = np.where(who, cut_sizes, np.pad(sizes, ((0, 0), (0, extra))))
        return replace(self, windows=Steps.of(starts, sizes))


class StepLimits:
    """The limits on windows that look at H `samples` times. `longest` is `(B or 1,)`."""

    split = 1  # The steps in a window.

    def __init__(
        self, saves: np.ndarray, drives: Activity, samples: float, longest: np.ndarray
    ) -> None:
        self.slack = float(50 * rounding_of(max(abs(saves[0]), abs(saves[-1]))))
        self.unit, self.longest = (saves[-1] - saves[0]) / max(len(saves) - 1, 1), longest
        self.start, self.stop = drives.start.numpy(force=True), drives.stop.numpy(force=True)
        self.limit = self.on_ladder(samples * drives.scale.numpy(force=True))
        self.edges = Edges(drives, self.slack)

    def landmarks(self, member: int, time: float) -> np.ndarray:
        """Where the drives of a member begin and end, and its next edges after `time`."""
        who = np.array([member])
        edges = self.edges.after(who, np.array([time]), _LANDMARKS)
        return np.concatenate([rows_of(self.start, who), rows_of(self.stop, who), edges], 1)[0]

    def longest_at(self, member: int, times: np.ndarray) -> np.ndarray:
        """The longest step that a member may take at each of the `times`."""
        who = np.full(len(times), member)
        windows = np.broadcast_to(rows_of(self.longest, who), len(times))
        return self.resolving(who, times, windows, np.inf)[0] / self.split

    def on_ladder(self, windows: np.ndarray) -> np.ndarray:
        """The nearest of four sizes to an octave, so that members and blocks share their tables."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.unit * np.exp2(np.round(4 * np.log2(windows / self.unit)) / 4)

    def resolving(
        self, members: np.ndarray, clock: np.ndarray, window: np.ndarray, stop: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Windows short enough for the drives that are on, and the time until which they hold.

        That is until a faster drive begins, or until one ends that cuts them by more than 4.
        """
        starts, stops, limits = (rows_of(x, members) for x in (self.start, self.stop, self.limit))
        now = clock[:, None] + self.slack
        if not (limits < window[:, None]).any():
            return window, np.broadcast_to(stop, len(clock))
        acting = np.where((starts <= now) & (stops > now), limits, np.inf)
        allowed = np.minimum(window, acting.min(1))
        faster = np.where((starts > now) & (limits < allowed[:, None]), starts, np.inf)
        over = np.where(4 * acting < window[:, None], stops, np.inf)
        return allowed, np.minimum(np.minimum(faster, over).min(1), stop)


class Schedule(StepLimits):
    """The windows of a run, within the limits that the drives and the save times set.

    No step is longer than `longest`, and a block passes no more than `most_saves` save times.
    """

    def __init__(
        self, saves: np.ndarray, drives: Activity, stepper: Stepper, kind: Estimate, longest: float
    ) -> None:
        samples = kind.split * kind.reach * stepper.samples
        super().__init__(saves, drives, samples, np.array([kind.split * longest]))
        self.saves, self.split, self.most_saves = saves, kind.split, len(saves)
        if (driven := stepper.driven_step) is not None:
            most = self.on_ladder(kind.split * self._within_pulses(stepper, driven))
            self.limit = np.where(self.limit < np.inf, np.minimum(self.limit, most), np.inf)
        self.step_bytes, self.strides = stepper.step_bytes, stepper.skips_saves
        self.even = not stepper.lands_on_saves
        self.stretch = 1 + 1e-6 if self.even else _STRETCH

    def _within_pulses(self, stepper: Stepper, driven: Tensor) -> np.ndarray:
        """The `driven` step `(B or 1,)`, and less in a piece with a strong drive, `(B or 1, P)`."""
        first, last = (np.clip(x, *self.saves[[0, -1]]).T for x in (self.start, self.stop))
        shares = irregular_times(0, 1, _IN_PULSE + 1, CPU).numpy()[1:, None]
        most, size = driven[None], len(first) * len(driven)
        for some in np.array_split(shares, min(size // _AT_ONCE + 1, _IN_PULSE)) if size else ():
            times = to_device(driven.device, first + (last - first) * some).flatten(0, 1)
            found = stepper.driven_step_at(times).unflatten(0, (len(some), -1))
            most = most.minimum(found.amin(0))
        return most.T.numpy(force=True)

    def plans(
        self, members: np.ndarray, wishes: np.ndarray, span: tuple[float, float], state_bytes: int
    ) -> Iterator[Proposal]:
        """The next windows, up to the next kick, for rows of (clock, window, count) as `wishes`."""
        (clock, window, count), (start, stop) = wishes.T, span
        window, end = self.resolving(members, clock, np.minimum(window, self.longest), stop)
        inputs = self._quiet_after(members, np.stack([clock, window, count, end], 1))
        kinds = [] if self.edges.shared else [self.edges.kinds[members]]
        row, distinct = _distinct(np.column_stack([inputs, *kinds]) if kinds else inputs)
        clock, window, count, _ = inputs[distinct].T
        # A block also passes the save times within rounding of its end. None ends at `start`.
        first = self.saves.searchsorted(clock + self.slack * (clock > start), "right")
        marks = self._marks(inputs[distinct], first, members[distinct])
        lefts, sizes, numbers, end = self._divide(marks, window, count)
        passed = self.saves.searchsorted(end + self.slack, "right") - first
        totals = numbers.sum(1)
        groups = self._groups(np.bincount(row) * state_bytes, totals)
        for group in np.unique(groups):
            chosen = groups == group
            who, rows = np.flatnonzero(chosen[row]), np.flatnonzero(chosen)
            windows = _windows(lefts[rows], sizes[rows], numbers[rows])
            if len(rows) > 1:
                windows, rows = windows.take(rows.searchsorted(row[who])), row[who]
            yield Proposal(members[who], windows, end[rows], first[rows], passed[rows])

    def scattered(self, members: np.ndarray, window: np.ndarray, count: int) -> Steps:
        """`count` windows at uneven times of the run, each as long as the drives there allow."""
        start, stop = self.saves[[0, -1]]
        starts = irregular_times(start, stop, count + 1, CPU).numpy()[1:].T
        window, sizes = np.minimum(window, self.longest), []
        for time in starts[0]:
            clock = np.full(len(members), time)
            edge = self.edges.after(members, clock, 1)[:, 0]
            allowed, end = self.resolving(members, clock, window, stop)
            sizes.append(np.minimum(allowed, np.minimum(end, edge) - clock))
        rows = shared(np.stack(sizes, 1))
        return Steps.of(starts.repeat(len(rows), 0), rows)

    def _groups(self, sizes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Which rows share a block, given the bytes of their members and their numbers of windows.

        A large row goes alone. The others are padded to a longer block if that costs less than
        the operations of one of their own.
        """
        alone = sizes * totals >= _SHARED_BYTES + 4 * self.step_bytes * totals
        classes = np.ceil(np.log(totals) / np.log(_PADDING))
        groups, longest = np.where(alone, -1 - np.arange(len(totals)), classes), None
        for each in np.unique(classes[~alone])[::-1]:
            rows = ~alone & (classes == each)
            own = totals[rows].max()
            saved = _SHARED_BYTES + self.step_bytes * own
            if longest is None or sizes[rows].sum() * (longest[1] - own) > saved:
                longest = each, own
            groups[rows] = longest[0]
        return groups

    def _quiet_after(self, members: np.ndarray, wishes: np.ndarray) -> np.ndarray:
        """Rows of (clock, window, count, end), cut so that blocks stop where the drives switch off.

        The field-free interval then starts with one trial window, which may grow at once.
        """
        clock, window, count, end = wishes.T
        if count.max() <= _QUIET or not self.limit.size:
            return wishes
        starts, stops, limits = (rows_of(x, members) for x in (self.start, self.stop, self.limit))
        horizon = np.minimum(clock + count * window, end)
        busy = (limits < _QUIET * window[:, None]) & (starts < horizon[:, None])
        last = np.where(busy, stops, -np.inf).max(1)
        quiet = horizon - last > _QUIET * window
        end = np.where(quiet & (last > clock + self.slack), last, end)
        count = np.where(quiet & (abs(last - clock) <= self.slack), 1, count)
        return np.stack([clock, window, count, end], 1)

    def _marks(self, wishes: np.ndarray, first: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The sorted times that windows must land on, from the clock and save `first` on.

        They are the edges of the drives, and save times or else the end of whole windows.
        """
        clock, _, count, end = wishes.T
        marks = (self._whole_windows if self.even else self._landings)(wishes, first)
        end = np.minimum(end, marks[:, -1])
        if self.edges.count:
            edges = self.edges.after(members, clock + self.slack, int(count.max()) + 1)
            marks = np.sort(np.concatenate([marks, edges], 1))
        marks = np.where(marks < (end - self.slack)[:, None], marks, end[:, None])
        return np.concatenate([clock[:, None], marks], 1)

    def _landings(self, wishes: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The next save times. If a window spans several, the others are reached from inside it."""
        saves, last, (clock, window, count, _) = self.saves, len(self.saves) - 1, wishes.T
        beyond = saves.searchsorted(clock + _STRETCH * count * window, "right") + self.split - 1
        final = np.minimum(np.minimum(beyond, first + self.most_saves - 1), last)
        spacing = (saves[final] - clock) / (final - first + 1)
        # A stride that is a multiple of `split` lets every step of a window land on a save time.
        spanned = self.strides * _STRETCH * window // (self.split * spacing)
        stride = np.where(spacing > 4 * window, 1, self.split * np.maximum(spanned, 1))
        stride = np.minimum(stride, final - first + 1).astype(int)
        strides = -((first - final - 1) // stride)
        final = np.where(final == last, last, final - (final - first + 1) % stride)
        picked = (first - 1)[:, None] + stride[:, None] * np.arange(1, strides.max() + 1)
        return saves[np.minimum(picked, final[:, None])]

    def _whole_windows(self, wishes: np.ndarray, first: np.ndarray) -> np.ndarray:
        """The end `(rows, 1)` of the windows that fit before the last save time of a block."""
        saves, (clock, window, count, end) = self.saves, wishes.T
        limit = np.minimum(saves[np.minimum(first + self.most_saves, len(saves)) - 1], end)
        fitting = np.floor((limit - clock) / window)
        # The last windows before the end are made equal, so that none is a sliver.
        whole = np.minimum(count, fitting - (limit == end))
        lands = (whole < 1) | ((limit == end) & (fitting < count))
        return np.where(lands, limit, clock + whole * window)[:, None]

    def _divide(
        self, marks: np.ndarray, window: np.ndarray, count: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The start, size and number of the windows in each gap, and the end of them all."""
        lefts, gaps, count = marks[:, :-1], np.diff(marks), count[:, None]
        even = np.round(gaps / self.unit) * self.unit  # without the rounding of even save times
        gaps = np.where((abs(gaps - even) < self.slack / 50) & (even > 0), even, gaps)
        numbers = np.maximum(gaps / (self.stretch * window[:, None]), gaps / self.longest - 1e-6)
        numbers = np.maximum(np.ceil(numbers), 1) * (gaps > self.slack / 2)
        numbers[:, 0] += ~numbers.any(1)  # the time between kicks may be as short as rounding
        sizes, reached = gaps / np.maximum(numbers, 1), numbers.cumsum(1)
        whole = reached <= count
        end = np.where(whole, marks[:, 1:], marks[:, :1]).max(1)
        partial = ~(whole & (reached > 0)).any(1)  # not even the first gap fits
        first = (reached > 0).argmax(1)[:, None]
        cut = partial[:, None] & (np.arange(gaps.shape[1]) == first)
        end = np.where(partial, np.take_along_axis(lefts + count * sizes, first, 1)[:, 0], end)
        return lefts, sizes, np.where(cut, count, numbers * whole).astype(int), end


def _windows(lefts: np.ndarray, sizes: np.ndarray, numbers: np.ndarray) -> Steps:
    """Each row's windows in turn, padded with empty ones."""
    totals, flat = numbers.sum(1), numbers.ravel()
    gap = np.arange(flat.size).repeat(flat)
    size = sizes.ravel()[gap]
    starts = lefts.ravel()[gap] + size * (np.arange(len(gap)) - (flat.cumsum() - flat)[gap])
    if len(totals) == 1:
        return Steps.of(starts[None], rounded(size)[None])
    used = np.arange(totals.max()) < totals[:, None]
    block = Steps.of(lefts[:, :1].repeat(used.shape[1], 1), np.zeros(used.shape))
    block.starts[used], block.sizes[used] = starts, rounded(size)
    return block


def shared(values: np.ndarray) -> np.ndarray:
    """`values` `(B, ...)`, or the one row that they all are."""
    return values[:1] if (values == values[0]).all() else values


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row the number of its kind, and for each kind one row that is of it."""
    if (rows == rows[0]).all():
        return np.zeros(len(rows), int), np.zeros(1, int)
    order = np.lexsort(rows.T)
    new = np.concatenate([[True], (rows[order[1:]] != rows[order[:-1]]).any(1)])
    kinds = np.empty(len(rows), int)
    kinds[order] = new.cumsum() - 1
    return kinds, order[new]
