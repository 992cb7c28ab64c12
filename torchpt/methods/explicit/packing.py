"""H sorted by its structure, so that the shared matrices act on all members in one product."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.basis.sparse import Sparse, side_by_side
from torchpt.core.batch import Batched
from torchpt.hamiltonian.matrices import densely
from torchpt.methods.costs import CALL, MATRIX, MULTIPLY_ADD, PASS, Sizes
from torchpt.methods.frames import SortedTerms, is_packable

# An entry of a sparse product costs five of a dense one, and its call as much as 8,000 of those.
_SPARSE_ENTRY, _SPARSE_CALL = 5, 8000
_LEAST_COLUMNS = 8  # a dense product with fewer takes as long, since it must read the matrix
_TINY = 8  # Many matrices up to this size are applied faster entry by entry than one by one.


class Source(NamedTuple):
    """The orbitals times `unit` and the envelope of term number `drive`, if there is one."""

    drive: int | None
    unit: complex = 1


@dataclass(frozen=True, eq=False)
class Shared:
    """The matrices that all members and blocks share, one for each source.

    For orbitals in columns, `matrix` is `(Ng, sources Ng)`, and may be real or sparse. For orbitals
    in rows it is complex `(sources Ng, Ng)`, and acts from the right.
    """

    matrix: Tensor
    in_columns: bool = True


@dataclass(frozen=True)
class PackedHamiltonian(Batched):
    """H = `levels` + `diagonal` + f(t) `profiles` + matrices on `sources` + `rest` + `others`.

    The `levels`, `basis` and `others` are those of the `SortedTerms`.

    Attributes:
        diagonal, profiles: Potentials `(B or 1, K or 1, 1, Ng)`. The profiles go by their term.
        in_columns: Whether the orbitals are best stored with the axis of the basis first.
        sources: `shared` acts on those in the range `of_shared`. The first is the plain orbitals,
            if anything acts on those.
        own: Transposed matrices `(B or 1, K or 1, Ng, Ng)` of each member, by their source.
        assembled: In the place of all those matrices, -i times the transposed one of each source,
            `(B or 1, K or 1, sources, Ng, Ng)`.
        rest: The static pieces that are neither a potential nor a matrix.
    """

    diagonal: Tensor | None
    profiles: dict[int, Tensor]
    sources: list[Source]
    shared: Shared | None
    of_shared: slice
    own: dict[int, Tensor]
    rest: Operator | None
    others: list[int]
    in_columns: bool
    levels: Tensor | None
    basis: Eigenbasis | None
    assembled: Tensor | None = None

    @property
    def entrywise(self) -> bool:
        """Whether the `own` matrices are applied column by column, to all members at once."""
        return self.in_columns and all(x.shape[-1] <= _TINY for x in self.own.values())

    def products(self, sizes: Sizes) -> tuple[float, float]:
        """The calls and the arithmetic of a stage, for its matrices and potentials."""
        if self.assembled is not None:
            return _assembled_cost(sizes)
        calls, work = 2.5 * CALL, (2 + len(self.sources)) * sizes.passes
        if self.shared and (matrix := self.shared.matrix).is_sparse_csr:
            calls, work = calls + CALL, work + sizes.sparse(len(matrix.values()))
        elif self.shared:
            count = matrix.numel() / sizes.size**2
            work += count * sizes.product() / (1 if matrix.is_complex() else 2)
        if self.entrywise:
            columns = len(self.own) * sizes.size
            return calls + columns * CALL / 2, work + columns * sizes.passes
        own = len(self.own)
        return calls + 2 * own * CALL, work + own * sizes.product(sizes.matrices)

    @classmethod
    @torch.no_grad()
    def of(cls, terms: SortedTerms, sizes: Sizes) -> "PackedHamiltonian":
        static, drives, phi, size = terms.static, terms.drives, sizes.problem.state.phi, sizes.size
        # At rest, the diagonal also holds each orbital's energy.
        diagonal = phi.new_zeros(1, 1, 1, size) if terms.levels is None else None
        if static.local is not None and static.basis is None:
            diagonal, static = static.local.to(phi.dtype)[:, :, None], replace(static, local=None)
        profiles = {
            i: x.local.to(phi.dtype)[:, :, None] for i, x in drives.items() if x.local is not None
        }
        sparse = tuple(x for x in static.actions if is_packable(x))
        rest = replace(static, matrix=None, actions=tuple(filterfalse(is_packable, static.actions)))
        operators = [(None, Operator(matrix=static.matrix, actions=sparse)), *drives.items()]
        matrices: list[tuple[Source, Tensor | Sparse]] = []
        own: list[tuple[Source, Tensor]] = []
        for drive, operator in operators:
            matrices += [(Source(drive), x) for x in operator.actions if isinstance(x, Sparse)]
            if (matrix := operator.matrix) is not None and matrix.shape[:2].numel() == 1:
                matrices.append((Source(drive), matrix[0, 0]))
            elif matrix is not None:
                own.append((Source(drive), matrix.mT.to(phi.dtype).contiguous()))
        (used, shared), given = _stacked(matrices, phi), dict(profiles)
        if shared is not None and shared.matrix.is_sparse_csr and profiles:
            # In a sparse product a diagonal costs less than a table of potentials does.
            for drive in [i for i, x in profiles.items() if x.shape[:2].numel() == 1]:
                matrices.append((Source(drive), Sparse.of_diagonal(profiles.pop(drive)[0, 0])))
            used, shared = _stacked(matrices, phi)
        left = None if rest.is_local and rest.local is None else rest
        plain = diagonal is not None or profiles or left or terms.others or not shared
        first = int(used[:1] != [Source(None)] and bool(plain))
        sources = [Source(None)] * first + used
        sources += [source for source, _ in own if source not in sources]
        span = slice(first, first + len(used))
        each = {sources.index(source): matrix for source, matrix in own}
        many = size <= _TINY and phi.shape[:2].numel() > 2 * size
        in_columns = shared.in_columns if shared else many and bool(own)
        parts = diagonal, profiles, sources, shared, span, each, left, terms.others
        packed = cls(*parts, in_columns, terms.levels, terms.basis)
        # With one orbital, the potentials too are added to the matrices.
        full = [(drive, x) for drive, x in operators if sizes.rank == 1 or not x.is_local]
        if not (shared or own) or sum(_assembled_cost(sizes)) >= sum(packed.products(sizes)):
            return packed
        dense = (replace(x, local=None).dense(phi).mT.to(phi.dtype) for _, x in full)
        assembled = torch.stack(torch.broadcast_tensors(*dense), 2).mul_(-1j).contiguous()
        packed = replace(packed, shared=None, own={}, in_columns=False, assembled=assembled)
        return replace(packed, profiles=given, sources=[Source(drive) for drive, _ in full])


def _assembled_cost(sizes: Sizes) -> tuple[float, float]:
    """The calls and the arithmetic of a stage, if each block adds its matrices up."""
    entries = sizes.size**2 * (1.5 * PASS + max(sizes.rank, 2) * MULTIPLY_ADD)
    return (1 + (sizes.rank > 1) / 2) * CALL, sizes.matrices * (MATRIX + entries) + 3 * sizes.passes


def _stacked(
    matrices: Sequence[tuple[Source, Tensor | Sparse]], phi: Tensor
) -> tuple[list[Source], Shared | None]:
    """The `matrices` side by side, sparse if that pays, and real where they are."""
    if not matrices:
        return [], None
    size, columns = phi.shape[-1], max(phi.shape[:-1].numel(), _LEAST_COLUMNS)
    parts = [
        (Source(source.drive, unit), part)
        for source, matrix in matrices
        for unit, part in _real_parts(matrix)
    ]
    if not parts:
        return [], None
    entries = sum(_entries(part) for _, part in parts)
    cost = _SPARSE_ENTRY * entries + _SPARSE_CALL / columns
    if phi.device.type == "cpu" and cost < len(parts) * size**2:
        each = [x if isinstance(x, Sparse) else Sparse.of_dense(x) for _, x in parts]
        return [source for source, _ in parts], Shared(side_by_side(each))
    if len(parts) <= len(matrices):
        wide = torch.cat([_dense(part) for _, part in parts], 1).contiguous()
        return [source for source, _ in parts], Shared(wide)
    wide = torch.cat([_dense(matrix).to(phi.dtype) for _, matrix in matrices], 1).contiguous()
    in_columns = phi.shape[:-1].numel() > 2 * size  # the long axis goes last
    shared = Shared(wide if in_columns else wide.T, in_columns)
    return [source for source, _ in matrices], shared


def _real_parts(matrix: Tensor | Sparse) -> list[tuple[complex, Tensor | Sparse]]:
    """The real matrices that, times 1 and i, sum to `matrix`. Those that are zero are left out."""
    values = matrix.values if isinstance(matrix, Sparse) else matrix
    parts = {1 + 0j: values.real, 1j: values.imag} if values.is_complex() else {1 + 0j: values}
    if isinstance(matrix, Sparse):
        return [(unit, replace(matrix, values=x)) for unit, x in parts.items() if x.any()]
    return [(unit, x) for unit, x in parts.items() if x.any()]


def _entries(matrix: Tensor | Sparse) -> int:
    return int((matrix.values if isinstance(matrix, Sparse) else matrix).count_nonzero())


def _dense(matrix: Tensor | Sparse) -> Tensor:
    return densely(matrix)[0] if isinstance(matrix, Sparse) else matrix
