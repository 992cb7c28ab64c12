"""Products and eigenvectors of very many small matrices `(..., K, n, n)`.

A library takes them one by one, and then spends more on each call than on its arithmetic. Here they
are *planar*: K is fastest in memory, so that one operation serves an entry of all of them.
"""

import torch
from torch import Tensor

from torchpt.solvers import dense

LARGEST = 8  # the size up to which planar products beat those of BLAS
_MANY = 64  # matrices, from which the further calls pay


def planar(matrices: Tensor) -> Tensor:
    """The same matrices, in the order in memory that suits `product`."""
    if matrices.shape[-1] > LARGEST:
        return matrices.contiguous()
    return matrices.movedim(-3, -1).contiguous().movedim(-1, -3)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right."""
    if left.shape[-1] > LARGEST or max(left.shape[-3], right.shape[-3]) < _MANY:
        return left @ right
    left, right = (x if x.stride(-3) == 1 else planar(x) for x in (left, right))
    pairs = zip(left.resolve_conj().split(1, -1), right.resolve_conj().split(1, -2), strict=True)
    total = torch.mul(*next(pairs))
    for column, row in pairs:
        total = total.addcmul(column, row) if total.requires_grad else total.addcmul_(column, row)
    return total


@torch.no_grad()
def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues and eigenvectors, as columns, with no gradient.

    A matrix that is not finite gives zeros or NaN, and does not stop the others.
    """
    if matrices.shape[-1] == 2:
        return _of_two(matrices)
    return dense.eigh(matrices.nan_to_num(0, 0, 0))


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
