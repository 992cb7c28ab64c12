"""Orbitals that are real functions of position, two of which fit in one complex row.

On a grid their coefficients are real. In plane waves at a k-point that equals -k they obey
c(-q) = conj(c(q)), and the real numbers Re c + Im c, their Hartley coefficients, describe them.
`reversal` `(K, size)` is the index of -q, or `None` on a grid.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.algebra import Map


def reverse(rows: Tensor, reversal: Tensor) -> Tensor:
    """c(-q), for `rows` `(B, K, M, size)`."""
    return rows.gather(-1, reversal[:, None].expand_as(rows))


def from_real(rows: Tensor, reversal: Tensor | None) -> Tensor:
    """The unitary map from Hartley coefficients to those of the basis."""
    if reversal is None:
        return rows
    mirrored = reverse(rows, reversal)
    if not rows.is_complex():
        return torch.complex(rows + mirrored, rows - mirrored).mul_(0.5)
    return mirrored.mul_(0.5 - 0.5j).add_(rows, alpha=0.5 + 0.5j)


def to_real(rows: Tensor, reversal: Tensor | None) -> Tensor:
    """The inverse of `from_real`. The result is complex, with real values for real functions."""
    if reversal is None:
        return rows
    return reverse(rows, reversal).mul_(0.5 + 0.5j).add_(rows, alpha=0.5 - 0.5j)


def pair(rows: Tensor, filler: Tensor | None = None) -> Tensor:
    """Neighbouring rows a and b as a + i b. An odd last row is paired with `filler`, or zero."""
    if rows.shape[-2] % 2:
        rows = pad(rows, (0, 0, 0, 1)) if filler is None else torch.cat([rows, filler], -2)
    even, odd = rows[..., 0::2, :], rows[..., 1::2, :]
    return torch.add(even, odd, alpha=1j) if rows.is_complex() else torch.complex(even, odd)


def in_pairs(function: Map) -> Map:
    """Apply a real linear map of complex rows to real rows, two at a time."""

    def paired(rows: Tensor) -> Tensor:
        image = function(pair(rows))
        return torch.stack([image.real, image.imag], -2).flatten(-3, -2)[..., : rows.shape[-2], :]

    return paired
