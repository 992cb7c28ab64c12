"""exp(-i tau T) for the static part T of a splitting: by its modes, as a matrix, or by a series."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.operator import Spectral
from torchpt.basis.resolvent import Eigenbasis
from torchpt.basis.sparse import Sparse
from torchpt.core.algebra import for_real_products, multiplier, phase, scale_, transform
from torchpt.core.batch import Batched
from torchpt.core.limits import DENSE_SIZE

Flow: TypeAlias = Callable[[Tensor], Tensor]
"""One drift. It returns new orbitals `(B, K, N, Ng)`, which the caller may change in place."""

_SMALL = 64  # up to this size, the number of operations counts and not their arithmetic
_USES = 32  # of a propagator by each orbital, about, before the step changes


class Drift(Batched, ABC):
    @abstractmethod
    def flows(self, taus: Tensor) -> Sequence[Flow]:
        """exp(-i tau T) for each row of float64 `taus` `(M, B or 1)`."""


@dataclass(frozen=True)
class SpectralDrift(Drift):
    """The kinetic energy on a grid."""

    kinetic: Spectral

    def flows(self, taus: Tensor) -> Sequence[Flow]:
        symbol = self.kinetic.symbol
        turns = phase(-taus[..., None, None] * symbol).to(symbol.dtype.to_complex())
        return [spectral_flow(self.kinetic.basis, turn, self.kinetic.twist) for turn in turns]


def on_line(basis: Basis) -> bool:
    """Whether a drift is one plain pair of FFTs, with no graph to build."""
    return basis.periodic == (True,) and not torch.is_grad_enabled()


def spectral_flow(basis: Basis, turn: Tensor, twist: Tensor | None) -> Flow:
    """The flow that multiplies the modes of `basis` by `turn` `(B or 1, K or 1, Ng)`."""
    factor, transform = turn[:, :, None], basis.to_modes
    if twist is None and on_line(basis):
        # The commonest small case, where each call of Python counts. It takes any leading axes.
        fft, ifft, factor = torch.fft.fft, torch.fft.ifft, factor / basis.size
        factor = factor.flatten() if factor.numel() == basis.size else factor
        rows = factor.reshape(-1, basis.size)
        return lambda phi: ifft(fft(phi).mul_(rows if phi.ndim == 2 else factor), norm="forward")
    if twist is None:
        return lambda phi: transform(scale_(transform(phi), factor), inverse=True)
    twisted = Spectral(basis, turn, twist)
    return lambda phi: twisted.backward(scale_(twisted.forward(phi), factor))


@dataclass(frozen=True)
class DenseDrift(Drift):
    """Any Hermitian matrix, by its eigenvectors, or as the `matrix` itself if it needs a gradient.

    With `multiplied`, a step that all members share is made into one matrix. That costs Ng^3, and
    halves the products in every use.
    """

    basis: Eigenbasis | None
    matrix: Tensor | None
    multiplied: bool

    @classmethod
    def of(cls, matrix: Tensor, phi: Tensor) -> "DenseDrift":
        if matrix.requires_grad:  # eigenvectors have no derivative at a degeneracy
            return cls(None, matrix, True)
        basis, (rank, size) = Eigenbasis.of(matrix), phi.shape[-2:]
        if size <= _SMALL:
            basis = Eigenbasis(basis.values, basis.vectors.to(phi.dtype))
        worth = min(_USES * rank, DENSE_SIZE // 2) * basis.vectors.is_complex()
        return cls(basis, None, size <= max(_SMALL, worth))

    def flows(self, taus: Tensor) -> Sequence[Flow]:
        if self.basis is None:
            assert self.matrix is not None
            factors = (-1j * taus[..., None, None, None]).to(self.matrix.dtype)
            return [partial(transform, x) for x in torch.linalg.matrix_exp(factors * self.matrix)]
        basis = self.basis
        turns = phase(-taus[..., None, None] * basis.values).to(basis.values.dtype.to_complex())
        turns = turns[..., None, :]
        if self.multiplied and taus.shape[1] <= 2:
            return [multiplier(x) for x in basis.vectors * turns @ basis.vectors.mH]
        forward, backward = multiplier(basis.vectors.mH), multiplier(basis.vectors)

        def through(turn: Tensor, phi: Tensor) -> Tensor:
            return backward(scale_(forward(for_real_products(phi)), turn))

        return [partial(through, turn) for turn in turns]


@dataclass(frozen=True)
class SparseDrift(Drift):
    """T = `centre` + `radius` X for a sparse X with a norm of at most 1, by Chebyshev's series.

    exp(-i z X) = J_0(z) + 2 sum_k (-i)^k J_k(z) T_k(X) (Tal-Ezer and Kosloff, 1984). Terms below
    `rate` tau, or below rounding, are left out.
    """

    doubled: Sparse  # 2 X, as the recurrence of the T_k uses it.
    centre: Tensor
    radius: Tensor
    rate: float

    @staticmethod
    def holds(hopping: Sparse, diagonal: Tensor, kicked: bool) -> bool:
        """Whether `diagonal` belongs in T: a wide one is better left to any kicks."""
        if diagonal.requires_grad or diagonal.shape[1] > 1:
            return False
        width = diagonal.amax(-1) - diagonal.amin(-1)
        return not kicked or bool(width.max() <= 2 * hopping.row_sums().max())

    @classmethod
    def of(cls, hopping: Sparse, diagonal: Tensor | None, rate: float) -> "SparseDrift":
        """Scale a sparse T to a norm of at most 1, by Gershgorin's bounds on its spectrum."""
        reach = hopping.row_sums()
        middle = torch.zeros_like(reach[:1]) if diagonal is None else diagonal[:, 0]
        low, high = (middle - reach).amin(1, True), (middle + reach).amax(1, True)
        centre, radius = (high + low) / 2, ((high - low) / 2).clamp(min=1e-30)
        parts = [hopping] if diagonal is None else [hopping, Sparse.of_diagonal(middle - centre)]
        shifted = Sparse.sum(parts)
        return cls(shifted.scaled(2 / radius), centre[:, 0].double(), radius[:, 0].double(), rate)

    def flows(self, taus: Tensor) -> Sequence[Flow]:
        z, real = taus * self.radius, self.doubled.values.dtype.to_real()
        largest = z.abs().max().item()
        count = int(largest + 12 * largest ** (1 / 3) + 8)  # J_k(z) is below 1e-17 from there on
        angles = torch.arange(2 * count, dtype=z.dtype, device=z.device) * (torch.pi / count)
        weights = torch.fft.fft(phase(-z[..., None] * angles.cos()))[..., :count] / count
        weights = torch.cat([weights[..., :1] / 2, weights[..., 1:]], -1)
        least = (self.rate * taus.abs()).clamp(min=2 * torch.finfo(real).eps)[..., None]
        needed = (weights.abs() > least).flip(-1).cumsum(-1).flip(-1) > 0
        weights = (weights * needed * phase(-taus * self.centre)[..., None]).to(real.to_complex())
        lengths = needed.sum(-1).amax(1).clamp(min=2).tolist()
        return [self.doubled.chebyshev(x[:, :n]) for x, n in zip(weights, lengths, strict=True)]
