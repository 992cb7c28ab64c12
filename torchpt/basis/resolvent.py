"""Approximate inverses of 1 + i a (H - e), from the part of H that holds for a whole run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.operator import Operator, Spectral
from torchpt.core.algebra import for_real_products, transform
from torchpt.core.batch import Batched, collapse, map_tensors
from torchpt.core.limits import DENSE_SIZE
from torchpt.solvers.dense import eigh_shared

_LEVEL_SPACING = 1.2
_MOST_LEVELS = 8
_BLOCK_WAVES = 200
_WAVES_PER_ORBITAL = 8
_TAILS_PER_ORBITAL = 3
_LEAST_GAP = 0.5  # hartree; across a smaller one perturbation theory fails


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


@dataclass(frozen=True)
class InterpolatedResolvent(Resolvent):
    """(1 + i a (T + V(x) - e))^-1, taken in Fourier space at a few values of V and interpolated.

    For a constant V the inverse is diagonal in the modes of T. This takes that inverse at a few
    levels of V, and at each point interpolates between the two levels next to V(x). The levels
    are even in asinh(a (V - e)), so their number grows with the logarithm of the depth of V.
    """

    kinetic: Spectral
    potential: Tensor
    typical: Tensor
    """The potential `(B, K, 1)` that the electrons feel on average."""

    def shifted(self, a: Tensor, energies: Tensor | None) -> Callable[[Tensor], Tensor]:
        size = a.abs()[..., 0]
        centre = self.typical if energies is None else energies.mean(-1, keepdim=True)
        height = torch.asinh(size * (self.potential - centre))
        low, high = height.amin(-1, keepdim=True), height.amax(-1, keepdim=True)
        count = min(math.ceil((high - low).max().item() / _LEVEL_SPACING + 1e-9), _MOST_LEVELS)

        def factor(level: Tensor) -> Tensor:
            gaps = (self.kinetic.symbol + level)[:, :, None]
            if energies is not None:  # outside the span H - e is positive, with no resonance
                gaps = (gaps - energies[..., None]).clamp(min=0)
            return (1 + 1j * a * gaps).reciprocal()

        if count <= 1:
            only = factor(self.typical)
            return lambda orbitals: self.kinetic.backward(only * self.kinetic.forward(orbitals))
        gap = ((high - low) / (count - 1)).clamp(min=1e-12)
        factors = [factor(centre + torch.sinh(low + m * gap) / size) for m in range(count)]
        shares = [(1 - ((height - low) / gap - m).abs()).clamp(min=0) for m in range(count)]

        def apply(orbitals: Tensor) -> Tensor:
            modes, total = self.kinetic.forward(orbitals), torch.zeros_like(orbitals)
            for share, inverse in zip(shares, factors, strict=True):
                total = total.addcmul(share[:, :, None], self.kinetic.backward(inverse * modes))
            return total

        return apply


@dataclass(frozen=True)
class BlockResolvent(Resolvent):
    """H in plane waves: exact among the lowest ones, and its diagonal T + mean V on the rest.

    The lowest levels, which decide how fast a long step converges, also reach into the rest. Their
    `tails` `(B, K, levels, rest)` are those of first-order perturbation theory.
    """

    low: Eigenbasis
    diagonal: Tensor
    tails: Tensor

    @classmethod
    def of(cls, operator: Operator, phi: Tensor) -> "BlockResolvent":
        assert operator.kinetic is not None
        count = min(max(_BLOCK_WAVES, _WAVES_PER_ORBITAL * phi.shape[2]), DENSE_SIZE, phi.shape[3])
        diagonal = operator.kinetic.symbol[..., count:]
        if operator.local is not None:
            diagonal = diagonal + operator.local.mean((1, 2), keepdim=True)
        low = Eigenbasis.of(operator.dense(phi, count))
        levels, rest = min(_TAILS_PER_ORBITAL * phi.shape[2], count), diagonal.shape[-1]
        vectors = low.vectors[..., :levels].mT.to(phi.dtype)
        coupling = (operator(pad(vectors, (0, rest))) if rest else vectors)[..., count:]
        gaps = diagonal[:, :, None] - low.values[..., :levels, None]
        tails = -coupling / gaps.clamp(min=_LEAST_GAP)
        lowered = low.values + pad((coupling.conj() * tails).real.sum(-1), (0, count - levels))
        return cls(Eigenbasis(lowered, low.vectors), diagonal, tails)

    def shifted(self, a: Tensor, energies: Tensor | None) -> Callable[[Tensor], Tensor]:
        count, levels = self.low.values.shape[-1], self.tails.shape[2]
        shift = 0 if energies is None else energies[..., None]
        low, high = (
            (1 + 1j * a * (values[:, :, None] - shift)).reciprocal()
            for values in (self.low.values, self.diagonal)
        )

        def apply(orbitals: Tensor) -> Tensor:
            # Conjugating the orbitals spares a copy of the larger matrices.
            head, rest = orbitals.conj_physical().tensor_split([count], -1)
            reach = pad(rest @ self.tails.mT, (0, count - levels))
            solved = low * (transform(self.low.vectors.mT, head) + reach).conj()
            rest = torch.addcmul(solved[..., :levels] @ self.tails, high, orbitals[..., count:])
            return torch.cat([self.low.backward(solved), rest], -1)

        return apply


@torch.no_grad()
def make_resolvent(operator: Operator, phi: Tensor, pointwise: bool) -> Resolvent:
    """For H_0 as `operator`: the eigenbasis where it is affordable, and levels otherwise."""
    operator = collapse(map_tensors(Tensor.detach, operator))
    if not pointwise:
        return BlockResolvent.of(operator, phi)
    if phi.shape[-1] <= DENSE_SIZE or operator.kinetic is None:
        return Eigenbasis.of(operator.dense(phi))
    potential = 0 * operator.kinetic.symbol[:1, :1] if operator.local is None else operator.local
    weights = (phi.real.square() + phi.imag.square()).mean(-2)
    return InterpolatedResolvent(
        operator.kinetic, potential, (weights * potential).sum(-1, keepdim=True)
    )
