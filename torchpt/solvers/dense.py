"""Batched `eigh` and `qr`. The project calls these, which keep within what works on CUDA.

The limits come from public reports, and have not been measured here:

- cuSOLVER's batched `eigh` raises beyond some 32,000 matrices (mujocolab/mjlab#732).
- In complex64 it can return vectors that are not orthonormal, with no error (pytorch#192483).
- Before torch 2.12 it loops over matrices above 32 x 32, at some 2 ms each (pytorch#174674 and
  #175585). The CPU is faster for the smaller of those.
- `qr` forms Q by a loop over the matrices, at 25 us or more each (pytorch#143281).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpt.core.batch import collapse, distinct, take

_MOST_MATRICES = 1 << 14  # in one call to cuSOLVER
_MOST_ENTRIES = 1 << 24  # likewise, since its workspace grows with the batch
_HOST_EIGH_SIZES = range(33, 65) if torch.__version__ < "2.12" else range(0)
_HOST_QR_WORK = 1 << 15  # rows x columns^2, up to which the CPU is faster than a turn of that loop
_FEW = 8  # matrices, for which a loop costs less than the trip to the CPU


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues `(..., n)` and eigenvectors, as columns, of Hermitian `(..., n, n)`."""
    values, vectors = _hermitian(torch.linalg.eigh, matrix)
    return values, vectors


def eigvalsh(matrix: Tensor) -> Tensor:
    """The eigenvalues of `eigh` alone."""
    return _hermitian(lambda x: [torch.linalg.eigvalsh(x)], matrix)[0]


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced factors Q and R of `(..., m, n)`."""
    rows, columns = matrix.shape[-2:]
    hosted = matrix.shape[:-2].numel() > _FEW and rows * columns**2 <= _HOST_QR_WORK
    basis, triangle = torch.linalg.qr(matrix.cpu() if hosted else matrix)
    return basis.to(matrix.device), triangle.to(matrix.device)


def _hermitian(solve: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> Sequence[Tensor]:
    """`solve(matrix)`. On a GPU it is done in double precision, and in pieces."""
    if not matrix.is_cuda or not matrix.numel():
        return solve(matrix)
    size, dtype = matrix.shape[-1], matrix.dtype
    flat = matrix.reshape(-1, size, size)
    if size in _HOST_EIGH_SIZES and len(flat) > _FEW:
        flat = flat.cpu()
    count = max(1, min(_MOST_MATRICES, _MOST_ENTRIES // size**2))
    pieces = [solve(x.to(torch.promote_types(dtype, torch.float64))) for x in flat.split(count)]
    found = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    moved = (x.to(matrix.device, dtype if x.is_complex() else dtype.to_real()) for x in found)
    return [x.reshape(*matrix.shape[:-2], *x.shape[1:]) for x in moved]


@torch.no_grad()
def eigh_shared(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` of finite matrices `(B, ..., n, n)`, solved once for members that share one.

    Members with equal matrices get the same vectors, and the member axis shrinks to 1 if all
    are equal. The vectors are real where the matrices are real to rounding.
    """
    if matrix.is_complex():
        real, imag = matrix.real, matrix.imag
        if imag.abs().max() <= 16 * torch.finfo(real.dtype).eps * real.abs().max():
            matrix = real
    matrix = collapse(matrix.detach())
    first, kind = distinct(matrix)
    return take(eigh(take(matrix, first)), kind)
