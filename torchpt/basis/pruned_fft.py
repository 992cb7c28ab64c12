"""Fourier transforms between a small box of modes and a grid, one axis at a time.

The box holds m neighbouring frequencies of a grid of about 2 m points. Going axis by axis skips
the lines that hold only zeros. A long axis is transformed by FFT. A short one is transformed by a
matrix product, which also skips the zeros within a line. On the first two axes that matrix is
Hartley's, cas = cos + sin, which is real and so halves the arithmetic: for frequencies g that are
centred on zero, sum_g (c_g - i c_-g) cas(g x) = (1 - i) sum_g c_g exp(i g x).

The values on the grid are therefore the orbital times a phase that depends only on the point. It
cancels in densities, in local potentials and in the products of exchange.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpt.core.algebra import phase

_MATRIX_MODES = 27  # up to here the product beats a padded FFT


def to_grid(box: Tensor, shape: Sequence[int]) -> Tensor:
    """From `(..., m1, m2, m3)` to `(..., *shape)`. It keeps norms."""
    for dim in (-3, -2):
        if box.shape[dim] <= _MATRIX_MODES:
            box = torch.add(box, box.flip(dim), alpha=-1j)
    for dim in _order(box.shape):
        if box.shape[dim] > _MATRIX_MODES:
            box = torch.fft.ifft(box, shape[dim], dim, norm="ortho")
        else:
            box = _along(dim, _matrices(dim, shape[dim], box.shape[dim], *_kind(box))[0], box)
    return box


def to_box(values: Tensor, box: Sequence[int]) -> Tensor:
    """The adjoint of `to_grid`."""
    for dim in reversed(_order(box)):
        if box[dim] > _MATRIX_MODES:
            values = torch.fft.fft(values, dim=dim, norm="ortho").narrow(dim, 0, box[dim])
        else:
            matrix = _matrices(dim, values.shape[dim], box[dim], *_kind(values))[1]
            values = _along(dim, matrix, values)
    for dim in (-3, -2):
        if box[dim] <= _MATRIX_MODES:
            values = torch.add(values, values.flip(dim), alpha=1j)
    return values


def _order(box: Sequence[int]) -> tuple[int, ...]:
    """The last and largest stage is fastest as a real product, or as an FFT of contiguous lines."""
    return (-1, -2, -3) if box[-3] <= _MATRIX_MODES else (-3, -2, -1)


def _kind(values: Tensor) -> tuple[torch.dtype, torch.device]:
    return values.dtype, values.device


def _along(dim: int, matrix: Tensor, values: Tensor) -> Tensor:
    if dim == -1:
        return values @ matrix.T
    pairs = torch.view_as_real(values.resolve_conj())
    product = matrix @ pairs.flatten(dim)
    return torch.view_as_complex(product.unflatten(-1, pairs.shape[dim:]))


@functools.lru_cache(maxsize=64)
def _matrices(
    dim: int, n: int, m: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The matrix `(n, m)` from modes to points, and its adjoint."""
    with torch.inference_mode(False):
        index = torch.arange(n, dtype=torch.float64, device=device)
        waves = phase(math.pi / n * (index[:, None] * (2 * index[:m] - m + 1) % (2 * n)))
        if dim != -1:
            waves, dtype = (waves.real + waves.imag) / math.sqrt(2), dtype.to_real()
        matrix = (waves / math.sqrt(n)).to(dtype)
        return matrix, matrix.T.conj_physical().contiguous()
