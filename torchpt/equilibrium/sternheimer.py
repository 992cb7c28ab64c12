"""The Sternheimer equation: (e_j - H) dphi_j = Q dH phi_j, where Q = I - Phi Phi^H.

It gives the first-order change of the orbitals outside their own span. The levels just above the
span are treated exactly, and the rest by conjugate gradients.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import combine, overlap, squared_norm
from torchpt.core.batch import per_member
from torchpt.core.errors import GradientError
from torchpt.core.limits import EPS
from torchpt.equilibrium.eigenstates import dense_matrix, is_dense, lowest, norm_bound, numerics_of
from torchpt.equilibrium.rank import LOSS
from torchpt.equilibrium.sparse_levels import is_sparse
from torchpt.solvers.adjoint import refuse_second_order
from torchpt.solvers.conjugate import conjugate_gradient
from torchpt.solvers.dense import eigh, eigh_shared
from torchpt.solvers.eigensolver import lobpcg, outside

_NEAREST = 6  # levels outside the span that a matrix-free solve treats one by one
_GUARDS = 4  # further vectors, so that a small gap above those does not slow LOBPCG
_TOLERANCE = 1e-11  # relative; two digits below that of the adjoint solve that calls it


@dataclass(frozen=True)
class Complement:
    """The space orthogonal to the levels `phi`, and the lowest levels of `operator` in it.

    `energies` and `occupations` `(B, K, N)` belong to `phi`, and `levels` `(B, K, M)` to
    `vectors`. Levels within `degeneracy_tolerance` `(B,)` of each other count as degenerate.
    """

    space: Space
    operator: Operator
    phi: Tensor
    energies: Tensor
    occupations: Tensor
    degeneracy_tolerance: Tensor
    levels: Tensor
    vectors: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        space: Space,
        operator: Operator,
        phi: Tensor,
        energies: Tensor,
        occupations: Tensor,
        width: Tensor,
    ) -> "Complement":
        """Find the levels outside `phi`: all of them where a dense solve is affordable."""
        rank, size = phi.shape[-2:]
        solve = _sparse_levels if is_sparse(operator) else _nearest_levels
        solve = _all_levels if is_dense(operator, size, rank + _NEAREST) else solve
        return cls(space, operator, phi, energies, occupations, width, *solve(space, operator, phi))

    def shift(self, change: Tensor) -> Tensor:
        """Q (e - H)^-1 Q dH Phi, to carry the gradient of a `change` dH Phi whose value is zero."""
        return _Shift.apply(change, self)

    def resolve(self, rows: Tensor) -> Tensor:
        """Apply Q (e_i - H)^-1 Q to row i."""
        gaps = self.energies[..., None, :] - self.levels[..., None]
        tied = gaps.abs() <= self.degeneracy_tolerance[:, None, None, None]
        weights = overlap(self.vectors, rows)
        # Where the rank splits a degenerate level, the choice within it is held fixed. That
        # errs by as much as the rank itself does.
        felt = weights.abs() > 1e-6 * per_member(self.space.max(rows.abs()), rows)
        if (tied & felt & (self.occupations[..., None, :] > LOSS)).any():
            raise GradientError(
                "The rank splits a degenerate level that holds electrons, so the state has no "
                "derivative. Use a larger rank, or rank=None."
            )
        result = combine(self.vectors, torch.where(tied, 0, weights / gaps))
        known = torch.cat([self.phi, self.vectors], 2)
        if known.shape[2] == known.shape[3]:
            return result
        smooth = numerics_of(self.operator).preconditioner(self.operator)
        solution, converged = conjugate_gradient(
            lambda x: outside(known, self.operator(x) - self.energies[..., None] * x),
            lambda r: outside(known, smooth(r, self.phi, self.energies)),
            outside(known, outside(known, rows)),
            tolerance=_TOLERANCE * self.space.max(squared_norm(rows, 1)).sqrt()[:, None, None],
            max_iterations=max(1000, known.shape[3] * is_sparse(self.operator)),
        )
        if not converged:
            raise GradientError(
                "The response of the orbitals did not converge. Use a rank that ends at a gap."
            )
        return result - solution


class _Shift(torch.autograd.Function):
    """A Hermitian linear map, applied to zero."""

    @staticmethod
    def forward(ctx: Any, change: Tensor, complement: Complement) -> Tensor:
        ctx.complement = complement
        return torch.zeros_like(change)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        refuse_second_order()
        return ctx.complement.resolve(cotangents[0]), None


def _all_levels(space: Space, operator: Operator, phi: Tensor) -> tuple[Tensor, Tensor]:
    rank, size = phi.shape[-2:]
    matrix = dense_matrix(operator, phi)
    lift = 3 * space.max(matrix.abs().sum(-1))[:, None, None, None] + EPS
    levels, columns = eigh_shared(matrix + lift * (phi.mT @ phi.conj()))
    vectors = outside(phi, columns[..., : size - rank].mT.to(phi.dtype))
    return levels[..., : size - rank].expand(vectors.shape[:-1]), vectors


def _sparse_levels(space: Space, operator: Operator, phi: Tensor) -> tuple[Tensor, Tensor]:
    """What more of the lowest levels add to `phi`, which may hold any part of a degenerate one."""
    count, tolerance = phi.shape[2] + _NEAREST, phi.real.new_full((1,), 10 * _TOLERANCE)
    rows = outside(phi, lowest(operator, phi, count, tolerance, 1000).vectors[:, :, :count])
    rows = combine(rows, eigh(overlap(rows, rows))[1][..., -_NEAREST:])
    rows = rows / squared_norm(rows, 1).sqrt()[..., None]
    levels, rotation = eigh(overlap(rows, operator(rows)))
    return levels, combine(rows, rotation)


def _nearest_levels(space: Space, operator: Operator, phi: Tensor) -> tuple[Tensor, Tensor]:
    scale = norm_bound(space, operator, phi)[:, None, None]
    smooth = operator.numerics.preconditioner(operator)

    def lifted(rows: Tensor) -> Tensor:
        free = outside(phi, rows)
        return outside(phi, operator(free)) + scale[..., None] * (rows - free)

    tolerance = (100 * EPS * scale).clamp(min=1e-9).repeat(1, 1, _NEAREST + _GUARDS)
    tolerance[..., _NEAREST:] = math.inf
    rank = phi.shape[2]
    guess = operator.numerics.trial_vectors(operator, phi, rank + _NEAREST + _GUARDS)[:, :, rank:]
    pairs = lobpcg(
        lifted,
        lambda *arguments: outside(phi, smooth(*arguments)),
        outside(phi, guess),
        tolerance=tolerance,
        max_iterations=1000,
    )
    if (pairs.residuals > tolerance).any():
        raise GradientError(
            "The levels above the rank, which the gradient needs, did not converge. Use a rank "
            "that ends at a gap."
        )
    return pairs.values[..., :_NEAREST], pairs.vectors[..., :_NEAREST, :]
