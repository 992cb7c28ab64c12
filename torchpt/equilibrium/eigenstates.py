"""The lowest eigenpairs of a Hamiltonian: by dense `eigh` if it is small, and else by iterating.

A basis with a kinetic energy has a preconditioner for LOBPCG. In plane waves, Davidson's method in
mixed precision goes first. Sparse matrices take a filter.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.numerics import Numerics
from torchpt.basis.operator import Operator
from torchpt.basis.real_orbitals import from_real, in_pairs, to_real
from torchpt.basis.space import Space
from torchpt.basis.sparse import Sparse
from torchpt.core import memory, probes
from torchpt.core.algebra import Map, combine, overlap, squared_norm
from torchpt.core.batch import Batched, in_precision
from torchpt.core.limits import EPS
from torchpt.core.processes import ALONE
from torchpt.equilibrium.occupations import UNREACHABLE
from torchpt.equilibrium.sparse_levels import is_sparse, sparse_levels
from torchpt.solvers.davidson import MixedPrecision, davidson
from torchpt.solvers.dense import eigh, eigh_shared
from torchpt.solvers.eigensolver import lobpcg

_FILLED = 0.1  # the occupation from which a level's error counts in full
_EMPTY = 1e-2  # the weight of the error of an empty level
_SPARSE = Numerics(
    dense_size=600, dense_per_level=8, preconditioner=lambda _: lambda residuals, *_: residuals
)


@dataclass(frozen=True)
class Eigenstates(Batched):
    """The lowest eigenpairs: those of the rank N, and a few guard vectors above them.

    `vectors` is complex `(B, K, M, Ng)`. `energies` `(B, K, M or Ng)` has every level that is
    known. `residuals` `(B, K, M)` is ||(H - e) phi||, or 0 for a dense solve.
    """

    energies: Tensor
    vectors: Tensor
    residuals: Tensor

    def preferring(self, kept: Tensor, bonus: Tensor) -> "Eigenstates":
        """Move to the front as many levels as `kept` has, giving those like them a `bonus`."""
        count, rank = self.vectors.shape[2], kept.shape[2]
        likeness = squared_norm(overlap(self.vectors, kept), 1)
        order = (self.energies[..., :count] - bonus[:, None, None] * likeness).argsort(stable=True)
        order = torch.cat([piece.sort().values for piece in order.tensor_split([rank], -1)], -1)
        energies = torch.cat([self.energies.gather(-1, order), self.energies[..., count:]], -1)
        vectors = self.vectors.take_along_dim(order[..., None], 2)
        return Eigenstates(energies, vectors, self.residuals.gather(-1, order))


def numerics_of(operator: Operator) -> Numerics:
    """The settings of the solvers that suit `operator`."""
    return _SPARSE if is_sparse(operator) else operator.numerics


def is_dense(operator: Operator, size: int, rank: int = 0) -> bool:
    """Whether to diagonalise in full, for `rank` levels or for any number."""
    numerics = numerics_of(operator)
    return size <= max(numerics.dense_size, numerics.dense_per_level * _with_guards(rank))


def _with_guards(rank: int) -> int:
    """The rank plus the guard vectors, which keep a small gap above it from slowing LOBPCG."""
    return rank + max(4, rank // 5)


def reserve_levels(
    shape: Sequence[int], rank: int, dense: bool, device: torch.device
) -> AbstractContextManager[None]:
    """`memory.reserve` for `rank` levels of an operator whose `shape` is `(B, K, Ng)`."""
    members, blocks, size = shape
    row = 16 * blocks * size
    # LOBPCG holds six blocks of vectors and four temporaries, which may be real.
    rows = 2 * size if dense else 5 * _with_guards(rank)
    what = f"Finding {rank:,} levels of {members * blocks:,} Hamiltonian(s) of size {size:,}"
    remedy = "Use a smaller grid or basis, a lower rank or temperature, or fewer members at once."
    return memory.reserve(members * rows * row, rank * row, device, what, remedy)


def norm_bound(space: Space, operator: Operator, like: Tensor) -> Tensor:
    """An estimate `(B or 1,)` of the norm of `operator`, which sets its rounding errors."""
    total = like.real.new_zeros(1)
    rows = None if operator.matrix is None else operator.matrix.abs().sum(-1)
    symbol = None if operator.kinetic is None else operator.kinetic.symbol
    sparse = (x.row_sums() for x in operator.actions if isinstance(x, Sparse))
    for piece in (operator.local, symbol, rows, *sparse):
        if piece is not None:
            total = total + space.max(piece.abs())
    return total


def dense_matrix(operator: Operator, like: Tensor) -> Tensor:
    """The matrices of `operator`, with any padding raised above the highest of their levels."""
    matrix, mask = operator.dense(like), _mask(operator, like)
    if mask is None:
        return matrix
    return matrix + torch.diag_embed(matrix.abs().sum(-1).amax(-1, keepdim=True) * ~mask)


def _mask(operator: Operator, like: Tensor) -> Tensor | None:
    return operator.kinetic.basis.mask(like.device) if operator.kinetic else None


def lowest(
    operator: Operator,
    previous: Tensor,
    rank: int,
    tolerance: Tensor,
    max_iterations: int,
    spare: int = 0,
    filling: Tensor | None = None,
    *,
    space: Space | None = None,
) -> Eigenstates:
    """`rank` levels, and up to three `spare` ones, to a residual `tolerance` `(B or 1,)`.

    `previous` `(B, K, any, Ng)` sets the shapes, and holds the vectors to start from. Their
    `filling` `(B, K, N)` says that only the density is wanted, for a step of the self-consistent
    loop. If H is costly, a level's error then counts as far as it is filled. And the levels always
    follow H, however little it has changed, or the mixing would learn that they do not respond.

    The blocks of a `space` take the same iterations on any number of processes.
    """
    members, blocks, _, size = previous.shape
    dense = is_dense(operator, size, rank)
    reserve_levels((members, blocks, size), rank, dense, previous.device)  # as the rank grows
    if dense:
        energies, columns = eigh_shared(dense_matrix(operator, previous))
        vectors = columns[..., : _with_guards(rank)].mT.to(previous.dtype).contiguous()
        if (mask := _mask(operator, previous)) is not None:
            vectors = vectors * mask[:, None]
            energies = energies + UNREACHABLE * ~mask  # both have the padding last
        energies, vectors = (x.expand(members, blocks, *x.shape[2:]) for x in (energies, vectors))
        return Eigenstates(energies, vectors, energies.new_zeros(vectors.shape[:3]))
    count, rank = _with_guards(rank), rank + spare
    # The first spare level tells whether the rank is enough, for which its energy will do.
    wanted = tolerance[:, None, None].expand(members, blocks, count).clone()
    wanted[..., rank] = (wanted[..., rank].sqrt() / 10).clamp(min=1e-4).maximum(wanted[..., 0])
    wanted[..., rank + 1 :] = torch.inf
    numerics, tracked, outliers = operator.numerics, 0, 1.0
    if filling is not None and numerics.costly:
        tracked, outliers = filling.shape[2], numerics.outlier_factor
        weighted = wanted[..., :1] / (filling / _FILLED).clamp(_EMPTY, 1)
        wanted[..., :tracked] = weighted.minimum(wanted[..., rank, None])
    if is_sparse(operator):
        return Eigenstates(*sparse_levels(operator, previous, count, wanted[:, 0, : rank + 1]))
    guess = previous[:, :, :count]
    apply: Map = operator
    assert operator.kinetic is not None
    reversal = operator.kinetic.basis.reversal(guess.device)
    real = (space.across if space else ALONE).all(_is_real(operator, guess, reversal))
    if guess.shape[2] < count:
        fresh = numerics.trial_vectors(operator, previous, count)[:, :, guess.shape[2] :]
        guess = torch.cat([guess, fresh], 2)
    if real:
        guess = guess.real if reversal is None else _real_span(to_real(guess, reversal))
        apply = _on_real_rows(apply, reversal)
    limits: dict[str, Any] = {"tolerance": wanted, "outlier_factor": outliers}
    mixed, slow = _mixed_precision(operator, previous), True
    if mixed:
        if real:
            mixed = replace(mixed, double=apply, single=_on_real_rows(mixed.single, reversal))
        pooled: dict[str, Any] = {"join": space.join} if space else {}
        pairs, slow = davidson(
            mixed, guess, max_iterations=max_iterations, tracked=tracked, **limits, **pooled
        )
        guess, max_iterations = pairs.vectors, max_iterations - pairs.iterations
    if slow:
        precondition = numerics.preconditioner(operator)
        pairs = lobpcg(apply, precondition, guess, max_iterations=max_iterations, **limits)
    vectors = from_real(pairs.vectors, reversal) if real else pairs.vectors
    return Eigenstates(pairs.values, vectors.to(previous.dtype), pairs.residuals)


def _mixed_precision(operator: Operator, like: Tensor) -> MixedPrecision | None:
    """`operator` with its form in single precision, which in plane waves has half the cost."""
    faithful = torch.get_float32_matmul_precision() == "highest"
    if operator.basis is None or like.dtype != torch.complex128 or not faithful:
        return None
    delicate = Operator(actions=tuple(x for x in operator.actions if not x.well_conditioned))
    rest = replace(operator, actions=tuple(x for x in operator.actions if x.well_conditioned))
    rest = in_precision(rest, torch.complex64)

    def single(rows: Tensor) -> Tensor:
        return rest(rows).add_(delicate(rows.to(like.dtype))) if delicate.actions else rest(rows)

    return MixedPrecision(operator, single, rest.numerics.preconditioner(rest))


def _on_real_rows(apply: Map, reversal: Tensor | None) -> Map:
    return in_pairs(lambda rows: to_real(apply(from_real(rows, reversal)), reversal))


def _is_real(operator: Operator, vectors: Tensor, reversal: Tensor | None) -> bool:
    """Whether the levels can be sought among real functions, which halves the work."""
    if reversal is None and (operator.basis is not None or vectors.imag.any()):
        return False
    probe = probes.pattern(vectors.shape[-1], vectors.device).real.to(vectors.dtype)
    probe = probe.expand(*vectors.shape[:2], 1, -1)
    image = to_real(operator(from_real(probe, reversal)), reversal)
    return bool(image.imag.abs().max() <= 100 * EPS * image.real.abs().max())


def _real_span(rows: Tensor) -> Tensor:
    """As many real rows, which span as much of the complex `rows` as they can."""
    if rows.imag.abs().max() <= 100 * EPS:
        return rows.real.contiguous()
    parts = torch.cat([rows.real, rows.imag], 2)
    return combine(parts, eigh(overlap(parts, parts))[1][..., rows.shape[2] :])
