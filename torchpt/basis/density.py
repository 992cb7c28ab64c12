"""rho in the forms that terms read: Phi sigma, the matrix and the density, each made once."""

from functools import cached_property

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import combine, product


class Density:
    """rho = Phi sigma Phi^H for `phi` `(B, K, N, Ng)` and `sigma` `(B, K, N, N)`.

    Phi need not be orthonormal. A self-consistent solver may assign `matrix` or `by_spin` to
    present a mixed density to the terms, and `occupations` `(B, K, N)` if sigma is their diagonal.
    """

    def __init__(self, space: Space, phi: Tensor, sigma: Tensor) -> None:
        self.space = space
        self.phi = phi
        self.sigma = sigma
        self.occupations: Tensor | None = None

    @classmethod
    def empty(cls, space: Space, device: torch.device, dtype: torch.dtype) -> "Density":
        """No electrons, for terms that do not read rho."""
        nothing = torch.zeros(1, 1, 0, space.size, dtype=dtype, device=device)
        return cls(space, nothing, nothing[..., :0])

    @cached_property
    def weighted(self) -> Tensor:
        """Phi sigma, `(B, K, N, Ng)`."""
        return combine(self.phi, self.sigma)

    @cached_property
    def matrix(self) -> Tensor:
        """rho of each block, `(B, K, Ng, Ng)`, with eigenvalues in [0, 1]."""
        return product(self.weighted.mT, self.phi.conj())

    @cached_property
    def by_spin(self) -> Tensor:
        """Electrons on each point, `(B, spins, points)`. A restricted channel counts both spins."""
        if self.space.basis.pointwise:
            return self.space.by_spin(torch.linalg.vecdot(self.phi, self.weighted, dim=-2).real)
        sigma = self.sigma if self.occupations is None else self.occupations
        return self.space.charge(self.phi, sigma)

    @property
    def total(self) -> Tensor:
        """Electrons on each point, `(B, points)`. Divide by a point's volume for a density."""
        return self.by_spin[:, 0] if self.space.spins == 1 else self.by_spin.sum(1)

    def expectation(self, applied: Tensor) -> Tensor:
        """Re Tr(A rho) over all electrons, `(B,)`, given `applied` = A Phi."""
        return self.space.per_cell((self.weighted.conj() * applied).sum((2, 3)).real)

    def trace(self, operator: Operator) -> Tensor:
        """The complex Tr(A rho) over all electrons, `(B,)`, for any operator A."""
        return self.space.per_cell((self.phi.conj() * operator(self.weighted)).sum((2, 3)))

    def mean(self, operator: Operator) -> Tensor:
        """Re Tr(A rho) over all electrons, `(B,)`, for the operator A."""
        local = operator.local if operator.is_local else None
        if local is not None and (local.shape[1] == 1 or operator.basis is not None):
            return (local.real * self.by_spin).sum((1, 2))
        return self.expectation(operator(self.phi))
