"""Products and eigenvectors of very many small matrices `(..., K, n, n)`.

A library takes them one by one. For n = 2 it then spends more on each call than on its arithmetic,
so those go entry by entry, which is fastest if K is the fastest axis in memory.
"""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpt.solvers import dense

ENTRYWISE = 2  # the size up to which products go entry by entry
# Entries of matrices whose eigenvectors take far longer than starting a thread does, and which
# torch still copies without threads of its own.
_SHARED = 1 << 14
_THREADED = 32  # the size beyond which LAPACK shares one matrix among threads itself


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right."""
    if max(*left.shape[-2:], right.shape[-1]) > ENTRYWISE:
        return left @ right
    pairs = zip(left.split(1, -1), right.split(1, -2), strict=True)
    total = torch.mul(*next(pairs))
    for column, row in pairs:
        total = total.addcmul(column, row)
    return total


@torch.no_grad()
def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors, as columns, with no gradient.

    A matrix that is not finite does not stop the others. torch gives a batch to LAPACK on one
    thread, so a large one is shared out here.
    """
    size, shape = matrices.shape[-1], matrices.shape
    if size == 2:
        return _of_two(matrices)
    matrices = matrices.detach()
    if not matrices.is_cpu or not matrices.sum().isfinite():
        matrices = matrices.nan_to_num(0, 0, 0)
    threads = min(torch.get_num_threads(), matrices.numel() // _SHARED)
    if threads < 2 or size > _THREADED or not matrices.is_cpu:
        return dense.eigh(matrices)
    flat = matrices.flatten(0, -3)
    values, vectors = flat.real.new_empty(flat.shape[:2]), flat.new_empty(flat.shape).mT

    def solve(piece: Tensor, own_values: Tensor, own_vectors: Tensor) -> None:
        for target, found in zip((own_values, own_vectors), dense.eigh(piece), strict=True):
            target.copy_(found)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(solve, *(x.split(_SHARED // size**2) for x in (flat, values, vectors))))
    return values.view(shape[:-1]), vectors.unflatten(0, shape[:-2])


def _of_two(matrices: Tensor) -> tuple[Tensor, Tensor]:
    first, second, coupling = (
        matrices[..., 0, 0].real,
        matrices[..., 1, 1].real,
        matrices[..., 1, 0],
    )
    size, half = coupling.abs(), (second - first) / 2
    angle, turn = torch.atan2(size, half) / 2, torch.where(size > 0, coupling.sgn(), 1)
    cosine, sine, radius = angle.cos(), angle.sin(), size.hypot(half)
    entries = cosine.to(turn.dtype), sine.to(turn.dtype), -sine * turn, cosine * turn
    values = torch.stack([first + half - radius, first + half + radius], -2).mT
    return values, torch.stack(entries, -2).mT.unflatten(-1, (2, 2))
