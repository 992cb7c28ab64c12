"""The lowest levels of a Hamiltonian that is made of sparse matrices and a diagonal.

Each member and block is solved by itself, on the CPU, in memory that is linear in the size.
"""

import warnings
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.core import memory
from torchpt.core.inputs import CPU
from torchpt.hamiltonian import spins
from torchpt.solvers.chebyshev import WIDTH, filtered_iteration, random_rows
from torchpt.solvers.dense import eigh

_STIRRING = 1e-2  # of noise in the guard vectors, so that no symmetry of a guess hides a level


def is_sparse(operator: Operator) -> bool:
    """Whether it has nothing but `Sparse` matrices and a diagonal."""
    others = operator.kinetic, operator.matrix, operator.basis
    actions = (x for spin in (0, 1) for x in spins.actions_of(operator, spin))
    return all(x is None for x in others) and all(isinstance(x, Sparse) for x in actions)


def off_diagonal(operator: Operator, member: int, size: int, spin: int = 0) -> Any:
    """The sum of the `Sparse` matrices of one `member` and `spin`, in SciPy's CSR format."""
    from scipy.sparse import csr_array

    parts = []
    for action in (x for x in spins.actions_of(operator, spin) if isinstance(x, Sparse)):
        values, (starts, columns) = _row(action.values, member), action.pattern.compressed
        arrays = tuple(x.numpy(force=True) for x in (values, columns, starts))
        parts.append(csr_array(arrays, shape=(size, size)))
    return reduce(lambda x, y: x + y, parts) if parts else csr_array((size, size))


def sparse_levels(
    operator: Operator, previous: Tensor, count: int, tolerance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The energies, vectors and residuals of at least `count` levels, as in `Eigenstates`.

    The first of them meet `tolerance` `(B or 1, wanted)`, which shrinks with the norm of H if that
    is below 1. `previous` `(B, K, any, Ng)` holds the vectors to start from.
    """
    members, blocks, _, size = previous.shape
    count, found = -(-count // WIDTH) * WIDTH, []
    local = previous.real.new_zeros(1, 1, size) if operator.local is None else operator.local.real
    local = local.expand(-1, blocks, -1) if spins.actions_differ(operator) else local
    for member in range(members):
        wanted, each = _row(tolerance, member).to(CPU), (_row(local, member), previous[member])
        for block, (diagonal, guess) in enumerate(zip(*each, strict=False)):
            matrix = off_diagonal(operator, member, size, 2 * block // blocks)
            found.append(_solve(matrix, diagonal.to(CPU), guess[:count].to(CPU), count, wanted))
    parts = (torch.stack(x).unflatten(0, (members, -1)) for x in zip(*found, strict=True))
    energies, vectors, residuals = (x.expand(-1, blocks, *x.shape[2:]) for x in parts)
    return energies.to(local), vectors.to(previous), residuals.to(local)


def _row(values: Tensor, member: int) -> Tensor:
    return values[member % len(values)]


def _solve(
    matrix: Any, diagonal: Tensor, guess: Tensor, count: int, tolerance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`count` levels of `matrix` plus `diagonal`."""
    size, diagonal, exact = len(diagonal), diagonal.double(), tolerance.new_zeros(count)
    if not diagonal.isfinite().all() or not np.isfinite(matrix.data).all():
        return exact + torch.nan, guess.new_full((count, size), torch.nan), exact + torch.nan
    if not matrix.data.any():
        energies, order = diagonal.sort(stable=True)
        vectors = guess.new_zeros(count, size).scatter_(1, order[:count, None], 1)
        return energies[:count], vectors, exact
    shifted, real = _Shifted(matrix, diagonal), not np.iscomplexobj(matrix.data)
    low, top = shifted.bounds
    start = random_rows(count, diagonal if real else guess.to(torch.complex128), len(guess))
    start[: len(guess)] *= _STIRRING / size**0.5
    start[: min(len(guess), len(tolerance))] = 0
    start[: len(guess)] += guess.real + guess.imag if real else guess
    # A dense solve takes about as long as size^3 entries of sparse products.
    tolerance, most = tolerance * min(top - low, 1), size**3 // shifted.entries
    if pairs := filtered_iteration(shifted, (low, top), start, tolerance, most):
        return pairs.values[:count], pairs.vectors[:count].to(guess), pairs.residuals[:count]
    what = f"Parting the crowded lowest levels of a Hamiltonian of size {size:,}"
    memory.require(4 * start.element_size() * size**2, CPU, what, "Give a looser tolerance.")
    energies, columns = eigh(torch.from_numpy(matrix.toarray()).to(start) + diagonal.diag())
    return energies[:count], columns[:, :count].T.to(guess), exact


class _Shifted:
    """The `Product` by `matrix` plus `diagonal`, with Gershgorin's `bounds` on their spectrum.

    A complex matrix acts as a real one of twice the size, which is several times faster.
    """

    def __init__(self, matrix: Any, diagonal: Tensor) -> None:
        from scipy import sparse

        own = torch.from_numpy(matrix.diagonal().real)
        reach = torch.from_numpy(abs(matrix) @ np.ones(len(own))) - own.abs()
        self._diagonal, self._shift = diagonal + own, np.nan
        self.bounds = (self._diagonal - reach).min().item(), (self._diagonal + reach).max().item()
        if np.iscomplexobj(matrix.data):
            real, imag = matrix.real.copy(), matrix.imag.copy()
            matrix = sparse.vstack([sparse.hstack([real, -imag]), sparse.hstack([imag, real])])
            self._diagonal = self._diagonal.repeat(2)
        size = len(self._diagonal)
        # NaN makes room for the whole diagonal, and marks it.
        matrix = sparse.csr_array(matrix) + np.nan * sparse.eye_array(size, format="csr")
        self._values, self.entries = torch.from_numpy(matrix.data), matrix.nnz
        self._places = self._values.isnan().nonzero()[:, 0]
        starts, columns = (torch.from_numpy(x) for x in (matrix.indptr, matrix.indices))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            self._matrix = torch.sparse_csr_tensor(
                starts, columns, self._values, (size, size), device=CPU
            )

    def __call__(self, x: Tensor, y: Tensor, shift: float, a: float, b: float) -> Tensor:
        if shift != self._shift:
            self._shift = shift
            self._matrix.values().index_copy_(0, self._places, self._diagonal - shift)
        return y.addmm_(self._matrix, x, alpha=a, beta=b)
