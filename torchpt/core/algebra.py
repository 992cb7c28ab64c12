"""Products of orbital sets.

The engine stores orbitals as rows, `(..., N, Ng)`, the transpose of the paper's Phi, because
FFTs along the contiguous axis are several times faster. These functions carry the paper's
meaning, so that the code that calls them reads like the paper.
"""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. Single matrices skip the batched kernel, which copies a conjugated factor."""
    if left.ndim == right.ndim == 4 and left.shape[:2] == right.shape[:2] == (1, 1):
        return (left.squeeze((0, 1)) @ right.squeeze((0, 1)))[None, None]
    return left @ right


def overlap(left: Tensor, right: Tensor) -> Tensor:
    """Left^H Right, as `(..., N, M)`."""
    return product(right, left.mH).mT


def combine(orbitals: Tensor, coefficients: Tensor) -> Tensor:
    """Phi C: the combinations of `orbitals` that the columns of `coefficients` give."""
    return coefficients.mT @ orbitals


def transform(matrix: Tensor, orbitals: Tensor) -> Tensor:
    """A Phi for matrices `(B or 1, K or 1, Ng, Ng)`. A real A takes half the arithmetic.

    Orbitals that are stored by columns stay so.
    """
    if orbitals.is_complex() and orbitals.stride(-1) != 1 and orbitals.mT.is_contiguous():
        if matrix.is_complex():
            return (matrix @ orbitals.mT).mT
        pairs = matrix @ torch.view_as_real(orbitals.mT.resolve_conj()).flatten(-2)
        return torch.view_as_complex(pairs.unflatten(-1, (-1, 2))).mT
    right = matrix.mT
    if right.shape[:-2].numel() == 1:  # one large product, not many small ones
        right = right.reshape(right.shape[-2:])
    if matrix.is_complex() or not orbitals.is_complex():
        return orbitals.to(right.dtype) @ right
    parts = torch.cat([orbitals.real, orbitals.imag], -2) @ right
    return torch.complex(*parts.chunk(2, -2))


def multiplier(matrix: Tensor) -> Map:
    """The map Phi -> A Phi, with less overhead than `transform` if A is one complex matrix."""
    if not matrix.is_complex() or matrix.shape[:-2].numel() > 1:
        return partial(transform, matrix)
    right = matrix.reshape(matrix.shape[-2:]).mT.resolve_conj()
    return lambda orbitals: orbitals @ right


def for_each_set(function: Map, sets: Tensor) -> Tensor:
    """Apply a map of orbitals `(B, K, N, Ng)` to several `sets` of them, as further orbitals."""
    rows = function(sets.permute(1, 2, 0, 3, 4).flatten(2, 3))
    return rows.unflatten(2, (len(sets), -1)).permute(2, 0, 1, 3, 4)


def for_real_products(orbitals: Tensor) -> Tensor:
    """The same orbitals, stored by columns if they are long, so that `transform` need not copy.

    Short ones gain more from being multiplied for all members at once.
    """
    return orbitals.mT.contiguous().mT if orbitals.shape[-1] >= 128 else orbitals


def scale_(values: Tensor, factor: Tensor) -> Tensor:
    """values * factor, in place unless a graph is being built. `values` must be a temporary."""
    return values * factor if torch.is_grad_enabled() else values.mul_(factor)


def add_weighted(start: Tensor, weights: Iterable[float], terms: Iterable[Tensor]) -> Tensor:
    """start + sum of weight * term, in one temporary. Zero weights cost nothing."""
    total = start
    for weight, term in zip(weights, terms, strict=True):
        if weight:
            add = total.add if total is start else total.add_
            total = add(term, alpha=weight)
    return total


def squared_norm(values: Tensor, dims: int) -> Tensor:
    """Sum of |values|^2 over the last `dims` axes."""
    if values.is_complex():
        values, dims = torch.view_as_real(values.resolve_conj()), dims + 1
    return torch.linalg.vector_norm(values.flatten(-dims), dim=-1).square()


def norm(values: Tensor) -> Tensor:
    """The Frobenius norm of each member, `(B,)`. Taken in real arithmetic, which is faster."""
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    return torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))


def trace(matrix: Tensor) -> Tensor:
    """Trace over the last two axes."""
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def identity(size: int, like: Tensor) -> Tensor:
    """The identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def phase(angle: Tensor, modulus: Tensor | None = None) -> Tensor:
    """modulus exp(i angle), several times faster than the complex `exp` or `polar`."""
    if modulus is not None:
        return torch.complex(torch.cos(angle) * modulus, torch.sin(angle) * modulus)
    return torch.complex(torch.cos(angle), torch.sin(angle))
