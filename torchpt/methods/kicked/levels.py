"""The linear part L of H, which the steps after a kick take exactly.

Any L gives the same solution, since the steps integrate H - L. The closer it is to H, the longer
they can be.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.operator import Operator
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.space import Space
from torchpt.core.algebra import phase, transform
from torchpt.core.batch import Batched, map_tensors, member_count
from torchpt.core.limits import working_bytes
from torchpt.methods.block import to_device
from torchpt.solvers.dense import eigh

_TRIED_WAVES = 64  # among which H is tested for a centre of inversion
_REAL = 1e-5  # hartree. A smaller imaginary part of H is left to the steps.
_TEMPORARIES = 8  # copies of a matrix, while it is built and diagonalised


@dataclass(frozen=True)
class Levels(Batched):
    """H among the lowest waves by its eigenvectors, and its diagonal T + mean V on any others.

    Attributes:
        values: The levels, and then that diagonal, float64 `(B or 1, K, Ng)`.
        rows: The eigenvectors, `(B or 1, K, count, count)`.
        phases: If the `rows` are real, the factors `(B or 1, K, 1, count)` that each one lacks.
    """

    values: Tensor
    rows: Tensor
    phases: Tensor | None

    @classmethod
    def of(
        cls,
        operator: Operator,
        basis: PlaneWaves,
        like: Tensor,
        count: int,
        phases: Tensor | None,
        dtype: torch.dtype,
    ) -> "Levels":
        """For the first `count` waves, found in the precision of `like` and kept in `dtype`'s.

        The `phases` are those of `real_phases`.
        """
        assert operator.kinetic is not None
        symbol, points, members = (
            operator.kinetic.symbol,
            len(basis.kpoints),
            member_count(operator),
        )
        values = symbol.double().expand(members, -1, -1).clone()
        if operator.local is not None:
            values += operator.local.mean((1, 2), keepdim=True)
        phases = None if phases is None else phases[..., :count].to(like.dtype)
        kept = dtype if phases is None else dtype.to_real()
        rows = like.new_empty(*values.shape[:2], count, count, dtype=kept)
        each = _TEMPORARIES * members * basis.spins * count**2 * like.element_size()
        pieces = min(-(-points * each // working_bytes(like.device)), points)
        for some in np.array_split(np.arange(points), pieces):
            numbers = (points * np.arange(basis.spins)[:, None] + some).ravel()
            blocks = to_device(like.device, numbers)
            matrix = _matrices(operator, blocks, basis.at(basis.kpoints[some]), like, count)
            if phases is not None:
                matrix = _turned(matrix, phases[:, blocks]).real
            found, vectors = eigh(matrix)
            values[:, blocks, :count], rows[:, blocks] = found.double(), vectors.mT.to(kept)
        return cls(values, rows, None if phases is None else phases.to(dtype))

    def forward(self, orbitals: Tensor) -> Tensor:
        """The coefficients of `orbitals` `(B, K, M, Ng)`."""
        low, high = orbitals.tensor_split([self.rows.shape[-1]], -1)
        # Conjugating the orbitals spares a copy of the larger matrices.
        low = low.conj_physical() if self.phases is None else low.conj() * self.phases
        return torch.cat([transform(self.rows, low).conj(), high], -1)

    def backward(self, coefficients: Tensor) -> Tensor:
        """The inverse of `forward`."""
        low, high = coefficients.tensor_split([self.rows.shape[-1]], -1)
        low = transform(self.rows.mT, low)
        return torch.cat([low if self.phases is None else low * self.phases, high], -1)


def real_phases(operator: Operator, space: Space, like: Tensor, positions: Tensor) -> Tensor | None:
    """The factors `(B or 1, K, 1, Ng)` on the waves that make H real, if there are any.

    They move the origin to a centre of inversion, which lies midway between the first of the atoms
    at `positions` `(B or 1, atoms, 3)` and another. H is then real at any k + A. That halves the
    memory and the products of its eigenvectors, and makes them three times cheaper to find.
    """
    basis = space.plane_waves("A real Hamiltonian")
    count, momenta = min(_TRIED_WAVES, basis.size), basis.momenta(like.device)
    matrix = operator.dense(like, count)
    for partner in positions.unbind(1):
        phases = phase(-(positions[:, 0] + partner)[:, None, None] / 2 @ momenta)
        if space.max(_turned(matrix, phases[..., :count]).imag.abs()).max() < _REAL:
            return phases
    return None


def _turned(matrix: Tensor, phases: Tensor) -> Tensor:
    return phases.mH * matrix * phases


def _matrices(
    operator: Operator, blocks: Tensor, part: PlaneWaves, like: Tensor, count: int
) -> Tensor:
    """`operator.dense` for some `blocks` alone, whose basis is `part`."""

    def some(x: Tensor) -> Tensor:
        return x[:, blocks] if x.ndim > 2 and x.shape[1] > 1 else x

    matrix = map_tensors(some, replace(operator, local=None)).dense(like, count)
    if operator.local is None:
        return matrix
    padding = max(count - part.size, 0)
    potential = part.potential_matrix(operator.local, count - padding)
    return matrix + pad(potential, (0, padding, 0, padding))
