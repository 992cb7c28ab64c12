"""The electrons on each point of a single block, from the orbitals of an explicit stage."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpt.methods.explicit.buffers import Buffers


def charge_function(buffers: Buffers, weights: Tensor) -> Callable[[], Tensor]:
    """It gives `(B, Ng)` at the `point` of the `buffers`, for `weights` `(B or 1, 1, N, 1)`."""
    (members, _, rank, size), pairs = buffers.shape, buffers.flat_point
    weights = weights.view(-1, rank, 1)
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
