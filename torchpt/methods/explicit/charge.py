"""The electrons on each point of each block, from the orbitals of an explicit stage."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpt.core.batch import collapse
from torchpt.methods.explicit.buffers import FEW, Buffers


def charge_function(buffers: Buffers, weights: Tensor) -> Callable[[], Tensor]:
    """It gives `(B K, Ng)` at the `point` of the `buffers`, for `weights` `(B or 1, K, N, 1)`."""
    (rank, size), members, pairs = buffers.shape[2:], buffers.shape[:2].numel(), buffers.flat_point
    weights = collapse(weights.expand(*buffers.shape[:3], 1).flatten(0, 1))
    charge, squares = weights.new_empty(members, size), torch.empty_like(pairs)
    if rank == 1:  # a product with so short an axis is slow
        shape = (size, members) if buffers.in_columns else (members, size)
        halves = squares.view(*shape, 2).unbind(-1)
        halves = tuple(x.T for x in halves) if buffers.in_columns else halves
        weight = None if (weights == 1).all() else weights[:, 0]

        def of_one() -> Tensor:
            torch.mul(pairs, pairs, out=squares)
            torch.add(*halves, out=charge)
            return charge if weight is None else charge.mul_(weight)

        return of_one
    if rank >= FEW and buffers.in_columns and (weights == weights[:, :1]).all():
        orbitals, lengths = pairs.view(size, members, -1), weights.new_empty(size, members)
        across, share = lengths.T, None if (weights == 1).all() else weights[:, 0]

        def equally_filled() -> Tensor:  # It needs no room for the squares.
            torch.linalg.vector_norm(orbitals, dim=-1, out=lengths)
            torch.mul(across, across, out=charge)
            return charge if share is None else charge.mul_(share)

        return equally_filled
    if buffers.in_columns:
        weights, sums = weights.expand(-1, -1, 2).flatten(1), weights.new_empty(size, members)
        grouped, result, turned = squares.view(size, members, -1), sums.view(-1), sums.T
        rows, each = grouped.flatten(0, 1), len(weights) > 1
        vector = torch.ones_like(weights[0]) if each else weights[0].contiguous()

        def in_columns() -> Tensor:
            torch.mul(pairs, pairs, out=squares)
            if each:
                grouped.mul_(weights)
            torch.mv(rows, vector, out=result)
            return charge.copy_(turned)

        return in_columns
    weights, grouped = weights.mT.expand(members, -1, -1), squares.view(members, rank, -1)
    sums = weights.new_empty(members, 1, 2 * size)
    halves = sums[:, 0, ::2], sums[:, 0, 1::2]

    def in_rows() -> Tensor:
        torch.mul(pairs, pairs, out=squares)
        torch.bmm(weights, grouped, out=sums)
        return torch.add(*halves, out=charge)

    return in_rows
