"""The starting vectors and the preconditioner of LOBPCG, for H = T + V."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.operator import Operator
from torchpt.basis.real_orbitals import in_pairs, pair
from torchpt.core import probes
from torchpt.solvers.dense import eigh_shared

EPS = torch.finfo(torch.float64).eps
_LEAST_WAVES = 48
_WAVES_PER_LEVEL = 4
_NOISE = 0.1


def trial_vectors(operator: Operator, like: Tensor, count: int) -> Tensor:
    """`count` vectors to start from, shaped as `like`. They are the same in every call.

    On a grid they are smooth noise that favours low potential. In plane waves they are the levels
    among the lowest waves, with some noise so that no symmetry is missing from them.
    """
    assert operator.kinetic is not None
    shape = (1, 1, count, like.shape[-1])
    vectors = probes.noise(shape, count, like)

    if not operator.kinetic.basis.pointwise:
        mask = operator.kinetic.basis.mask(like.device)
        mask = torch.ones_like(operator.kinetic.symbol[0]) if mask is None else mask
        vectors = _NOISE / count * vectors * (mask / (1 + operator.kinetic.symbol) ** 2)[:, :, None]
        waves = min(max(_LEAST_WAVES, _WAVES_PER_LEVEL * count), like.shape[-1])
        levels = eigh_shared(operator.dense(like, waves))[1][..., :count].mT
        vectors = vectors + pad(levels, (0, like.shape[-1] - waves)) * mask[:, None]
        return vectors.expand(*like.shape[:2], -1, -1)

    def window(values: Tensor, points: int) -> Tensor:
        heights = values - values.amin(-1, keepdim=True)
        width = heights.kthvalue(min(points, shape[-1]), keepdim=True).values
        return (1 + heights / width.clamp(min=EPS)).pow(-2).clamp(min=1e-4)[:, :, None]

    if operator.local is not None:
        vectors = vectors * window(operator.local, max(8 * count, shape[-1] // 16))
    kinetic = operator.kinetic
    vectors = kinetic.backward(kinetic.forward(vectors) * window(kinetic.symbol, 4 * count))
    return vectors.expand(*like.shape[:2], -1, -1)


def preconditioner(operator: Operator) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """A positive stand-in for (H - e)^-1, given residuals, their orbitals and their energies.

    On a grid it is (T + s)^-1, with s the kinetic energy that the orbital would have at the
    highest e, between two factors that damp the points where the potential is far above e.
    """
    kinetic = operator.kinetic
    assert kinetic is not None
    symbol = kinetic.symbol[:, :, None]
    if not kinetic.basis.pointwise:
        return partial(_teter_payne_allan, symbol)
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


def _teter_payne_allan(
    symbol: Tensor, residuals: Tensor, orbitals: Tensor, energies: Tensor
) -> Tensor:
    """Damp the waves above each orbital's kinetic energy: Phys. Rev. B 40, 12255 (1989)."""
    weights = (orbitals * orbitals.conj()).real
    x = symbol / (1.5 * (weights * symbol).sum(-1, keepdim=True)).clamp(min=0.1)
    polynomial = (8 * x).add_(12).mul_(x).add_(18).mul_(x).add_(27)
    return residuals * (polynomial / x.square_().square_().mul_(16).add_(polynomial))
