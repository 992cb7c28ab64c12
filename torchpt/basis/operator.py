"""A Hamiltonian evaluated at one time and density, ready to apply to orbitals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.numerics import Numerics
from torchpt.core.algebra import identity, transform
from torchpt.core.batch import Batched


class Action(Batched, ABC):
    """A matrix-free linear operator on orbitals `(B, K, M, Ng)`."""

    well_conditioned = False
    """Rounding its tensors to single precision changes it by no more than that."""

    @abstractmethod
    def __call__(self, orbitals: Tensor) -> Tensor: ...

    def adjoint(self) -> "Action":
        """Its adjoint. One that can be other than Hermitian must override this."""
        return self

    def truncated(self, count: int, size: int) -> "Action":
        """This operator among the first `count` of the `size` basis functions."""
        return _Truncated(self, size)


@dataclass(frozen=True)
class _Truncated(Action):
    action: Action
    size: int

    def __call__(self, orbitals: Tensor) -> Tensor:
        count = orbitals.shape[-1]
        return self.action(torch.nn.functional.pad(orbitals, (0, self.size - count)))[..., :count]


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

    def truncated(self, count: int, size: int) -> Action:
        if not self.basis.in_modes:
            return super().truncated(count, size)
        return replace(self, symbol=self.symbol[..., :count])


@dataclass(frozen=True)
class Operator(Batched):
    """A sum of pieces, each kept in the form that is cheapest to apply.

    `local` is a potential `(B, K, points)` and `matrix` is `(B, K, Ng, Ng)`. Either may be real,
    and B and K may be 1. If the orbitals are not on the points, `basis` applies `local`, which
    is then `(B, spins, points)`.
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

    @property
    def numerics(self) -> Numerics:
        """The solvers that suit it. Those of a basis build on the kinetic energy."""
        return self.kinetic.basis.numerics if self.kinetic else Basis.numerics

    def __add__(self, other: "Operator") -> "Operator":
        actions = self.actions + other.actions
        if self.kinetic and other.kinetic:
            actions += (other.kinetic,)
        local, matrix = _add(self.local, other.local), _add(self.matrix, other.matrix)
        kinetic = self.kinetic or other.kinetic
        return Operator(local, kinetic, matrix, actions, self.basis or other.basis)

    def adjoint(self) -> "Operator":
        local, matrix = self.local, self.matrix
        return replace(
            self,
            local=None if local is None else local.conj().resolve_conj(),
            matrix=None if matrix is None else matrix.mH.resolve_conj().contiguous(),
            actions=tuple(action.adjoint() for action in self.actions),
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
        if self.basis is not None:
            applied = self.basis.multiply(self.local, orbitals)
            return applied if total is None else total + applied
        local = self.local.to(orbitals.dtype)[:, :, None]
        return local * orbitals if total is None else torch.addcmul(total, local, orbitals)

    def dense(self, like: Tensor, count: int | None = None) -> Tensor:
        """The matrices `(B or 1, K or 1, Ng, Ng)`, in the precision of the orbitals `like`.

        With a `count`, they are only the block of the first `count` basis functions.
        """
        size = like.shape[-1]
        count, rest = count or size, replace(self, local=None, matrix=None)
        if count < size:
            actions = (self.kinetic, *self.actions) if self.kinetic else self.actions
            rest = Operator(actions=tuple(action.truncated(count, size) for action in actions))
        matrix = rest(identity(count, like)[None, None]).mT
        if self.matrix is not None:
            matrix = matrix + self.matrix[..., :count, :count]
        if self.local is None:
            return matrix
        if self.basis is None:
            return matrix + torch.diag_embed(self.local[..., :count])
        return matrix + self.basis.potential_matrix(self.local, count)


def _add(left: Tensor | None, right: Tensor | None) -> Tensor | None:
    if left is None or right is None:
        return right if left is None else left
    return left + right
