"""Fourier transforms between a small box of modes and a grid, one axis at a time.

The box holds the frequencies 0 to m - 1 of a grid of about 2 m points. Going axis by axis skips
the lines that hold only zeros. A short axis is transformed by a matrix product, which also skips
the zeros within a line, and a long one by FFT.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpt.core.algebra import phase

_MATRIX_MODES = 32  # up to here the product beats a padded FFT


def to_grid(box: Tensor, shape: Sequence[int]) -> Tensor:
    """From `(..., m1, m2, m3)` to `(..., *shape)`. It keeps norms."""
    for dim in (-1, -2, -3):
        if box.shape[dim] > _MATRIX_MODES:
            box = torch.fft.ifft(box, shape[dim], dim, norm="ortho")
        else:
            box = _along(dim, _waves(shape[dim], box.shape[dim], box.dtype, box.device)[0], box)
    return box


def to_box(values: Tensor, box: Sequence[int]) -> Tensor:
    """The adjoint of `to_grid`."""
    for dim in (-3, -2, -1):
        if box[dim] > _MATRIX_MODES:
            values = torch.fft.fft(values, dim=dim, norm="ortho").narrow(dim, 0, box[dim])
        else:
            matrix = _waves(values.shape[dim], box[dim], values.dtype, values.device)[1]
            values = _along(dim, matrix, values)
    return values


def _along(dim: int, matrix: Tensor, values: Tensor) -> Tensor:
    if dim == -1:
        return values @ matrix.T
    if dim == -2:
        return matrix @ values
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


@functools.lru_cache(maxsize=64)
def _waves(n: int, m: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """exp(2 pi i x g / n) / sqrt(n) as `(n, m)`, and its adjoint."""
    with torch.inference_mode(False):
        index = torch.arange(n, dtype=torch.float64, device=device)
        matrix = phase(2 * math.pi / n * (index[:, None] * index[:m] % n)) / math.sqrt(n)
        return matrix.to(dtype), matrix.T.conj_physical().contiguous().to(dtype)
