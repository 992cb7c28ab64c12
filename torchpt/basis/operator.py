"""A Hamiltonian evaluated at one time and density, ready to apply to orbitals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.core.algebra import identity, transform
from torchpt.core.batch import Batched


class Action(Batched, ABC):
    """A matrix-free linear operator on orbitals `(B, K, M, Ng)`."""

    @abstractmethod
    def __call__(self, orbitals: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Spectral(Action):
    """An operator that is diagonal in the modes of `basis`, with eigenvalues `symbol`.

    `symbol` is `(B, K, Ng)`. `twist`, `(B, 1, Ng)`, is the phase exp(i A.x) by which a vector
    potential acts along open axes.
    """

    basis: Basis
    symbol: Tensor
    twist: Tensor | None = None

    def forward(self, orbitals: Tensor) -> Tensor:
        """To the eigenbasis, up to a constant factor."""
        if self.twist is not None:
            orbitals = orbitals * self.twist[:, :, None]
        return self.basis.to_modes(orbitals)

    def backward(self, modes: Tensor) -> Tensor:
        """The inverse of `forward`."""
        orbitals = self.basis.to_modes(modes, inverse=True)
        return orbitals if self.twist is None else orbitals * self.twist.conj()[:, :, None]

    def __call__(self, orbitals: Tensor) -> Tensor:
        return self.backward(self.forward(orbitals) * self.symbol[:, :, None])


@dataclass(frozen=True)
class Operator(Batched):
    """A sum of pieces, each kept in the form that is cheapest to apply.

    `local` is a potential `(B, K, points)` and `matrix` is `(B, K, Ng, Ng)`. Either may be real,
    and B and K may be 1. `basis` takes orbitals to the points, unless they are there already.
    """

    local: Tensor | None = None
    kinetic: Spectral | None = None
    matrix: Tensor | None = None
    actions: tuple[Action, ...] = ()
    basis: Basis | None = None

    @property
    def is_local(self) -> bool:
        """Whether it has no piece but `local`."""
        return self.kinetic is None and self.matrix is None and not self.actions

    def __add__(self, other: "Operator") -> "Operator":
        actions = self.actions + other.actions
        if self.kinetic and other.kinetic:
            actions += (other.kinetic,)
        return Operator(
            _add(self.local, other.local),
            self.kinetic or other.kinetic,
            _add(self.matrix, other.matrix),
            actions,
            self.basis or other.basis,
        )

    def __call__(self, orbitals: Tensor) -> Tensor:
        """Apply to complex orbitals `(B, K, M, Ng)`."""
        total = None if self.kinetic is None else self.kinetic(orbitals)
        if self.matrix is not None:
            total = _add(total, transform(self.matrix, orbitals))
        for action in self.actions:
            total = _add(total, action(orbitals))
        if self.local is None:
            return torch.zeros_like(orbitals) if total is None else total
        local = self.local.to(orbitals.dtype)[:, :, None]
        if self.basis is not None:
            applied = self.basis.from_points(local * self.basis.to_points(orbitals))
            return applied if total is None else total + applied
        return local * orbitals if total is None else torch.addcmul(total, local, orbitals)

    def dense(self, like: Tensor) -> Tensor:
        """The matrices `(B or 1, K or 1, Ng, Ng)`, in the precision of the orbitals `like`."""
        unit = identity(like.shape[-1], like)[None, None]
        diagonal = self.local if self.basis is None else None
        matrix = replace(self, local=self.local if self.basis else None, matrix=None)(unit).mT
        if self.matrix is not None:
            matrix = matrix + self.matrix
        return matrix if diagonal is None else matrix + torch.diag_embed(diagonal)


def _add(left: Tensor | None, right: Tensor | None) -> Tensor | None:
    if left is None or right is None:
        return right if left is None else left
    return left + right
