"""H sorted by its structure, so that the shared matrices act on all members in one product."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse, side_by_side
from torchpt.core.batch import Batched, collapse, map_tensors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.matrices import densely
from torchpt.hamiltonian.term import Context, Coupling

# An entry of a sparse product costs five of a dense one, and its call as much as 20,000 of those.
_SPARSE_ENTRY, _SPARSE_CALL = 5, 20_000
_LEAST_COLUMNS = 8  # a dense product with fewer takes as long, since it must read the matrix
_ASSEMBLED_RANK = 8  # from this many orbitals on, adding matrices costs less than applying each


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
    assembled: bool = False  # Each member adds its matrices up before it applies them.


@dataclass(frozen=True)
class PackedHamiltonian(Batched):
    """H = `diagonal` + f(t) `profiles` + matrices on `sources` + `rest` + the `others`.

    Terms are named by their place in the system's `terms`. No tensor here has a gradient.

    Attributes:
        diagonal, profiles: Potentials `(B or 1, K or 1, 1, Ng)`. The profiles go by their term.
        sources: The first is the plain orbitals. `shared` acts on those in the range `of_shared`.
        own: Transposed matrices `(B or 1, K or 1, Ng, Ng)` of each member, by their source.
        rest: The static pieces that are neither a potential nor a matrix.
    """

    diagonal: Tensor
    profiles: dict[int, Tensor]
    sources: list[Source]
    shared: Shared | None
    of_shared: slice
    own: dict[int, Tensor]
    rest: Operator | None
    others: list[int]

    @property
    def in_columns(self) -> bool:
        """Whether the orbitals are best stored with the axis of the basis first."""
        return self.shared is not None and self.shared.in_columns

    @property
    def assembled(self) -> bool:
        return self.shared is not None and self.shared.assembled

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian, phi: Tensor) -> "PackedHamiltonian":
        static, drives, others = _sorted_terms(system, phi)
        diagonal = phi.new_zeros(1, 1, 1, phi.shape[-1])
        if static.local is not None and static.basis is None:
            diagonal, static = static.local.to(phi.dtype)[:, :, None], replace(static, local=None)
        profiles = {
            i: x.local.to(phi.dtype)[:, :, None] for i, x in drives.items() if x.local is not None
        }
        sparse = tuple(x for x in static.actions if _is_packable(x))
        rest = replace(
            static, matrix=None, actions=tuple(filterfalse(_is_packable, static.actions))
        )
        operators = [(None, Operator(matrix=static.matrix, actions=sparse)), *drives.items()]
        matrices: list[tuple[Source, Tensor | Sparse]] = []
        own: list[tuple[Source, Tensor]] = []
        for drive, operator in operators:
            matrices += [(Source(drive), x) for x in operator.actions if isinstance(x, Sparse)]
            if (matrix := operator.matrix) is not None and matrix.shape[:2].numel() == 1:
                matrices.append((Source(drive), matrix[0, 0]))
            elif matrix is not None:
                own.append((Source(drive), matrix.mT.to(phi.dtype).contiguous()))
        used, shared = _stacked(matrices, phi, not own)
        if shared is not None and shared.matrix.is_sparse_csr and profiles:
            # In a sparse product a diagonal costs less than a table of potentials does.
            for drive in [i for i, x in profiles.items() if x.shape[:2].numel() == 1]:
                matrices.append((Source(drive), Sparse.of_diagonal(profiles.pop(drive)[0, 0])))
            used, shared = _stacked(matrices, phi, not own)
        first = int(used[:1] != [Source(None)])
        sources = [Source(None)] * first + used
        sources += [source for source, _ in own if source not in sources]
        span = slice(first, first + len(used))
        each = {sources.index(source): matrix for source, matrix in own}
        left = None if rest.is_local and rest.local is None else rest
        return cls(diagonal, profiles, sources, shared, span, each, left, others)


def _is_packable(action: object) -> bool:
    return isinstance(action, Sparse) and action.compressible


def _sorted_terms(
    system: BoundHamiltonian, phi: Tensor
) -> tuple[Operator, dict[int, Operator], list[int]]:
    """The sum of the constant terms, the W of each drive f(t) W, and the remaining terms."""
    static, drives, others = system.static, {}, []
    context = Context(system.epsilon, Density.empty(system.space, phi.device, phi.dtype))
    for index, term in enumerate(system.terms):
        if system.is_static(term):
            continue
        shape = term.modulation[0] if term.modulation and not term.nonlinear else None
        if term.static and term.coupling is not Coupling.FOLLOWS:
            static = term.added_to(static, context)
        elif shape and not (shape.basis or shape.kinetic) and all(map(_is_packable, shape.actions)):
            drives[index] = shape
        else:
            others.append(index)
    return *collapse(map_tensors(Tensor.detach, (static, drives))), others


def _stacked(
    matrices: Sequence[tuple[Source, Tensor | Sparse]], phi: Tensor, alone: bool
) -> tuple[list[Source], Shared | None]:
    """The `matrices` side by side, sparse if that pays, and real where they are.

    They are `alone` if no member has matrices of its own.
    """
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
        tall = torch.cat([_dense(part).T for _, part in parts])
        return [source for source, _ in parts], Shared(tall.T)
    tall = torch.cat([_dense(matrix).T.to(phi.dtype) for _, matrix in matrices])
    assembled = (
        alone
        and len(matrices) > 1
        and phi.shape[2] >= _ASSEMBLED_RANK
        and phi[0].numel() * size > _SPARSE_CALL
    )
    in_columns = not assembled and phi.shape[:-1].numel() > 2 * size  # the long axis goes last
    shared = Shared(tall.T if in_columns else tall, in_columns, assembled)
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
