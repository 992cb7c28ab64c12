"""A user's function of time that returns one large sparse matrix, which is never made dense."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from torchpt.basis.sparse import Pattern, Sparse
from torchpt.core import inputs, probes
from torchpt.core.batch import Batched
from torchpt.core.user_function import UserFunction
from torchpt.fields.variation import weighted_sum, weights
from torchpt.hamiltonian import matrices

_PLACES = 1_000_003  # after which the weights repeat, so that their arithmetic stays precise
_probe = lru_cache(4)(probes.pattern)


@dataclass(frozen=True)
class SparseFunction(Batched):
    """`function(t)`, `(size, size)`, which is Hermitian to `slack` unless we `add_adjoint`.

    The slack is a share of its norm, or of `unit` if that is more.
    """

    function: UserFunction
    size: int
    add_adjoint: bool
    slack: float
    unit: float = 1

    def entries(self, t: Tensor, check: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, columns and values at one time, in any order. Those at one place add."""
        name, value = self.function.name, self.function.as_given(t)
        if not matrices.is_sparse(value):
            value = inputs.as_tensor(name, value).to_sparse()
        rows, columns, values = matrices.entries_of(name, value, self.size)
        rows, columns, values = (
            x.to(t.device) for x in (rows, columns, inputs.as_tensor(name, values))
        )
        if self.add_adjoint:
            both = (rows, columns), (columns, rows), (values, values.conj())
            rows, columns, values = map(torch.cat, both)
        elif check:  # <v|H|v> is real for a vector with no structure only if H is Hermitian
            vector, own = _probe(self.size, t.device), values.detach()
            defect = torch.vdot(vector[rows], own * vector[columns]).imag.abs().item()
            if defect > self.slack * max(torch.linalg.vector_norm(own).item(), self.unit):
                raise matrices.not_hermitian(name, t.item(), defect)
        return rows, columns, values

    def norms(self, times: Tensor) -> Tensor:
        """That of its entries at each of the `times`."""
        each = (self.entries(t, check=False)[2] for t in times.flatten())
        return torch.stack([torch.linalg.vector_norm(values) for values in each])

    def __call__(self, t: Tensor, less: Sparse | None = None) -> Sparse:
        """The matrices at `t` `(B or 1,)`, `less` one matrix if that is given."""
        times, where = (
            (t, None) if t.requires_grad or len(t) == 1 else t.unique(return_inverse=True)
        )
        each = [self.entries(time) for time in times]
        if less is not None:
            each.append((less.pattern.rows, less.pattern.columns, less.values[0]))
        places = [rows * self.size + columns for rows, columns, _ in each]
        values = [x for _, _, x in each]
        if all(torch.equal(x, places[0]) for x in places[1:]) and (places[0].diff() > 0).all():
            table, pattern = torch.stack(values), Pattern(*each[0][:2], self.size)
        else:
            union, columns = torch.cat(places).unique(return_inverse=True)
            rows = torch.cat([torch.full_like(x, row) for row, x in enumerate(places)])
            table = (flat := torch.cat(values)).new_zeros(len(each), len(union))
            table = table.index_put((rows, columns), flat, accumulate=True)
            pattern = Pattern(union // self.size, union % self.size, self.size)
        table = table if less is None else table[:-1] - table[-1:]
        return Sparse(pattern, table if where is None or len(table) == 1 else table[where])


@dataclass(frozen=True)
class WeightedEntries(Batched):
    """For a `Variation`: the change of `function` from `first`, in a weighted sum of a triangle."""

    function: SparseFunction
    first: Sparse

    def __call__(self, t: Tensor) -> Tensor:
        known, (times, where) = self.first.pattern, t.unique(return_inverse=True)
        table, negated, found = _table(known), self.first.scaled(-t.new_ones(())), []
        for time in times:
            # With a graph, parameters are nudged entry by entry, so H need not be Hermitian.
            rows, columns, values = self.function.entries(time, not torch.is_grad_enabled())
            if rows.equal(known.rows) and columns.equal(known.columns):
                found.append(weighted_sum(values + negated.values[0], table))
            else:
                now = Sparse(Pattern(rows, columns, known.size), values[None])
                change = Sparse.sum([now, negated])
                found.append(weighted_sum(change.values[0], _table(change.pattern)))
        return torch.stack(found)[where]


def _table(pattern: Pattern) -> Tensor:
    rows, columns = pattern.rows, pattern.columns
    return weights((rows * pattern.size + columns) % _PLACES) * (rows <= columns)[:, None]
