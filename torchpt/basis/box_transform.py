"""From a box of plane waves to the density's grid, which is about twice as long, and back.

Both transforms go axis by axis, and so skip the lines that hold only zeros. They keep norms.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_SHORT = 23  # waves along an axis, up to which a matrix product is faster than an FFT on a CPU


class FourierBox:
    """The sum of c_j exp(2 pi i j x / n) along each axis, by FFT, for j from 0 within the `box`."""

    tile = 1 << 19
    """The grid points that a CPU should transform at once, so that they stay in cache."""

    def __init__(self, box: tuple[int, ...], shape: tuple[int, ...]) -> None:
        self.box, self.shape = box, shape
        self.scale = math.prod(shape) ** -0.5
        """The factor that both directions leave to the caller, who has fewer numbers to scale."""

    def to_grid(self, values: Tensor) -> Tensor:
        """From `(..., *box)` to `(..., points)`."""
        for dim in (-3, -2, -1):
            values = torch.fft.ifft(values, self.shape[dim], dim, norm="forward")
        return values.flatten(-3)

    def to_box(self, values: Tensor) -> Tensor:
        """The adjoint of `to_grid`."""
        values = values.unflatten(-1, self.shape)
        for dim in (-1, -2, -3):
            values = torch.fft.fft(values, dim=dim).narrow(dim, 0, self.box[dim])
        return values


class HartleyBox(FourierBox):
    """The same by matrix products, but for a phase on each point that no density or potential sees.

    With j counted from the middle of the box, the sum of c_j exp(i j t) is (1 + i) / 2 times that
    of (c_j - i c_-j) (cos j t + sin j t). So the first two axes take real matrices, which halves
    the arithmetic, and need none of the transposed copies that their FFTs do.
    """

    tile = 1 << 17

    def __init__(self, box: tuple[int, ...], shape: tuple[int, ...]) -> None:
        super().__init__(box, shape)
        self.scale /= 2
        self._made: dict[Any, list[Tensor]] = {}

    @staticmethod
    def suits(box: tuple[int, ...]) -> bool:
        """Whether it is the faster one. The cost of a product grows with the length of its axis."""
        return 2 * box[0] + box[1] <= 3 * _SHORT

    def to_grid(self, values: Tensor) -> Tensor:
        first, second, third = self._matrices(values)[:3]
        for dim in (-3, -2):
            values = torch.add(values, values.flip(dim), alpha=-1j)
        if self.box[2] <= _SHORT:
            values = values @ third
        else:
            values = torch.fft.ifft(values, self.shape[2], norm="forward")
        parts = first @ (second @ torch.view_as_real(values).flatten(-2)).flatten(-2)
        return torch.view_as_complex(parts.view(*parts.shape[:-2], math.prod(self.shape), 2))

    def to_box(self, values: Tensor) -> Tensor:
        first, second, third = self._matrices(values)[3:]
        parts = torch.view_as_real(values).flatten(-2).unflatten(-1, (self.shape[0], -1))
        parts = second @ (first @ parts).unflatten(-1, (self.shape[1], 2 * self.shape[2]))
        values = torch.view_as_complex(parts.unflatten(-1, (self.shape[2], 2)))
        if self.box[2] <= _SHORT:
            values = values @ third
        else:
            values = torch.fft.fft(values).narrow(-1, 0, self.box[2])
        for dim in (-3, -2):
            values = torch.add(values, values.flip(dim), alpha=1j)
        return values

    def _matrices(self, like: Tensor) -> list[Tensor]:
        """One for each axis, and then their adjoints. That of the last acts from the right."""
        key = like.dtype, like.device
        if key not in self._made:
            middles = (self.box[0] - 1) / 2, (self.box[1] - 1) / 2, 0
            x, y, z = (
                np.exp(2j * math.pi / n * np.outer(np.arange(n), np.arange(m) - middle))
                for n, m, middle in zip(self.shape, self.box, middles, strict=True)
            )
            forward = [x.real + x.imag, y.real + y.imag, z.T]
            dtypes = [like.dtype.to_real(), like.dtype.to_real(), like.dtype] * 2
            arrays = map(np.ascontiguousarray, forward + [x.conj().T for x in forward])
            with torch.inference_mode(False):
                self._made[key] = [
                    torch.as_tensor(x, dtype=dtype, device=like.device)
                    for x, dtype in zip(arrays, dtypes, strict=True)
                ]
        return self._made[key]
