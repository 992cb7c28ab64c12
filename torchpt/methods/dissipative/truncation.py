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
        trace = weights.sum(-1)
        return _kept(basis, weights, vectors, _needed(weights, NOISE * trace), trace)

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

        The negative eigenvalues are errors of the step. As much of the positive ones goes with
        them, or those would stay as orbitals that are hard to follow, and cause further errors.

        With rho come the weight that is lost, be it here or within the step, and the error that
        this adds: that weight, which may yet gather in one level, and the norm of what is dropped.
        """
        weights, vectors = _spectrum(self.triangle @ self.swapped.mH)
        kept = _needed(weights, allowed - weights.clamp(max=0).sum(-1))
        lost = (trace - (weights * kept).sum(-1)).abs()
        error = lost + torch.linalg.vector_norm(weights * ~kept, dim=-1) - 4 * NOISE * trace
        return _kept(self.basis, weights, vectors, kept, trace), lost, error.clamp(min=0)


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The falling eigenvalues and the vectors. They are NaN for a matrix that is not finite."""
    finite = matrix.sum((-2, -1)).isfinite()[..., None]
    weights, vectors = eigh(matrix.where(finite[..., None], 0))
    return weights.flip(-1).where(finite, torch.nan), vectors.flip(-1)


def _needed(weights: Tensor, allowed: Tensor) -> Tensor:
    """Which of the falling `weights` remain, if the last ones may sum to `allowed`."""
    return weights.clamp(min=0).flip(-1).cumsum(-1).flip(-1) > allowed[..., None]


def _kept(basis: Tensor, weights: Tensor, vectors: Tensor, kept: Tensor, trace: Tensor) -> Natural:
    """The eigenvectors that are `kept`, and at least one, with weights that sum to `trace`."""
    kept = torch.cat([torch.ones_like(kept[..., :1]), kept[..., 1:]], -1)
    rank = int(kept.sum(-1).max())
    weights, vectors = (weights * kept)[..., :rank], (vectors * kept[..., None, :])[..., :rank]
    return Natural(
        basis @ vectors, weights * (trace / weights.sum(-1).clamp(min=1e-300))[..., None]
    )


def beyond(orbitals: Tensor, sources: Tensor, allowed: Tensor) -> Tensor:
    """Further `orbitals`, with which all but a weight `allowed` of S S^H is in their span.

    S are the `sources`. A member that needs fewer than another ends with zeros.
    """
    for _ in range(2):
        sources = sources - orbitals @ (orbitals.mH @ sources)
    weights, vectors = _spectrum(sources.mH @ sources)
    kept = _needed(weights, allowed) & (weights > 100 * NOISE * weights[..., :1])
    count = int(kept.sum(-1).max())
    combinations = vectors[..., :count] / weights[..., None, :count].sqrt()
    return sources @ combinations.where(kept[..., None, :count], 0)


class Lowered(NamedTuple):
    """A `state` of low rank, the share of the trace that it has `lost`, and its `error`."""

    state: Factors
    lost: Tensor
    error: Tensor


def lowered(whole: Factors, allowed: Tensor, norm: Tensor, most: int) -> Lowered | None:
    """The `whole` rho at a rank up to `most`, if the errors `allowed` `(B,)` leave room for that.

    Errors are relative to the norm of rho, or to `norm` if that is less. The least eigenvalues are
    mostly the errors of the steps, which have both signs, so only their sum counts as weight.
    """
    rho = density_matrix(whole).to(torch.complex128)
    weights = eigvalsh(rho.nan_to_num(0, 0, 0)).flip(-1)
    tails, squares = (x.flip(-1).cumsum(-1).flip(-1) for x in (weights, weights.square()))
    norm = squared_norm(weights, 2).sqrt().minimum(norm).clamp(min=1e-300)
    errors = (2 * tails.abs() + squares.sqrt()) / norm[:, None, None]  # by the number that is kept
    fits = errors <= allowed[:, None, None] / weights.shape[1]
    fits = (fits[..., 1:] & (weights[..., :-1] >= 0))[..., :most]
    if not fits.any(-1).all():
        return None
    counts = 1 + fits.int().argmax(-1, keepdim=True)
    trace, kept = weights.sum(-1), torch.arange(rho.shape[-1], device=rho.device) < counts
    natural = _kept(identity(rho.shape[-1], rho), *_spectrum(rho), kept, trace)
    lost, error = (x.gather(-1, counts).sum((1, 2)) for x in (tails.abs(), errors))
    return Lowered(natural.factors(whole.phi.dtype), (lost / trace.sum(1)).nan_to_num(0), error)
