"""Applies an interaction by FFT, with zero padding along the axes that have no images."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.interaction import Interaction, corner, mirrored
from torchpt.core.batch import Batched


@dataclass(frozen=True)
class Convolution(Batched):
    """`symbol` is the spectrum, `(B or 1, *padded)`. Its last axis is halved for real values.

    The axes are transformed in `stages`, so that lines of nothing but padding are skipped.
    """

    symbol: Tensor
    shape: tuple[int, ...]
    padded: tuple[int, ...]
    stages: list[list[int]]

    @classmethod
    def of(cls, interaction: Interaction, dtype: torch.dtype) -> "Convolution":
        """For values of `dtype`, real or complex."""
        table, shape, wraps = interaction.table, interaction.table.shape[1:], interaction.wraps
        dims = range(-len(shape), 0)
        for dim in dims:
            if not wraps[dim]:  # the kernel is even, so its two farthest entries can share a place
                table = mirrored(table, dim, _fast_length(2 * shape[dim] - 2))
        padded = tuple(table.shape[1:])
        # The largest stage is fastest along the last axis, but a real transform must start there.
        order = dims if dtype.is_complex else dims[::-1]
        first = [dim for dim in dims if wraps[dim] or dim == order[0]]
        stages = [first, *([dim] for dim in order if dim not in first)]
        # This also gives the symbol the memory layout of the spectra that it multiplies.
        spectrum = _forward(table + 0j if dtype.is_complex else table, padded, stages)
        symbol = (spectrum.real / table[0].numel()).to(dtype.to_complex())
        return cls(symbol, tuple(shape), padded, stages)

    def __call__(self, values: Tensor) -> Tensor:
        """The sum over y of K(x - y) values(y), for `(B, ..., Ng)`."""
        missing = values.ndim - 1 + len(self.shape) - self.symbol.ndim
        symbol = self.symbol[(slice(None), *[None] * missing)]
        cube = _forward(values.unflatten(-1, self.shape), self.padded, self.stages)
        cube = cube.mul_(symbol) if len(cube) >= len(symbol) else cube * symbol
        first, *others = self.stages
        for (dim,) in reversed(others):
            cube = torch.fft.ifft(cube, dim=dim, norm="forward").narrow(dim, 0, self.shape[dim])
        inverse = torch.fft.ifftn if values.is_complex() else torch.fft.irfftn
        cube = inverse(cube, [self.padded[dim] for dim in first], first, norm="forward")
        return corner(cube, self.shape).flatten(-len(self.shape))


def _forward(cube: Tensor, padded: Sequence[int], stages: list[list[int]]) -> Tensor:
    for dims in stages:
        transform = torch.fft.fftn if cube.is_complex() else torch.fft.rfftn
        cube = transform(cube, [padded[dim] for dim in dims], dims)
    return cube


def _fast_length(least: int) -> int:
    """The first even length from the even `least` on with no prime factor above 5."""
    return next(n for n in itertools.count(least, 2) if pow(30, n.bit_length(), n) == 0)
