"""Applies an interaction by FFT, with zero padding along the axes that have no images."""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.batch import Batched
from torchpt.hamiltonian.interaction import Interaction, corner, mirrored


@dataclass(frozen=True)
class Convolution(Batched):
    """`symbol` is the spectrum, `(B or 1, *padded)`. Its last axis is halved for real values."""

    symbol: Tensor
    shape: tuple[int, ...]
    padded: tuple[int, ...]

    @classmethod
    def of(cls, interaction: Interaction, dtype: torch.dtype) -> "Convolution":
        """For values of `dtype`, real or complex."""
        table, shape = interaction.table, interaction.table.shape[1:]
        for dim, (n, wraps) in enumerate(zip(shape, interaction.wraps, strict=True), start=1):
            if not wraps:  # the kernel is even, so its two farthest entries can share a place
                table = mirrored(table, dim, _fast_length(2 * n - 2))
        padded = tuple(table.shape[1:])
        spectrum = (torch.fft.fftn if dtype.is_complex else torch.fft.rfftn)(table, padded)
        symbol = spectrum.real / table[0].numel()
        return cls(symbol.to(dtype.to_complex()), tuple(shape), padded)

    def __call__(self, values: Tensor) -> Tensor:
        """The sum over y of K(x - y) values(y), for `(B, ..., Ng)`."""
        cube = values.unflatten(-1, self.shape)
        symbol = self.symbol[(slice(None), *[None] * (values.ndim - 2))]
        if values.is_complex():
            cube = torch.fft.fftn(cube, self.padded) * symbol
            cube = torch.fft.ifftn(cube, self.padded, norm="forward")
        else:
            cube = torch.fft.rfftn(cube, self.padded) * symbol
            cube = torch.fft.irfftn(cube, self.padded, norm="forward")
        return corner(cube, self.shape).flatten(-len(self.shape))


def _fast_length(least: int) -> int:
    """The first even length from the even `least` on with no prime factor above 5."""
    return next(n for n in itertools.count(least, 2) if pow(30, n.bit_length(), n) == 0)
