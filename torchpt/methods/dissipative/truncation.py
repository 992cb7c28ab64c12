"""Lowers and raises the rank of rho between steps. The vectors here are columns."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core.algebra import identity, squared_norm
from torchpt.core.limits import EPS
from torchpt.core.ranks import density_matrix
from torchpt.core.state import Factors
from torchpt.solvers.dense import eigh, eigvalsh, qr

NOISE = 16 * EPS  # of the trace, below which a weight is rounding


class Natural(NamedTuple):
    """rho by its natural `orbitals` `(B, K, Ng, N)` and falling `weights` `(B, K, N)`.

    A member of lower rank ends with orbitals that are zero.
    """

    orbitals: Tensor
    weights: Tensor

    @classmethod
    def of(cls, state: Factors) -> "Natural":
        """In double precision, without what is zero to rounding. Phi may be a little off."""
        phi, sigma = state.phi.to(torch.complex128), state.sigma.to(torch.complex128)
        basis, triangle = qr(phi.mT)
        weights, vectors = _spectrum(triangle @ sigma @ triangle.mH)
        return _truncated(basis, weights, vectors, NOISE * weights.sum(-1), weights.sum(-1))[0]

    def factors(self, dtype: torch.dtype) -> Factors:
        phi = self.orbitals.mT.to(dtype).contiguous()
        return Factors(phi, torch.diag_embed(self.weights).to(dtype))

    def widened(self, rank: int) -> "Natural":
        return Natural(*(pad(x, (0, rank - x.shape[-1])) for x in self))


class Tangent:
    """rho = U A^H + A U^H for the `pair` [U, A] `(B, K, Ng, 2 m)`, in an orthonormal `basis`."""

    def __init__(self, pair: Tensor) -> None:
        self.basis, self.triangle = qr(pair)
        self.swapped = self.triangle.roll(pair.shape[-1] // 2, -1)

    def squares(self, changes: Tensor) -> Tensor:
        """The squared norms `(..., B, K)` of what `changes` of the pair make of rho."""
        half = changes @ self.swapped.mH
        inside = self.basis.mH @ half
        return 2 * (squared_norm(half, 2) + (inside * inside.mT).sum((-2, -1)).real).abs()

    def truncated(self, allowed: Tensor, trace: Tensor) -> tuple[Natural, Tensor, Tensor]:
        """The positive rho of this `trace` `(B, K)`, without eigenvalues that sum to `allowed`.

        With it come the weight that is lost, be it by that or by a trace that fell short, and a
        bound on the Frobenius norm of the change, both `(B, K)`.
        """
        weights, vectors = _spectrum(self.triangle @ self.swapped.mH)
        natural, dropped = _truncated(self.basis, weights, vectors, allowed, trace)
        leak, negative = (trace - weights.sum(-1)).abs(), weights.clamp(max=0)
        error = leak + dropped + torch.linalg.vector_norm(negative, dim=-1)
        return natural, leak + dropped, (error - 4 * NOISE * trace).clamp(min=0)


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The falling eigenvalues and the vectors. They are NaN for a matrix that is not finite."""
    finite = matrix.sum((-2, -1)).isfinite()[..., None]
    weights, vectors = eigh(matrix.where(finite[..., None], 0))
    return weights.flip(-1).where(finite, torch.nan), vectors.flip(-1)


def _needed(weights: Tensor, allowed: Tensor) -> Tensor:
    """Which of the falling `weights` remain, if the last ones may sum to `allowed`."""
    return weights.clamp(min=0).flip(-1).cumsum(-1).flip(-1) > allowed[..., None]


def _truncated(
    basis: Tensor, weights: Tensor, vectors: Tensor, allowed: Tensor, trace: Tensor
) -> tuple[Natural, Tensor]:
    kept = _needed(weights, allowed)
    kept[..., 0] = True
    return _kept(basis, weights, vectors, kept, trace)


def _kept(
    basis: Tensor, weights: Tensor, vectors: Tensor, kept: Tensor, trace: Tensor
) -> tuple[Natural, Tensor]:
    """The eigenvectors that are `kept`, with weights that sum to `trace`, and the dropped weight."""
    dropped, rank = (weights.clamp(min=0) * ~kept).sum(-1), int(kept.sum(-1).max())
    weights, vectors = (weights * kept)[..., :rank], (vectors * kept[..., None, :])[..., :rank]
    weights = weights * (trace / weights.sum(-1).clamp(min=1e-300))[..., None]
    return Natural(basis @ vectors, weights), dropped


def beyond(orbitals: Tensor, sources: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor] | None:
    """What S S^H has outside the `orbitals`, for the `sources` S, but for a weight of `allowed`.

    It gives the further orbitals that this needs, and the roots `(B, K, 1, count)` of their weights.
    """
    for _ in range(2):
        sources = sources - orbitals @ (orbitals.mH @ sources)
    weights, vectors = _spectrum(sources.mH @ sources)
    kept = _needed(weights, allowed) & (weights > 100 * NOISE * weights[..., :1])
    if not (count := int(kept.sum(-1).max())):
        return None
    kept, roots = kept[..., None, :count], weights[..., None, :count].sqrt()
    return sources @ (vectors[..., :count] / roots).where(kept, 0), roots.where(kept, 0)


class Lowered(NamedTuple):
    """A `state` of low rank, the share of the trace that it has `lost`, and its relative `error`."""

    state: Factors
    lost: Tensor
    error: Tensor


def lowered(whole: Factors, allowed: Tensor, most: int) -> Lowered | None:
    """The `whole` rho at a rank up to `most`, if the errors `allowed` `(B,)` leave room for that.

    Its least eigenvalues are mostly the errors of its steps. Those have both signs and no weight.
    """
    rho = density_matrix(whole).to(torch.complex128)
    weights = eigvalsh(rho.nan_to_num(0, 0, 0)).flip(-1)
    tails, squares = (x.flip(-1).cumsum(-1).flip(-1) for x in (weights, weights.square()))
    norm = squared_norm(weights, 2).sqrt().clamp(min=1e-300)
    errors = (2 * tails.abs() + squares.sqrt()) / norm[:, None, None]  # by the number that is kept
    fits = errors <= allowed[:, None, None] / weights.shape[1]
    fits = (fits[..., 1:] & (weights[..., :-1] >= 0))[..., :most]
    if not fits.any(-1).all():
        return None
    counts = 1 + fits.int().argmax(-1, keepdim=True)
    trace, kept = weights.sum(-1), torch.arange(rho.shape[-1], device=rho.device) < counts
    natural, _ = _kept(identity(rho.shape[-1], rho), *_spectrum(rho), kept, trace)
    lost, error = (x.gather(-1, counts).sum((1, 2)) for x in (tails.abs(), errors))
    return Lowered(natural.factors(whole.phi.dtype), (lost / trace.sum(1)).nan_to_num(0), error)
