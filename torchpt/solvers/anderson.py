"""Anderson mixing for a batch of independent fixed-point problems."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.algebra import identity

_HISTORY_BYTES = 1 << 30  # for one member

Dot = Callable[[Tensor, Tensor], Tensor]
"""The inner products `(B, M)` of a real row `(B, n)` with others `(B, M, n)`, as `Space.dot`."""


def _plain_dot(row: Tensor, others: Tensor) -> Tensor:
    return (row[:, None] @ others.mT)[:, 0]


def length(dot: Dot, x: Tensor) -> Tensor:
    """The norm `(B,)` that `dot` gives the members of `x`."""
    row = _real_rows(x)
    return dot(row, row[:, None])[:, 0].sqrt()


@dataclass(frozen=True)
class FixedPoint:
    """`x` has the shape of the guess. The rest is `(B,)`."""

    x: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor


@dataclass(frozen=True, kw_only=True)
class Anderson:
    """Settings of the solver of implicit steps.

    Args:
        tolerance: On the Frobenius norm of the preconditioned residual. The default is 1e-10
            for fixed steps, follows the error of an adaptive step, and is never below what the
            precision allows.
        max_iterations: Per step.
        depth: The number of past iterates that are mixed, as far as 1 GiB per member holds them.
        alpha: If given, C_0 = alpha I, as in the paper, takes the preconditioner's place.
        predictor: Start from the last step's increment, not from the last state.
    """

    tolerance: float | None = None
    max_iterations: int = 50
    depth: int = 10
    alpha: float | None = None
    predictor: bool = True

    def __post_init__(self) -> None:
        for name in ("tolerance", "alpha"):
            if getattr(self, name) is not None:
                inputs.positive_number(name, getattr(self, name))
        for name, least in (("max_iterations", 1), ("depth", 0)):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < least:
                raise ValueError(f"{name} must be a whole number of at least {least}.")

    def _target(self, count: int, dtype: torch.dtype, accuracy: Tensor | None) -> float | Tensor:
        """The tolerance for `count` unit vectors, of which `accuracy` is good enough."""
        if self.tolerance is not None:
            return self.tolerance
        rounding = 30 * torch.finfo(dtype).eps * count**0.5
        return max(1e-10, rounding) if accuracy is None else accuracy.clamp(min=10 * rounding)

    def _depth(self, unknown_bytes: int) -> int:
        return min(self.depth, max(_HISTORY_BYTES // (2 * unknown_bytes), 2))

    def _solve(
        self,
        correction: Callable[[Tensor], Tensor],
        guess: Tensor,
        tolerance: float | Tensor,
        **options: Any,
    ) -> FixedPoint:
        depth = self._depth(guess[0].numel() * guess.element_size())
        options |= {"max_iterations": self.max_iterations, "depth": depth}
        return anderson(correction, guess, tolerance=tolerance, **options)


@torch.no_grad()
def anderson(
    correction: Callable[[Tensor], Tensor],
    guess: Tensor,
    *,
    tolerance: float | Tensor,
    max_iterations: int,
    depth: int,
    reduction: float = 0,
    dot: Dot = _plain_dot,
    size: Callable[[Tensor], Tensor] | None = None,
) -> FixedPoint:
    """Find, for each member on the first axis, the x at which `correction(x)` vanishes.

    `correction(x)` is the preconditioned residual C_0 (T(x) - x), so x + correction(x) is the
    plain iteration. A member stops once the Frobenius norm of its correction is at most
    `tolerance`, or is not finite, and nothing that other members do reaches it afterwards.
    The mixing weights are real, because the maps solved here are not complex-linear and real
    weights keep Hermitian matrices Hermitian. Each iteration reads the host once.

    That norm and the weights come from `dot`, but `size` may take the place of the norm. A
    correction that is `reduction` times the first one is small enough too.
    """
    x = _real_rows(guess)
    limit = tolerance.numpy(force=True) if isinstance(tolerance, Tensor) else tolerance
    active, iterations, residual = np.ones(len(x), bool), np.zeros(len(x), int), np.zeros(len(x))
    history = _History(depth, dot)
    for iteration in range(max_iterations):
        step = _real_rows(correction(_like(x, guess)))
        sizes = size(_like(step, guess)) if size else length(dot, step)
        norm = np.array(sizes.tolist())
        if reduction and not iteration:
            limit = np.maximum(limit, reduction * np.nan_to_num(norm, posinf=0))
        mixed = history.mix(x + step, step)
        if not active.all():
            mixed = torch.where(torch.from_numpy(active).to(x.device)[:, None], mixed, x)
        x, iterations, residual = mixed, iterations + active, np.where(active, norm, residual)
        active = active & (norm > limit) & (norm < np.inf)
        if not active.any():
            break
    found = (torch.from_numpy(v).to(x.device) for v in (residual <= limit, iterations, residual))
    converged, counts, norms = found
    return FixedPoint(_like(x, guess), converged, counts, norms.to(x.dtype))


class _History:
    """The last `depth` differences of the images T(x) and of the residuals, as a ring."""

    def __init__(self, depth: int, dot: Dot) -> None:
        self.depth, self.dot, self.count = depth, dot, 0
        self.last: tuple[Tensor, Tensor] | None = None

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """Return the combination of past images whose linearised residual is least."""
        last, self.last = self.last, (image, residual)
        if last is None or self.depth == 0:
            return image
        if self.count == 0:
            self.images = image.new_empty(self.depth, *image.shape)
            self.residuals = torch.empty_like(self.images)
            self.gram = image.new_zeros(len(image), self.depth, self.depth)
            self.projection = image.new_zeros(len(image), self.depth)
        slot = self.count % self.depth
        self.count += 1
        used = min(self.count, self.depth)
        torch.sub(image, last[0], out=self.images[slot])
        newest = torch.sub(residual, last[1], out=self.residuals[slot])
        row = self.dot(newest, self.residuals[:used].transpose(0, 1))
        self.gram[:, slot, :used] = row
        self.gram[:, :used, slot] = row
        self.projection[:, :used] += row  # the residual has moved by `newest`
        self.projection[:, slot] = self.dot(newest, residual[:, None])[:, 0]
        weights = _least_squares(self.gram[:, :used, :used], self.projection[:, :used])
        past = self.images[:used].transpose(0, 1)
        return torch.baddbmm(image[:, None], weights[:, None], past, alpha=-1)[:, 0]


def _least_squares(gram: Tensor, projection: Tensor) -> Tensor:
    """Solve scaled normal equations. The ridge gives a rank-deficient system a bounded answer."""
    limits = torch.finfo(gram.dtype)
    scale = (gram.diagonal(dim1=1, dim2=2) + limits.tiny).rsqrt()
    scaled = gram * scale[:, :, None] * scale[:, None, :]
    ridge = limits.eps**0.75 * identity(gram.shape[-1], gram)
    weights, _ = torch.linalg.solve_ex(scaled + ridge, (projection * scale)[:, :, None])
    return (weights[:, :, 0] * scale).nan_to_num(0.0, 0.0, 0.0)


def _real_rows(x: Tensor) -> Tensor:
    return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).reshape(len(x), -1)


def _like(rows: Tensor, x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.view_as_complex(rows.reshape(*x.shape, 2))
    return rows.reshape(x.shape)
