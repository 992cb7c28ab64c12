"""Approximate inverses of 1 + i a (H - e), from the part of H that holds for a whole run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.algebra import for_real_products, transform
from torchpt.core.batch import Batched, collapse, map_tensors
from torchpt.solvers.dense import eigh_shared


class Resolvent(Batched, ABC):
    @abstractmethod
    def shifted(self, a: Tensor, energies: Tensor | None) -> Callable[[Tensor], Tensor]:
        """The map that applies (1 + i a (H - e_j))^-1 to orbital j.

        `a` is complex `(B or 1, 1, 1, 1)` with a positive real part. `energies` `(B, K, N)` are
        those of the orbitals whose span has been projected out, or `None` for e = 0.
        """


@dataclass(frozen=True)
class Eigenbasis(Resolvent):
    """A Hermitian matrix by its `values` `(B, K, Ng)` and `vectors` `(B, K, Ng, Ng)`."""

    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Eigenbasis":
        return cls(*eigh_shared(matrix))

    def forward(self, orbitals: Tensor) -> Tensor:
        return transform(self.vectors.mH, orbitals)

    def backward(self, coefficients: Tensor) -> Tensor:
        return transform(self.vectors, coefficients)

    def shifted(self, a: Tensor, energies: Tensor | None) -> Callable[[Tensor], Tensor]:
        gaps = self.values[:, :, None] - (0 if energies is None else energies[..., None])
        factor = (1 + 1j * a * gaps).reciprocal()
        factor = for_real_products(factor)
        return lambda orbitals: self.backward(self.forward(for_real_products(orbitals)) * factor)


@torch.no_grad()
def make_resolvent(operator: Operator, phi: Tensor) -> Resolvent:
    """For H_0 as `operator`: the one that its basis supplies, or else its eigenbasis."""
    operator = collapse(map_tensors(Tensor.detach, operator))
    supplied = operator.numerics.resolvent
    return supplied(operator, phi) if supplied else Eigenbasis.of(operator.dense(phi))
