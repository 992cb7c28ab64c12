"""Dense Hermitian eigenproblems, solved once for members that share a matrix."""

import torch
from torch import Tensor


@torch.no_grad()
def eigh_shared(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of finite matrices `(B, ..., n, n)`.

    Members with equal matrices get the same vectors, and the member axis shrinks to 1 if all
    are equal. The vectors are real where the matrices are real to rounding.
    """
    if matrix.is_complex():
        real, imag = matrix.real, matrix.imag
        if imag.abs().max() <= 16 * torch.finfo(real.dtype).eps * real.abs().max():
            matrix = real
    if len(matrix) > 1:
        rows = (
            torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix
        ).flatten(1)
        index = torch.arange(rows.shape[1], dtype=rows.dtype, device=rows.device)
        distinct, group = (rows * index.sin()).sum(1).unique(return_inverse=True)
        members = torch.arange(len(matrix), device=rows.device)
        first = group.new_zeros(len(distinct)).scatter(0, group, members)
        if len(first) < len(matrix) and torch.equal(rows[first[group]], rows):
            values, vectors = torch.linalg.eigh(matrix[first])
            return (values, vectors) if len(first) == 1 else (values[group], vectors[group])
    values, vectors = torch.linalg.eigh(matrix)
    return values, vectors
