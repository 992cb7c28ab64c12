"""The linear part of the Lindblad equation as real matrices that act on all members at once.

A Hermitian rho is stored as the real matrix R = Re rho + Im rho, which has the same norm and half
the numbers. If S maps the entries of rho to those of its slope, Re S R + Im S R^T is that of R.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse, compressed_rows
from torchpt.core.batch import Batched, collapse
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.dissipative import costs
from torchpt.methods.dissipative.generator import Generator

_MOST_SPANNED = 4  # matrices, of which those of all members may be combinations
_MOST_ENTRIES = 1 << 24  # of one term's superoperator, which takes 50 bytes for each to build


def to_real(rho: Tensor) -> Tensor:
    """R, in the shape of `rho`."""
    return rho.real + rho.imag


def to_hermitian(real: Tensor) -> Tensor:
    """rho from R, `(..., Ng, Ng)`."""
    rho = real.new_empty(real.shape, dtype=real.dtype.to_complex())
    return torch.complex(real.mT, real, out=rho).mul_(0.5 - 0.5j)


class Entries(NamedTuple):
    """A matrix on the host, by those of its entries that are not zero. Repeated ones add."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Entries":
        rows, columns = matrix.nonzero()
        return cls(rows, columns, matrix[rows, columns])

    @classmethod
    def sum(cls, parts: "list[Entries]") -> "Entries":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def times(self, factor: complex) -> "Entries":
        return self._replace(values=factor * self.values)

    def around(self, other: "Entries", size: int) -> "Entries":
        """The map rho -> A rho B^H on the flattened rho, where this is A and the `other` is B."""
        places = ((size * x[:, None] + y).ravel() for x, y in zip(self[:2], other[:2], strict=True))
        return Entries(
            next(places), next(places), np.outer(self.values, other.values.conj()).ravel()
        )

    def both_sides(self, size: int) -> "Entries":
        """The map rho -> A rho + rho A^H."""
        unit = Entries(np.arange(size), np.arange(size), np.ones(size))
        return Entries.sum([self.around(unit, size), unit.around(self, size)])

    def dissipator(self, size: int) -> "Entries":
        """The map rho -> L rho L^H - {L^H L, rho} / 2."""
        from scipy.sparse import csr_array

        jump = csr_array((self.values, self[:2]), shape=(size, size))
        loss = (jump.conj().T @ jump).tocoo()
        loss = Entries(loss.row.astype(int), loss.col.astype(int), -loss.data / 2)
        return Entries.sum([self.around(self, size), loss.both_sides(size)])

    def on_real(self, size: int) -> "Entries":
        """This map of the flattened rho, as one of the flattened R."""
        transposed = self.columns % size * size + self.columns // size
        parts = (self.columns, self.values.real), (transposed, self.values.imag)
        return Entries.sum([Entries(self.rows[x != 0], i[x != 0], x[x != 0]) for i, x in parts])


class Timing(NamedTuple):
    """The function of time on a source: the envelope of term `drive`, or the rate of `jump`."""

    drive: int | None = None
    jump: int | None = None

    def values(self, system: BoundHamiltonian, times: Tensor) -> Tensor | float:
        if self.drive is not None:
            return system.terms[self.drive].envelopes[0](times)
        return 1.0 if self.jump is None else system.jumps[self.jump].rates(times)


@dataclass(frozen=True, eq=False)
class _Shared:
    matrix: Tensor  # It has no member axis.


@dataclass(frozen=True)
class Superoperator(Batched):
    """d rho/dt = sum over sources of weight f(t) S rho, + `entrywise` rho + `fields` + `rest`.

    Attributes:
        shared: The real S side by side, `(Ng^2, sources Ng^2)`, dense or sparse.
        timings, weights: The f and the weight `(B or 1, K or 1)` of each source.
        entrywise: Complex factors `(B or 1, K or 1, Ng, Ng)` on the entries of rho.
        fields: The terms that are real potentials, and change in a way of their own.
        rest: What is cheaper as products of matrices, or is known only as such.
    """

    shared: _Shared | None
    timings: list[Timing]
    weights: tuple[Tensor, ...]
    entrywise: Tensor | None
    fields: list[int]
    rest: Generator

    def dense(self) -> Tensor:
        """The one real matrix `(B or 1, K or 1, Ng^2, Ng^2)` of a constant one with no `rest`."""
        total: Any = 0
        if self.shared is not None:
            matrices = self.shared.matrix.to_dense().double().chunk(len(self.weights), 1)
            total = sum(w[..., None, None] * x for w, x in zip(self.weights, matrices, strict=True))
        if self.entrywise is not None:
            real, imag = (
                x.double().flatten(2).diag_embed()
                for x in (self.entrywise.real, self.entrywise.imag)
            )
            total = total + real + imag.unflatten(3, self.entrywise.shape[2:]).mT.flatten(3)
        return total


class _Piece(NamedTuple):
    """The `weight` `(B or 1, K or 1)` times a matrix of H, or times the dissipator of a `jump`."""

    timing: Timing
    weight: np.ndarray
    matrix: Entries
    jump: bool

    def entries(self, size: int) -> int:
        """About as many as its real superoperator has."""
        count, rows = len(self.matrix.values), np.bincount(self.matrix.rows)
        loss = min(int(rows @ rows), size**2)
        entries = count**2 + 2 * size * loss if self.jump else 2 * size * count
        values = self.matrix.values
        return entries * (1 + bool(values.real.any() and values.imag.any()))


@dataclass
class Sorting:
    """The terms of an equation, sorted into those of a `Superoperator` before any is built.

    Attributes:
        columns: The number of members times that of the blocks.
        eager: It takes every term that it can, even one that alone is cheaper as products.
        diagonal: The diagonals `(B or 1, K or 1, Ng)` that make the entrywise factors, each with
            its weight and whether it is that of a jump.
    """

    system: BoundHamiltonian
    columns: int
    rest: Generator
    eager: bool
    fields: list[int] = field(default_factory=list)
    pieces: list[_Piece] = field(default_factory=list)
    diagonal: list[tuple[Tensor, Tensor, bool]] = field(default_factory=list)

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian, whole: Generator, columns: int, eager: bool) -> "Sorting":
        self, turn = cls(system, columns, whole, eager), collapse(1 / system.epsilon.detach())
        static = sum((self._left(x, Timing(), turn) for x in _parts(whole.static)), Operator())
        drives, jumps, origins = {}, [], dict[int, int]()
        for index, shape in whole.drives.items():
            if self._left(shape, Timing(drive=index), turn) is shape:
                drives[index] = shape
        for index, jump in enumerate(system.jumps):
            timing, weight = Timing(jump=origins.setdefault(jump.origin, index)), turn[:1] ** 0
            if isinstance(jump.rate, Tensor):
                timing, weight = Timing(), collapse(jump.rate.detach())
            if self._left(jump.operator, timing, weight, jump=True) is jump.operator:
                jumps.append(index)
        terms = system.terms
        self.fields = [i for i in whole.others if terms[i].local and terms[i].hermitian]
        others = [i for i in whole.others if i not in self.fields]
        self.rest = Generator(static, drives, others, jumps, relaxes=whole.relaxes)
        return self

    @property
    def is_constant(self) -> bool:
        """Whether all of the equation is in a superoperator that does not change, nor is zero."""
        fixed = not self.fields and all(piece.timing == Timing() for piece in self.pieces)
        return (
            fixed
            and self.rest.is_empty
            and any([self.diagonal, *(x.weight.any() for x in self.pieces)])
        )

    @property
    def entries(self) -> int:
        return sum(piece.entries(self.system.space.size) for piece in self.pieces)

    def cost(self) -> float:
        """The nanoseconds of one block's stage. A piece with swept weights is a source alone."""
        shared = {x.timing for x in self.pieces if x.weight.size == 1}
        sources = len(shared) + sum(x.weight.size > 1 for x in self.pieces)
        return costs.whole(self.system, self.rest, self.entries, sources, self.columns)

    def _left(
        self, operator: Operator, timing: Timing, weight: Tensor, jump: bool = False
    ) -> Operator:
        """Take `operator` if that is cheaper, and give what is left: it or nothing."""
        size, local = self.system.space.size, operator.local
        fixed = operator.is_local and timing == Timing()
        if fixed and local is not None and local.shape[:2].numel() * len(weight) > 1:
            self.diagonal.append((local.detach(), weight, jump))
            return Operator()
        if (spanned := _spanned(operator, jump)) is None:
            return operator
        weights = weight.numpy(force=True)[:, None]
        pieces = [_Piece(timing, weights * each, matrix, jump) for each, matrix in spanned]
        entries, device = sum(piece.entries(size) for piece in pieces), weight.device
        own = min(costs.superoperator(size, entries, len(pieces), self.columns, device))
        own += costs.building(entries, self.columns)
        dearer = own > costs.products(operator, size, 3 if jump else 1, self.columns)
        if entries > _MOST_ENTRIES or (dearer and not self.eager):
            return operator
        self.pieces += pieces
        return Operator()

    @torch.no_grad()
    def built(self) -> Superoperator:
        system, size, device = self.system, self.system.space.size, self.system.epsilon.device
        sources: dict[tuple[Timing, tuple[int, ...], bytes], tuple[Tensor, list[Entries]]] = {}
        for timing, weight, matrix, jump in self.pieces:
            if not (largest := weight.flat[abs(weight).argmax()]):
                continue
            whole = matrix.dissipator(size) if jump else matrix.times(-1j).both_sides(size)
            weight = weight / largest  # so that pieces which are in proportion share a source
            source = torch.from_numpy(weight).to(device), list[Entries]()
            source = sources.setdefault((timing, weight.shape, weight.tobytes()), source)
            source[1].append(whole.times(largest).on_real(size))
        matrices = [Entries.sum(parts) for _, parts in sources.values()]
        shared = _Shared(self._side_by_side(matrices)) if matrices else None
        timings, weights = [key[0] for key in sources], tuple(x for x, _ in sources.values())
        rest = self.rest.with_losses(system)
        return Superoperator(shared, timings, weights, self._entrywise(), self.fields, rest)

    def _side_by_side(self, matrices: list[Entries]) -> Tensor:
        from scipy.sparse import csr_array

        size, real = self.system.space.size, self.system.dtype.to_real()
        device, width = self.system.epsilon.device, size**2
        moved = [x._replace(columns=x.columns + i * width) for i, x in enumerate(matrices)]
        rows, columns, values = Entries.sum(moved)
        wide = csr_array((values, (rows, columns)), shape=(width, len(matrices) * width))
        wide.eliminate_zeros()
        dense, sparse = costs.superoperator(size, wide.nnz, len(matrices), self.columns, device)
        if dense <= sparse or not wide.nnz:
            return torch.from_numpy(wide.toarray()).to(device, real)
        starts, places = (torch.from_numpy(x).int() for x in (wide.indptr, wide.indices))
        return compressed_rows(starts, places, torch.from_numpy(wide.data).to(real), wide.shape[1])

    def _entrywise(self) -> Tensor | None:
        total = None
        for diagonal, weight, jump in self.diagonal:
            left = diagonal.to(torch.complex128)[..., None]
            own = -left.abs().square() / 2 if jump else -1j * left
            factors = own + own.mH + left * left.mH if jump else own + own.mH
            factors = weight[:, None, None, None] * factors
            total = factors if total is None else total + factors
        return None if total is None else total.to(self.system.dtype)


def _parts(operator: Operator) -> Iterator[Operator]:
    if operator.local is not None:
        yield Operator(local=operator.local, basis=operator.basis)
    if operator.matrix is not None:
        yield Operator(matrix=operator.matrix)
    if operator.kinetic is not None:
        yield Operator(kinetic=operator.kinetic)
    yield from (Operator(actions=(action,)) for action in operator.actions)


def _spanned(operator: Operator, jump: bool) -> list[tuple[np.ndarray, Entries]] | None:
    """Weights `(B or 1, K or 1)` on a few shared matrices that give every member's, if any do.

    The dissipator of a `jump` is quadratic, so it may have only one, whose weight is squared.
    """
    found, shared = [], []
    for part in _parts(operator):
        if part.actions and isinstance(sparse := part.actions[0], Sparse):
            if len(sparse.values) > 1:
                return None
            parts = sparse.pattern.rows, sparse.pattern.columns, sparse.values[0]
            shared.append(Entries(*(x.numpy(force=True) for x in parts)))
        elif (values := part.matrix if part.local is None else part.local) is None:
            return None
        elif values.shape[:2].numel() == 1:
            shared.append(_entries(values[0, 0].numpy(force=True)))
        elif (basis := _basis(values, jump)) is None:
            return None
        else:
            found += basis
    found += [(np.ones((1, 1)), Entries.sum(shared))] if shared else []
    return None if jump and len(found) > 1 else found


def _entries(values: np.ndarray) -> Entries:
    """Those of a matrix, or of the one with this diagonal."""
    if values.ndim == 2:
        return Entries.of(values)
    (places,) = values.nonzero()
    return Entries(places, places, values[places])


def _basis(values: Tensor, jump: bool) -> list[tuple[np.ndarray, Entries]] | None:
    """Gram-Schmidt over the members and blocks of `values`, from the largest remainder on."""
    left = values.flatten(0, 1).flatten(1).numpy(force=True)
    used = np.flatnonzero(left.any(0))
    left = left[:, used].astype(complex)
    noise = 8 * torch.finfo(values.dtype).eps * np.linalg.norm(left, axis=1)
    found = list[tuple[np.ndarray, Entries]]()
    while ((lengths := np.linalg.norm(left, axis=1)) > noise).any():
        if len(found) == (1 if jump else _MOST_SPANNED):
            return None
        vector, weights = left[lengths.argmax()] / lengths.max(), np.zeros(len(left), complex)
        for _ in range(2):  # the second pass takes out the rounding of the first
            more = left @ vector.conj() if jump else (left @ vector.conj()).real
            left, weights = left - np.outer(more, vector), weights + more
        whole = np.zeros(values.shape[2:], complex)
        whole.flat[used] = vector
        weights = abs(weights) ** 2 if jump else weights.real
        found.append((weights.reshape(values.shape[:2]), _entries(whole)))
    return found
