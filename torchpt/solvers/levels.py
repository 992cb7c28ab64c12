"""The eigenbasis of Hermitian matrices, with a derivative that stays finite where levels meet."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.solvers.dense import eigvalsh
from torchpt.solvers.small import eigh, product

_TIED = 1e-6  # of the width of the spectrum. The files of a model split a level by about 1e-8.
_ROUNDINGS = 100


class Levels(NamedTuple):
    """`energies` `(B, K, n)` ascend, and the `vectors` `(B, K, n, n)` are columns.

    Attributes:
        tied: Which pairs `(B, K, n, n)` are one degenerate level.
        splitting: If the matrices need a gradient, a zero with the derivative of their blocks
            within those levels. The `vectors` leave out that part, and the `energies` all of it.
    """

    energies: Tensor
    vectors: Tensor
    tied: Tensor
    splitting: Tensor | None

    @classmethod
    def of(cls, matrices: Tensor) -> "Levels":
        energies, vectors = eigh(matrices)
        gaps, width = _gaps(energies), energies[..., -1:] - energies[..., :1]
        rounding = _ROUNDINGS * torch.finfo(gaps.dtype).eps * energies.abs().amax((1, 2), True)
        tied = gaps.abs() <= (_TIED * width.amax(1, True) + rounding)[..., None]
        if not (torch.is_grad_enabled() and matrices.requires_grad):
            return cls(energies, vectors, tied, None)
        change = product(vectors.mH, product(matrices - matrices.detach(), vectors))
        vectors = vectors - product(vectors, change / gaps.masked_fill(tied, torch.inf))
        return cls(energies, vectors, tied, change * tied)

    @property
    def gaps(self) -> Tensor:
        """e_m - e_n, `(B, K, n, n)`."""
        return _gaps(self.energies)

    def means(self, values: Tensor) -> Tensor:
        """`values` `(B, K, n)`, with those of each degenerate level replaced by their mean."""
        return (self.tied * values[..., None, :]).sum(-1) / self.tied.sum(-1)

    def forward(self, matrices: Tensor) -> Tensor:
        """Into the eigenbasis."""
        return product(self.vectors.mH, product(matrices, self.vectors))

    def backward(self, matrices: Tensor) -> Tensor:
        return product(self.vectors, product(matrices, self.vectors.mH))


def _gaps(energies: Tensor) -> Tensor:
    return energies[..., :, None] - energies[..., None, :]


def descending_occupations(sigma: Tensor) -> Tensor:
    """The eigenvalues of `sigma` `(..., N, N)`, largest first. They are quick if it is diagonal."""
    diagonal = sigma.diagonal(dim1=-2, dim2=-1)
    if sigma.count_nonzero() > diagonal.count_nonzero():
        return eigvalsh(sigma).flip(-1)
    return diagonal.real.sort(dim=-1, descending=True, stable=True).values
