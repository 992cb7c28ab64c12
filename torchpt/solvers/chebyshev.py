"""The lowest eigenpairs of one sparse Hermitian matrix, by subspace iteration with a filter.

The filter is a Chebyshev polynomial that is small from a cut to the top of the spectrum, and grows
fast below the cut. It acts on a block of random vectors, so all partners of a degenerate level grow
alike. Lanczos' method, as in ARPACK, finds all but one of them only through rounding errors.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchpt.core.limits import EPS
from torchpt.solvers.dense import eigh, qr
from torchpt.solvers.eigensolver import Eigenpairs

WIDTH = 8  # The sparse product is several times faster for a multiple of so many vectors.
_FIRST_DEGREE = 12
_GAIN = 5.0  # the least by which a filter of full degree raises a wanted level, as a logarithm
_RANGE = 25.0  # likewise, the most by which it raises any level before the vectors are set apart
_APART = 1e-2  # the residual over the gap, at which two levels are surely different
_SETTLED = 0.2  # A level has settled if it falls by less than this share of the block above it.
_BALANCE = 8  # degrees for each vector, below which a wider block would cost more than the filter
_ROUNDING = 30 * EPS  # of the norm, below which no residual is asked for

Product = Callable[[Tensor, Tensor, float, float, float], Tensor]
"""`(x, y, shift, a, b)` writes a (H - shift) x + b y into y, for real columns."""


@torch.no_grad()
def filtered_iteration(
    product: Product, bounds: tuple[float, float], guess: Tensor, tolerance: Tensor, most: int
) -> Eigenpairs | None:
    """Improve the rows of `guess` until the first of them have residuals within `tolerance`.

    Args:
        product: The matrix. If `guess` is complex, it acts on the real parts above the imaginary.
        bounds: Of its spectrum.
        guess: `(M, n)`. The rows beyond those that are wanted set the cut.
        tolerance: `(wanted,)`. The last is for the level above those that are needed. It is
            tightened until that level is told apart from the one below, or is as accurate.
        most: The products with single vectors after which it gives up, and returns `None`. It also
            does if a cluster of levels needs a block of a quarter of the size.
    """
    (low, top), size = bounds, guess.shape[1]
    rounding = _ROUNDING * max(-low, top)
    wanted = np.maximum(tolerance.numpy(force=True), rounding)
    last, loose = len(wanted) - 1, wanted[-1]
    block, limit, degree, products = guess.T, _FIRST_DEGREE, 0, 0
    hoped, earlier = np.full(last + 1, np.inf), np.full(last + 1, np.inf)
    while products <= most and 4 * block.shape[1] <= size:
        values, block, residuals = _rayleigh_ritz(product, qr(block)[0])
        levels, norms = values.numpy(), residuals.numpy()[: last + 1]
        wanted[last] = np.clip(_APART * (levels[last] - levels[last - 1]), wanted[last - 1], loose)
        (waiting,) = np.nonzero(norms > wanted)
        slow = len(waiting) and norms[waiting].max() > hoped[waiting].max()
        if not len(waiting) or (slow and norms[waiting].max() < 30 * rounding):
            return Eigenpairs(values, block.T, residuals, products)
        # A level may be degenerate beyond the block, so the cut keeps clear of the wanted ones.
        # If they are slow all the same, their errors lie below the cut. Levels that still fall
        # then need a higher degree, and those that have settled in a cluster a wider block.
        highest = levels[waiting[-1]]
        clear = levels[-1] >= _clear_of(highest, top, limit)
        settled = earlier[waiting[-1]] - highest < _SETTLED * (levels[-1] - highest)
        if slow and settled and degree > _BALANCE * block.shape[1]:
            block = torch.cat([block, random_rows(block.shape[1], block.T, products).T], 1)
        elif 4 * degree >= limit and (slow or clear):
            limit *= 2
        cut = min(max(levels[-1], _clear_of(highest, top, limit)), (highest + top) / 2)
        rates = _growth(levels[: last + 1], cut, top)
        enough = np.log(4 * norms[waiting] / wanted[waiting]) / rates[waiting]
        degree = math.ceil(min(enough.max(), limit))
        fastest = _growth(np.maximum(levels[:1] - 3 * norms[0], low), cut, top)[0]
        block = _filtered(product, block, (cut, top), degree, max(int(_RANGE / fastest), 1))
        products, earlier = products + degree * block.shape[1], levels
        hoped = norms * np.exp(-degree * rates / 2)
    return None


def random_rows(count: int, like: Tensor, seed: int = 0) -> Tensor:
    """So many rows with no structure, which have the length and the dtype of those of `like`."""
    shape = count, like.shape[-1] * (1 + like.is_complex())
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape)).view(like.dtype)


def _clear_of(level: float, top: float, degree: int) -> float:
    """The cut at which a filter of this `degree` raises `level` by `_GAIN`."""
    return level + (top - level) * math.tanh(_GAIN / (2 * degree)) ** 2


def _growth(levels: np.ndarray, cut: float, top: float) -> np.ndarray:
    """The logarithm of the factor by which each degree of the filter raises the `levels`."""
    return 2 * np.arcsinh(np.sqrt(np.maximum((cut - levels) / (top - cut), EPS)))


def _as_real(block: Tensor) -> Tensor:
    return torch.cat([block.real, block.imag]) if block.is_complex() else block.contiguous()


def _like(block: Tensor, real: Tensor) -> Tensor:
    return torch.complex(*real.chunk(2)) if block.is_complex() else real


def _rayleigh_ritz(product: Product, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Ritz values and vectors in the span of orthonormal columns, and their residuals."""
    real = _as_real(block)
    image = _like(block, product(real, torch.empty_like(real), 0, 1, 0))
    values, rotation = eigh(block.mH @ image)
    block = block @ rotation
    residuals = _as_real((image @ rotation).addcmul_(block, values, value=-1))
    return values, block, residuals.square_().sum(0).sqrt()


def _filtered(
    product: Product, block: Tensor, damped: tuple[float, float], degree: int, period: int
) -> Tensor:
    """Columns that span T(H) `block`, for the polynomial T that is at most 1 where it is `damped`.

    After each `period` of degrees they are made orthonormal, or all would turn into the lowest
    level. The term before them is mixed alike, so the recurrence goes on.
    """
    centre, radius = (damped[1] + damped[0]) / 2, (damped[1] - damped[0]) / 2
    before = _as_real(block)
    term = product(before, torch.empty_like(before), centre, 1 / radius, 0)
    for done in range(1, degree):
        if done % period == 0:
            basis, triangle = qr(_like(block, term))
            mixed = torch.linalg.solve_triangular(
                triangle, _like(block, before), upper=True, left=False
            )
            before, term = _as_real(mixed.nan_to_num(0, 0, 0)), _as_real(basis)
        before, term = term, product(term, before, centre, 2 / radius, -1)
    return _like(block, term)
