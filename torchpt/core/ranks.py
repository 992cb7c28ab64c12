"""Factors whose ranks differ between members or times.

They share tensors of the largest rank. The others are padded with orbitals that are zero.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.algebra import combine, identity, squared_norm
from torchpt.core.state import Factors, Parts

P = TypeVar("P", bound=Parts)


def padded(state: P, rank: int) -> P:
    """`state` with `rank` orbitals. Any that it has beyond those must be padding."""
    if not (more := rank - state.phi.shape[-2]):
        return state
    return state.replace(phi=pad(state.phi, (0, 0, 0, more)), sigma=pad(state.sigma, (0, more) * 2))


def aligned(states: Sequence[P]) -> list[P]:
    """All of them with the largest rank."""
    rank = max(state.phi.shape[-2] for state in states)
    return [padded(state, rank) for state in states]


def occupied(phi: Tensor) -> Tensor:
    """Which of the orbitals `(..., N, Ng)` are not padding, `(..., N)`."""
    return squared_norm(phi, 1) != 0


def trimmed(state: P) -> P:
    """Without the padding that no member needs."""
    used = occupied(state.phi).flatten(0, -2).any(0).nonzero()
    return padded(state, int(used[-1]) + 1 if len(used) else 1)


def widened(values: Tensor, shape: Sequence[int]) -> Tensor:
    """`values` with its last axes padded to `shape`, by zeros, or by NaN where it is all NaN."""
    own = values.shape[values.ndim - len(shape) :]
    if tuple(own) == tuple(shape):
        return values
    wide = pad(values, [x for a, b in zip(own[::-1], shape[::-1], strict=True) for x in (0, b - a)])
    unwritten = values.isnan().flatten(-len(shape)).all(-1)
    return wide.masked_fill_(unwritten[(..., *[None] * len(shape))], math.nan)


def is_whole(state: Parts) -> bool:
    """Whether it has as many orbitals as the basis has functions."""
    return state.phi.shape[-2] == state.phi.shape[-1]


def density_matrix(state: Factors) -> Tensor:
    """rho, `(B, K, Ng, Ng)`."""
    return (state.phi.mH @ combine(state.phi, state.sigma)).mT.contiguous()


def as_whole(rho: Tensor) -> dict[str, Tensor]:
    """The factors Phi = I and sigma = `rho`, by name. All share the memory of one I."""
    return {"phi": identity(rho.shape[-1], rho).expand_as(rho), "sigma": rho}


def has_shared_identity(phi: Tensor) -> bool:
    """Whether `phi` comes from `as_whole`, so that products by it can be left out."""
    shared = all(x == 1 or not y for x, y in zip(phi.shape[:-2], phi.stride(), strict=False))
    if not (shared and phi.numel() and phi.shape[-1] == phi.shape[-2]) or phi.requires_grad:
        return False
    return torch.equal(phi[(0,) * (phi.ndim - 2)], identity(phi.shape[-1], phi))
