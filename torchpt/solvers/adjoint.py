"""Gradients of a fixed point, by an adjoint solve and not through the iterations."""

from typing import Any

import torch
from torch import Tensor

from torchpt.core.algebra import Map
from torchpt.core.batch import per_member
from torchpt.core.errors import GradientError
from torchpt.solvers.anderson import Anderson, Dot, length


class AdjointError(GradientError):
    """An adjoint solve did not converge, as it might with shorter steps."""


def attach_adjoint(
    image: Map,
    precondition: Map,
    solution: Tensor,
    solver: Anderson,
    tolerance: float | Tensor,
    dot: Dot,
) -> Tensor:
    """Return `solution` of x = image(x), differentiable in whatever `image` closes over.

    A cotangent g becomes the w of w = g + J^T w, where J is the Jacobian of `image`. `solver`
    finds it for each member, to the relative `tolerance`, with the transpose of `precondition`,
    a constant linear map that is close to the inverse of 1 - J.
    """
    x = solution.detach().requires_grad_()
    value = image(x)

    def solve(cotangent: Tensor) -> Tensor:
        with torch.enable_grad():
            probe = torch.zeros_like(solution, requires_grad=True)
            preconditioned = precondition(probe)
        size = length(dot, cotangent)
        size = per_member(torch.where(size > 0, size, 1), cotangent)
        unit = cotangent / size

        def transposed(residual: Tensor) -> Tensor:
            return torch.autograd.grad(preconditioned, probe, residual, retain_graph=True)[0]

        def correction(w: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(value, x, w, retain_graph=True, materialize_grads=True)
            return transposed(unit + pulled - w)

        adjoint = solver._solve(correction, transposed(unit), tolerance, dot=dot)
        if (~adjoint.converged & size.isfinite().flatten()).any():
            raise AdjointError(
                f"An adjoint solve did not converge in {solver.max_iterations} iterations "
                f"(residual {adjoint.residual.max().item():.0e}). Use a smaller step or more "
                "iterations."
            )
        return adjoint.x * size

    return _Adjoint.apply(value, solution, solve)


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, solution: Tensor, solve: Any) -> Tensor:
        ctx.solve = solve
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None]:
        refuse_second_order()
        return ctx.solve(cotangents[0]), None, None


def refuse_second_order() -> None:
    """Call this in a `backward` whose own derivative is not available."""
    if torch.is_grad_enabled():
        raise GradientError(
            "torchpt gives first derivatives only. Leave out create_graph=True, or take finite "
            "differences of the gradient."
        )
