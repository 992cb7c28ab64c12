"""The states at a block's save times, from a Chebyshev series over each step that holds one."""

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchpt.methods.block import Steps, to_device


class DenseOutput:
    """Fills `values` `(Q, B, K, N, Ng)`, a few steps at a time.

    Attributes:
        needed: Whether each step holds an output of any member.
        lags: The time of each output since the start of the block, `(B or 1, Q)`.
    """

    def __init__(self, block: Steps, like: Tensor) -> None:
        self.steps = np.maximum(block.nodes - (block.lags == 0), 0)
        sizes = np.take_along_axis(block.sizes, self.steps, 1)
        shares = block.nodes - self.steps + block.lags / np.where(sizes > 0, sizes, 1)
        before = np.take_along_axis(block.sizes.cumsum(1), self.steps, 1) - sizes
        self.places, self.lags = 2 * shares - 1, before + shares * sizes
        self.at_end = bool((block.nodes == block.counts[:, None]).all())
        self.needed = np.zeros(block.sizes.shape[1], bool)
        self.needed[self.steps] = not self.at_end
        self.values = like.new_empty(block.nodes.shape[1], *like.shape)

    def fill(self, steps: range, series: Tensor) -> None:
        """From the `series` `(S, terms, B, K, N, Ng)` of those of `steps` that are needed."""
        own, terms = (self.steps >= steps.start) & (self.steps < steps.stop), series.shape[1]
        slots = self.needed[steps.start : steps.stop].cumsum() - 1
        members, columns = np.nonzero(own)
        slots, device = slots[self.steps[members, columns] - steps.start], series.device
        weights = to_device(device, chebvander(self.places[members, columns], terms - 1))
        weights = weights.to(series.real.dtype)
        count = series.shape[2] if len(own) > 1 else 1  # members with equal steps count as one
        table = torch.view_as_real(series.contiguous()).view(len(series) * terms * count, -1)
        target = torch.view_as_real(self.values).view(len(self.values) * count, -1)
        if len(series) * count == 1:
            values = weights @ table
        else:
            rows = (slots * terms * count + members)[:, None] + count * np.arange(terms)
            rows = to_device(device, rows)
            values = embedding_bag(rows, table, mode="sum", per_sample_weights=weights)
        target.index_copy_(0, to_device(device, columns * count + members), values)
