"""The times on which adaptive steps must land, on the host."""

import numpy as np

from torchpt.fields.activity import Activity
from torchpt.methods.block import rows_of, search_rows


class Edges:
    """Those of an `Activity`. Two that are closer than `slack` count as one.

    Attributes:
        own: Sorted rows `(B or 1, edges + 1)`, which end in infinity.
        tables: Pairs of such a row, which all members share, and their delays `(B or 1,)`.
        count: At least the number that any member has.
        kinds: A number `(B or 1,)` that is the same for members with the same edges.
    """

    def __init__(self, activity: Activity, slack: float) -> None:
        self.slack, own = slack, activity.corners.numpy(force=True)
        pairs = [(x.times.numpy(force=True), x.delay.numpy(force=True)) for x in activity.tables]
        shared = [times + delay for times, delay in pairs if len(delay) == 1]
        pairs = [(times, delay) for times, delay in pairs if len(delay) > 1]
        if len(own) == 1:
            own = np.concatenate([own, *shared], 1)
        elif shared:
            pairs.append((np.concatenate(shared, 1), np.zeros(1)))
        self.own, self.tables = self._tidy(own), [(self._tidy(x)[0], y) for x, y in pairs]
        self.count = self.own.shape[1] - 1 + sum(len(times) - 1 for times, _ in self.tables)
        self.kinds = np.zeros(1, int)
        if (members := max([len(own), *(len(delay) for _, delay in pairs)])) > 1:
            columns = [self.own] * (len(own) > 1) + [delay[:, None] for _, delay in pairs]
            rows = np.concatenate([np.broadcast_to(x, (members, x.shape[1])) for x in columns], 1)
            self.kinds = np.unique(rows, return_inverse=True, axis=0)[1].ravel()

    @property
    def shared(self) -> bool:
        return len(self.kinds) == 1

    def after(self, members: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` edges of each of `members` after its `times`, padded with infinity.

        If the edges are `shared`, the `times` may be any number.
        """
        own, numbers = rows_of(self.own, members), np.arange(min(count, self.count + 1))
        ahead = search_rows(own, times[:, None]) + numbers
        found = [np.take_along_axis(own, np.minimum(ahead, own.shape[1] - 1), 1)]
        for knots, delays in self.tables:
            delay = rows_of(delays, members)[:, None]
            ahead = knots.searchsorted(times[:, None] - delay, "right") + numbers
            found.append(knots[np.minimum(ahead, len(knots) - 1)] + delay)
        return self._tidy(np.concatenate(found, 1))[:, : len(numbers)] if self.tables else found[0]

    def _tidy(self, edges: np.ndarray) -> np.ndarray:
        """Sorted and without repeats, each of which would take the place of a step."""
        edges = np.sort(np.concatenate([edges, np.full((len(edges), 1), np.inf)], 1))
        edges[:, 1:][edges[:, 1:] <= edges[:, :-1] + self.slack / 2] = np.inf
        return np.sort(edges)[:, : np.isfinite(edges).sum(1).max() + 1]
