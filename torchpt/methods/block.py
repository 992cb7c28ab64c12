"""A block of time steps, and the states that are wanted from it.

A torch operation costs microseconds however small its tensors are, so small systems are fast only
if one operation serves many steps or save times. Steppers are therefore handed whole blocks.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.core.inputs import CPU


@dataclass(frozen=True)
class Steps:
    """S steps in a row, and Q outputs. The arrays are on the host, with a row per member or one.

    Attributes:
        starts, sizes: Of the steps, float64 `(B or 1, S)`. A member with fewer steps than the
            others ends with steps of size zero.
        nodes, lags: Output q is the state `lags[:, q]` after the end of the first `nodes[:, q]`
            steps, `(B or 1, Q)`. A lag is zero or less than the step that it falls into.
    """

    starts: np.ndarray
    sizes: np.ndarray
    nodes: np.ndarray
    lags: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, sizes: np.ndarray) -> "Steps":
        """Steps with no outputs."""
        return cls(starts, sizes, np.empty((len(starts), 0), int), starts[:, :0])

    @property
    def counts(self) -> np.ndarray:
        """Each member's number of steps, `(B or 1,)`."""
        return np.count_nonzero(self.sizes, 1)

    def take(self, members: np.ndarray | slice) -> "Steps":
        if len(self.starts) == 1:
            return self
        return Steps(*(values[members] for values in vars(self).values()))

    def tiled(self, copies: int) -> "Steps":
        """This block for a batch whose members are repeated `copies` times, as by `tile`."""
        if len(self.starts) == 1:
            return self
        return Steps(*(np.tile(values, (copies, 1)) for values in vars(self).values()))

    def halved(self) -> "Steps":
        """Each step as two, and no outputs."""
        sizes = (self.sizes / 2).repeat(2, 1)
        starts = self.starts.repeat(2, 1)
        starts[:, 1::2] += sizes[:, 1::2]
        return Steps.of(starts, sizes)

    def with_nodes(self, nodes: np.ndarray) -> "Steps":
        """With further outputs at the ends of steps, after those that it has."""
        lags = np.concatenate([self.lags, np.zeros(nodes.shape)], 1)
        return replace(self, nodes=np.concatenate([self.nodes, nodes], 1), lags=lags)

    def with_times(self, times: np.ndarray) -> "Steps":
        """With outputs at `times` `(B or 1, Q)`. One that misses a node by rounding is on it."""
        slack = 100 * rounding_of(np.abs(self.starts[:, :1]) + self.sizes.sum(1, keepdims=True))
        ends = np.where(self.sizes > 0, self.starts + self.sizes - slack, np.inf)
        nodes = search_rows(ends, times)
        inside = np.minimum(nodes, self.sizes.shape[1] - 1)
        lags = times - np.take_along_axis(self.starts, inside, 1)
        lags = lags * ((lags > slack) & (nodes < self.counts[:, None]))
        if len(lags) == 1 and lags.any():  # lags that differ by rounding can share tables
            distinct = np.unique(lags)
            distinct = distinct[np.diff(distinct, prepend=-np.inf) > slack[0] / 100]
            lags = distinct[distinct.searchsorted(lags, "right") - 1]
        return replace(self, nodes=nodes, lags=lags)

    def until(self, limits: np.ndarray) -> "Steps":
        """Without the steps that start at or after each member's limit `(B,)`."""
        whole, limits = self.starts + self.sizes / 2 < limits[:, None], limits[:, None]
        shape = len(limits), self.nodes.shape[1]
        outputs = (np.broadcast_to(x, shape) for x in (self.nodes, self.lags))
        return Steps(np.where(whole, self.starts, self.starts[:, :1]), self.sizes * whole, *outputs)


def rounding_of(span: np.ndarray | float) -> np.ndarray:
    """How far apart two times may be that are meant to be equal, if sums reach up to `span`."""
    return np.multiply(span, 2e-14)


def rounded(sizes: np.ndarray) -> np.ndarray:
    """Step sizes rounded to 43 bits, so that those of an even grid share their propagators."""
    fraction, exponent = np.frexp(sizes)
    return np.ldexp(np.round(fraction * 2.0**43), exponent - 43)


def rows_of(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Those of `members`, or the one row that all share."""
    return values if len(values) == 1 else values[members]


def search_rows(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How many entries of each sorted row are at most each of that row's `values`."""
    if len(rows) == 1:
        return rows[0].searchsorted(values, "right")
    return torch.searchsorted(to_device(CPU, rows), to_device(CPU, values), right=True).numpy()


def to_device(device: torch.device, values: np.ndarray) -> Tensor:
    """A copy of a host array on `device`."""
    return torch.from_numpy(np.array(values, order="C")).to(device)
