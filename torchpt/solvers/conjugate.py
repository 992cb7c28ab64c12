"""Preconditioned conjugate gradients for many independent systems."""

import torch
from torch import Tensor

from torchpt.core.algebra import Map


@torch.no_grad()
def conjugate_gradient(
    apply: Map, precondition: Map, target: Tensor, *, tolerance: Tensor, max_iterations: int
) -> tuple[Tensor, bool]:
    """Solve apply(x) = target for each row of `(..., n)`, and tell whether all converged.

    Both maps are Hermitian, positive and act on each row alone. A row stops once the norm of its
    residual is within `tolerance`, which broadcasts to `(...)`, or is not finite.
    """
    x, direction, residual = torch.zeros_like(target), torch.zeros_like(target), target
    previous = torch.ones_like(target.real[..., :1])
    for _ in range(max_iterations):
        active = _dot(residual, residual) > tolerance[..., None] ** 2
        if not active.any():
            return x, True
        smooth = precondition(residual)
        product = _dot(residual, smooth)
        direction = smooth + torch.where(active, product / previous, 0) * direction
        image = apply(direction)
        length = torch.where(active, product / _dot(direction, image), 0)
        x, residual, previous = x + length * direction, residual - length * image, product
    return x, False


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left, right).real[..., None]
