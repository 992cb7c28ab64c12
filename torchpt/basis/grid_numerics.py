"""The trial vectors and the preconditioners for H = T + V on a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.numerics import Numerics
from torchpt.basis.operator import Operator, Spectral
from torchpt.basis.real_orbitals import in_pairs, pair
from torchpt.basis.resolvent import Eigenbasis, Resolvent
from torchpt.core import probes
from torchpt.core.limits import DENSE_SIZE, EPS

_LEVEL_SPACING = 1.2  # in asinh(a (V - e)), over which the inverse changes by a factor of about 3
_MOST_LEVELS = 8  # each costs one transform in every iteration


def _trial_vectors(operator: Operator, like: Tensor, count: int) -> Tensor:
    """Smooth noise that favours low potential. It is the same in every call."""
    assert operator.kinetic is not None
    size = like.shape[-1]
    vectors = probes.noise((1, 1, count, size), count, like)

    def window(values: Tensor, points: int) -> Tensor:
        heights = values - values.amin(-1, keepdim=True)
        width = heights.kthvalue(min(points, size), keepdim=True).values
        return (1 + heights / width.clamp(min=EPS)).pow(-2).clamp(min=1e-4)[:, :, None]

    if operator.local is not None:
        vectors = vectors * window(operator.local, max(8 * count, size // 16))
    kinetic = operator.kinetic
    vectors = kinetic.backward(kinetic.forward(vectors) * window(kinetic.symbol, 4 * count))
    return vectors.expand(*like.shape[:2], -1, -1)


def _preconditioner(operator: Operator) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """(T + s)^-1, between two factors that damp the points where the potential is far above e.

    s is the kinetic energy that the orbital would have at the highest level e.
    """
    kinetic = operator.kinetic
    assert kinetic is not None
    symbol = kinetic.symbol[:, :, None]
    least = symbol.kthvalue(min(8, symbol.shape[-1]), keepdim=True).values
    local = torch.zeros_like(symbol) if operator.local is None else operator.local[:, :, None]

    def precondition(residuals: Tensor, orbitals: Tensor, energies: Tensor) -> Tensor:
        weights = (orbitals * orbitals.conj()).real
        shift = (energies.amax(-1)[..., None, None] - weights @ local.mT).maximum(least)
        damping = (local - energies[..., None]).clamp_(min=0).div_(shift).add_(1).rsqrt_()
        if residuals.is_complex():
            modes = kinetic.forward(residuals * damping) * (symbol + shift).reciprocal_()
            return kinetic.backward(modes) * damping
        shift = pair(shift, shift[..., -1:, :])
        mean = (shift.real + shift.imag) / 2
        smooth = in_pairs(lambda z: kinetic.backward(kinetic.forward(z) * (1 / (symbol + mean))))
        return smooth(residuals * damping) * damping

    return precondition


@dataclass(frozen=True)
class InterpolatedResolvent(Resolvent):
    """(1 + i a (T + V(x) - e))^-1, taken in Fourier space at a few values of V and interpolated.

    For a constant V the inverse is diagonal in the modes of T. This takes that inverse at a few
    levels of V, and at each point interpolates between the two levels next to V(x). The levels
    are even in asinh(a (V - e)), so their number grows with the logarithm of the depth of V.
    """

    kinetic: Spectral
    potential: Tensor
    typical: Tensor  # The potential `(B, K, 1)` that the electrons feel on average.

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


def _resolvent(operator: Operator, phi: Tensor) -> Resolvent:
    assert operator.kinetic is not None
    if phi.shape[-1] <= DENSE_SIZE:
        return Eigenbasis.of(operator.dense(phi))
    potential = 0 * operator.kinetic.symbol[:1, :1] if operator.local is None else operator.local
    weights = (phi.real.square() + phi.imag.square()).mean(-2)
    typical = (weights * potential).sum(-1, keepdim=True)
    return InterpolatedResolvent(operator.kinetic, potential, typical)


ON_GRID = Numerics(
    dense_size=600,
    dense_per_level=16,
    trial_vectors=_trial_vectors,
    preconditioner=_preconditioner,
    resolvent=_resolvent,
)
