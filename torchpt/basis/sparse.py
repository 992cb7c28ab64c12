"""Matrices that are mostly zeros, as the hoppings of a lattice are."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.operator import Action


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a `size` x `size` matrix are, sorted by row and then by column."""

    rows: Tensor
    columns: Tensor
    size: int

    @cached_property
    def last(self) -> list[Any]:
        """The latest values with their CSR tensor, which takes longer to make than to apply."""
        return []

    @cached_property
    def compressed(self) -> tuple[Tensor, Tensor]:
        """The indices of the CSR format."""
        bounds = torch.arange(self.size + 1, device=self.rows.device)
        return torch.searchsorted(self.rows, bounds).int(), self.columns.int()


@dataclass(frozen=True)
class Sparse(Action):
    """A matrix with the entries `values` `(B or 1, entries)`, real or complex, at `pattern`."""

    pattern: Pattern
    values: Tensor

    @classmethod
    def of(cls, rows: Tensor, columns: Tensor, values: Tensor, size: int) -> "Sparse":
        """From entries in any order. Those at one place add."""
        places = rows * size + columns
        if (places[1:] > places[:-1]).all():
            return cls(Pattern(rows, columns, size), values)
        places, where = places.unique(return_inverse=True)
        summed = values.new_zeros(len(values), len(places)).index_add(1, where, values)
        return cls(Pattern(places // size, places % size, size), summed)

    @classmethod
    def of_dense(cls, matrix: Tensor) -> "Sparse":
        """The entries of one matrix that are not zero."""
        rows, columns = matrix.nonzero().T
        return cls(Pattern(rows, columns, len(matrix)), matrix[None, rows, columns])

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> "Sparse":
        """The matrices with `diagonal` `(B or 1, size)`."""
        index = torch.arange(diagonal.shape[1], device=diagonal.device)
        return cls(Pattern(index, index, len(index)), diagonal)

    @classmethod
    def sum(cls, matrices: Sequence["Sparse"]) -> "Sparse":
        if len(matrices) == 1:
            return matrices[0]
        members = max(len(x.values) for x in matrices)
        rows = torch.cat([x.pattern.rows for x in matrices])
        columns = torch.cat([x.pattern.columns for x in matrices])
        values = torch.cat([x.values.expand(members, -1) for x in matrices], 1)
        return cls.of(rows, columns, values, matrices[0].pattern.size)

    def scaled(self, factor: Tensor) -> "Sparse":
        return replace(self, values=self.values * factor)

    def adjoint(self) -> "Sparse":
        pattern = self.pattern
        return Sparse.of(pattern.columns, pattern.rows, self.values.conj(), pattern.size)

    def row_sums(self) -> Tensor:
        """The sum of the moduli in each row, `(B or 1, size)`. The largest bounds the norm."""
        moduli = self.values.detach().abs()
        zeros = moduli.new_zeros(len(moduli), self.pattern.size)
        return zeros.index_add(1, self.pattern.rows, moduli)

    def __call__(self, orbitals: Tensor) -> Tensor:
        if not self.compressible:
            products = self.values[:, None, None] * orbitals[..., self.pattern.columns]
            zeros = products.new_zeros(*products.shape[:-1], self.pattern.size)
            return zeros.index_add(-1, self.pattern.rows, products)
        return _as_rows(self.times_columns(_as_columns(orbitals)), orbitals)

    def times_columns(
        self, columns: Tensor, total: Tensor | None = None, factor: float = 1
    ) -> Tensor:
        """The product with one complex matrix `(..., size, M)`, if this is `compressible`.

        With a contiguous `total`, the product times `factor` is added to that, in place.
        """
        matrix, kept = self._compressed(), total is not None
        total = columns.new_empty(columns.shape) if total is None else total
        operand = columns.resolve_conj().reshape(-1).view(matrix.dtype).view(self.pattern.size, -1)
        target = total.view(-1).view(matrix.dtype).view_as(operand)
        target.addmm_(matrix, operand, beta=int(kept), alpha=factor)
        return total

    def chebyshev(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """The map by sum_k weights[:, k] T_k(A / 2), for `weights` `(B or 1, at least 2)`."""

        def general(orbitals: Tensor) -> Tensor:
            first, second, *rest = weights.T[..., None, None, None]
            before, term = orbitals, self(orbitals) / 2
            total = torch.addcmul(first * before, second, term)
            for weight in rest:
                before, term = term, self(term) - before
                total = total.addcmul(weight, term)
            return total

        if not self.compressible:
            return general
        matrix, shared = self._compressed(), weights[0].tolist() if len(weights) == 1 else None

        def compressed(orbitals: Tensor) -> Tensor:
            columns = _as_columns(orbitals)
            kind, before = columns.dtype, columns.view(matrix.dtype)  # a real A takes half the work
            each = shared or weights.T.repeat_interleave(orbitals.shape[1:3].numel(), 1)
            total, term = columns * each[0], torch.addmm(before, matrix, before, beta=0, alpha=0.5)
            for index, weight in enumerate(each[1:]):
                if index:
                    spare = before if index > 1 else None  # the first is the caller's
                    before, term = term, torch.addmm(before, matrix, term, beta=-1, out=spare)
                if shared:
                    total.add_(term.view(kind), alpha=weight)
                else:
                    total.addcmul_(weight, term.view(kind))
            return _as_rows(total, orbitals)

        return compressed

    @property
    def compressible(self) -> bool:
        """Whether torch's fast product serves, which has no batches and no gradient in A.

        A GPU gathers and adds instead, which needs no library of sparse kernels.
        """
        plain = len(self.values) == 1 and not torch.is_grad_enabled()
        return plain and self.values.device.type == "cpu"

    def _compressed(self) -> Tensor:
        pattern = self.pattern
        if not pattern.last or pattern.last[0] is not self.values:
            values = self.values[0].detach().resolve_conj().contiguous()
            pattern.last[:] = (
                self.values,
                compressed_rows(*pattern.compressed, values, pattern.size),
            )
        return pattern.last[1]


def side_by_side(matrices: Sequence[Sparse]) -> Tensor:
    """The matrices of one member in a row, as a CSR tensor `(size, len(matrices) size)`."""
    size = matrices[0].pattern.size
    rows, order = torch.cat([x.pattern.rows for x in matrices]).sort(stable=True)
    columns = torch.cat([x.pattern.columns + i * size for i, x in enumerate(matrices)])
    values = torch.cat([x.values[0] for x in matrices])[order]
    return compressed_rows(
        *Pattern(rows, columns[order], size).compressed, values, len(matrices) * size
    )


def compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A CSR tensor."""
    shape = len(starts) - 1, width
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(starts, columns, values, shape, device=values.device)


def _as_columns(orbitals: Tensor) -> Tensor:
    """All members' orbitals side by side, `(Ng, B K N)`."""
    size = orbitals.shape[-1]
    return orbitals.resolve_conj().reshape(-1, size).T.reshape(-1).view(size, -1)


def _as_rows(columns: Tensor, like: Tensor) -> Tensor:
    return columns.T.unflatten(0, like.shape[:3])
