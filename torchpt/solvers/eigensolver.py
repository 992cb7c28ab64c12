"""The lowest eigenpairs of a batch of Hermitian operators, by LOBPCG.

Vectors are rows, `(..., M, n)`, real or complex. The search basis [X, P, W] is kept orthonormal,
so the iteration stays stable down to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.algebra import Map, combine, overlap
from torchpt.solvers.dense import eigh, qr


@dataclass(frozen=True)
class Eigenpairs:
    """Ascending `values` `(..., M)`, orthonormal `vectors` and the norms of their residuals."""

    values: Tensor
    vectors: Tensor
    residuals: Tensor
    iterations: int


@torch.no_grad()
def lobpcg(
    apply: Map,
    precondition: Callable[[Tensor, Tensor, Tensor], Tensor],
    guess: Tensor,
    *,
    tolerance: Tensor,
    max_iterations: int,
    outlier_factor: float = 1.0,
) -> Eigenpairs:
    """Improve the independent rows of `guess` until each residual is within `tolerance`.

    Args:
        apply: The operator, for any number of rows.
        precondition: Takes residuals with their vectors and values to search directions.
        guess: `(..., M, n)`, with 3 M at most n.
        tolerance: Broadcasts to `(..., M)`. Infinity marks a guard row, which is there to speed
            up the rows below it.
        max_iterations: After these the pairs are returned as they are, so check `residuals`.
        outlier_factor: By this factor a few rows may miss `tolerance`, if each entry of the first
            axis meets it in the root mean square.
    """
    count = guess.shape[-2]
    # X, P and W lie side by side in buffers that are made once.
    basis = guess.new_empty(*guess.shape[:-2], 3 * count, guess.shape[-1])
    images = torch.empty_like(basis)
    x, image = basis[..., :count, :], images[..., :count, :]
    x.copy_(_orthonormal(_orthonormal(unit(guess))[0])[0])
    image.copy_(apply(x))
    projected = overlap(x, image)
    used, iteration = count, 0
    active = torch.arange(0, device=guess.device)
    while True:
        values, rotation = eigh(projected)
        kept = _with_momentum(rotation, count, active)
        for buffer in (basis, images):
            buffer[..., : kept.shape[-1], :] = combine(buffer[..., :used, :], kept)
        projected, used, values = kept.mH @ projected @ kept, kept.shape[-1], values[..., :count]

        residual = torch.addcmul(image, values[..., None], x, value=-1)
        norms = _norm(residual)
        waiting = (norms > tolerance).reshape(-1, count).any(0)
        misses = (norms / tolerance).reshape(len(norms), -1)
        nearly = (misses.amax(1) <= outlier_factor) & (misses.square().mean(1) <= 1)
        if iteration == max_iterations or nearly.all() or not waiting.any():
            return Eigenpairs(values, x.clone(), norms, iteration)
        iteration += 1
        guards = tolerance.isinf().expand_as(norms).reshape(-1, count).all(0)
        active = (waiting | guards).nonzero()[:, 0]

        search = precondition(residual[..., active, :], x[..., active, :], values[..., active])
        del residual
        search, alive = _complement(unit(search), basis[..., :used, :])
        new = slice(used, used + len(active))
        basis[..., new, :], images[..., new, :] = search, apply(search)
        del search
        used = new.stop
        # <X|H|W> is as small as the residual, so it is taken from the accurate H X.
        projected = bordered(projected, overlap(images[..., :used, :], basis[..., new, :]), alive)


def outside(basis: Tensor, rows: Tensor) -> Tensor:
    """The part of `rows` that is orthogonal to the orthonormal rows of `basis`."""
    return rows - combine(basis, overlap(basis, rows))


def _norm(rows: Tensor) -> Tensor:
    flat = torch.view_as_real(rows.resolve_conj()).flatten(-2) if rows.is_complex() else rows
    return torch.linalg.vector_norm(flat, dim=-1)


def unit(rows: Tensor) -> Tensor:
    """`rows` at length 1. Those that are zero stay so."""
    norms = _norm(rows)[..., None]
    return rows * torch.where(norms > 0, 1 / norms, 0)


def _orthonormal(rows: Tensor, floor: float = 0.0) -> tuple[Tensor, Tensor]:
    """Whiten rows of length 1 at most. Directions of weight below `floor` become zero rows."""
    weights, directions = eigh(overlap(rows, rows))
    scale = weights.clamp(min=10 * torch.finfo(weights.dtype).eps).rsqrt()
    if floor:
        scale = scale * (weights > floor)
    return combine(rows, directions * scale[..., None, :]), weights


def _complement(rows: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows for what `rows` add to `basis`, and which of them are not zero."""
    floor = 1e-3
    # Projecting once would pass on the rounding errors of `basis`, magnified at every iteration.
    rows, weights = _orthonormal(outside(basis, outside(basis, rows)))
    if weights.min() < floor:  # cancellation has cost digits, which a second pass restores
        rows, weights = _orthonormal(outside(basis, rows), floor)
    return rows, weights >= floor


def _with_momentum(rotation: Tensor, count: int, active: Tensor) -> Tensor:
    """The coefficients of the new X, then of orthonormal P along the last move of `active`."""
    if len(active) == 0:
        return rotation
    rest = rotation[..., count:]
    moves = qr(rest[..., active, :].mH)[0]
    return torch.cat([rotation[..., :count], rest @ moves], -1)


def bordered(projected: Tensor, columns: Tensor, alive: Tensor) -> Tensor:
    """Extend a projected operator. Zero rows get a value too high to be picked."""
    side, corner = columns.split([projected.shape[-1], columns.shape[-1]], -2)
    high = projected.abs().sum(-1).amax(-1) + columns.abs().sum(-2).amax(-1)
    corner = corner + torch.diag_embed(torch.where(alive, 0, 2 * high[..., None]))
    return torch.cat([torch.cat([projected, side], -1), torch.cat([side.mH, corner], -1)], -2)
