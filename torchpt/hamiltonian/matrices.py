"""Users' matrices, dense or sparse, each in the form that is cheapest to apply."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.sparse import Sparse
from torchpt.core import inputs
from torchpt.core.limits import DENSE_SIZE

# A sparse product costs about this many times a dense one per entry, and a splitting needs about
# ten where one dense product would do. Below the size, the number of operations decides.
_SPARSE_COST = 48
_LEAST_SPARSE_SIZE = 128


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of SciPy or torch."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocoo")


def size_of(name: str, value: Any) -> int:
    value = inputs.plain_matrix(value)
    return value.shape[-1] if is_sparse(value) else inputs.as_hermitian(name, value).shape[-1]


def not_hermitian(name: str, time: float, defect: float) -> ValueError:
    """The error for a function of time."""
    return ValueError(
        f"{name} is not Hermitian at t={time:g}: it differs from its conjugate transpose by about "
        f"{defect:.1e}. Return m + m.conj().T for a coupling m, and give losses as Lindblad terms."
    )


def quadratures(name: str, value: Any, size: int) -> tuple[Tensor | Sparse, ...]:
    """M + M^H and i (M - M^H), which Re f and Im f multiply in f M plus its adjoint."""
    if not is_sparse(value := inputs.plain_matrix(value)):
        matrix = inputs.as_square(name, value, size)
        return matrix + matrix.mH, 1j * (matrix - matrix.mH)
    sparse = read_sparse(name, value, size, hermitian=False)
    turned = replace(sparse, values=1j * sparse.values)
    return tuple(Sparse.sum([x, x.adjoint()]) for x in (sparse, turned))


def pays_as_sparse(entries: int, size: int) -> bool:
    return size >= _LEAST_SPARSE_SIZE and entries * _SPARSE_COST <= size**2


def differ_on_the_diagonal(matrices: Tensor) -> bool:
    """Whether there are several `(B, 1, size, size)`, which agree on all other entries."""
    if len(matrices) == 1:
        return False
    size = matrices.shape[-1]
    others = matrices.flatten(1)[:, 1:].unflatten(1, (size - 1, size + 1))[..., :size]
    return torch.equal(others, others[:1].expand_as(others))


def entries_of(name: str, value: Any, size: int) -> tuple[Tensor, Tensor, Any]:
    """The rows and columns of one sparse matrix, and its values as they are given."""
    if tuple(value.shape) != (size, size):
        raise ValueError(
            f"{name} is sparse and has shape {tuple(value.shape)}. Give one matrix ({size}, "
            f"{size}), and sweep it by an envelope, as in (matrix, lambda t: strengths)."
        )
    if isinstance(value, Tensor):
        entries = value.to_sparse_coo().coalesce()
        return entries.indices()[0], entries.indices()[1], entries.values()
    entries = value.tocoo()
    rows, columns = (torch.from_numpy(x.astype(np.int64)) for x in (entries.row, entries.col))
    return rows, columns, entries.data


def read_sparse(name: str, value: Any, size: int, hermitian: bool = True) -> Sparse:
    """One matrix, in double precision and where it is."""
    rows, columns, values = entries_of(name, value, size)
    slack = 1e-6 if inputs.is_single(values) else 1e-9
    values = (inputs.as_finite if len(values) else inputs.as_tensor)(name, values)[None]
    # SciPy transposes in linear time, which spares the sorts below if the triangles agree exactly.
    if not hermitian or (
        not isinstance(value, Tensor) and not (value.tocsr() != value.tocsr().conj().T).nnz
    ):
        return Sparse.of(rows, columns, values, size)
    places = torch.cat([rows, columns]), torch.cat([columns, rows])
    defect = Sparse.of(*places, torch.cat([values, -values.conj()], 1).detach(), size).values.abs()
    slack = max(slack, 1e-5 * values.requires_grad)
    if defect.numel() and defect.max() > slack * values.abs().max().clamp(min=1):
        raise ValueError(
            f"{name} is not Hermitian: it differs from its conjugate transpose by "
            f"{defect.max().item():.1e}. Give both triangles, as in m + m.conj().T."
        )
    inputs.warn_if_skew(name, defect, values)
    return Sparse.of(*places, torch.cat([values, values.conj()], 1) / 2, size)


def apart(matrix: Sparse, hermitian: bool = True) -> tuple[Tensor, Sparse]:
    """The diagonal `(B or 1, size)`, which is real if it is `hermitian`, and the other entries."""
    pattern, values = matrix.pattern, matrix.values
    if values.is_complex() and not values.requires_grad and not values.imag.any():
        values = values.real
    on = pattern.rows == pattern.columns
    off = ~on & ((values != 0).any(0) | values.requires_grad)
    entries = (values.real if hermitian else values)[:, on]
    diagonal = entries.new_zeros(len(values), pattern.size).index_add(1, pattern.rows[on], entries)
    rest = Sparse.of(pattern.rows[off], pattern.columns[off], values[:, off], pattern.size)
    return diagonal, rest


def densely(matrix: Sparse) -> Tensor:
    """`(B or 1, size, size)`."""
    pattern, values = matrix.pattern, matrix.values
    flat = values.new_zeros(len(values), pattern.size**2)
    flat = flat.index_add(1, pattern.rows * pattern.size + pattern.columns, values)
    return flat.unflatten(1, (pattern.size, pattern.size))


def read_positions(position: Any, size: int) -> Tensor:
    """The position operators `(axes, size, size)`, or their diagonals if they have no more."""
    listed = list(position) if isinstance(position, list | tuple) else [position]
    listed = list(map(inputs.plain_matrix, listed))
    if any(map(is_sparse, listed)):
        given = (x if is_sparse(x) else inputs.as_tensor("position", x).to_sparse() for x in listed)
        parts = [read_sparse("position", x, size) for x in given]
        if not any(apart(part)[1].values.numel() for part in parts):
            matrices = torch.cat([apart(part)[0] for part in parts])
        elif size > 4 * DENSE_SIZE:
            raise ValueError(
                f"position is not diagonal, and at size {size} it is too large to make dense. Give "
                "it as a drive, (matrix, pulse), and as an observable."
            )
        else:
            matrices = torch.cat([densely(part).to(torch.complex128) for part in parts])
    else:
        matrices = inputs.as_hermitian("position", position, size).reshape(-1, size, size)
        diagonal = matrices.diagonal(dim1=1, dim2=2)
        if not matrices.requires_grad and matrices.count_nonzero() == diagonal.count_nonzero():
            matrices = diagonal.real.contiguous()
    if len(matrices) > 3:
        raise ValueError("position has more than three axes. Give one matrix per axis.")
    return matrices
