"""The terms of H sorted for explicit steps, in a frame that may rotate with a part of H.

In the frame of a diagonal D, the steps follow exp(i D t) Phi (Lawson, SIAM J. Numer. Anal. 4,
1967). They then feel only the differences of D that the rest of H couples, and not its whole width.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.basis.space import Space
from torchpt.basis.sparse import Sparse
from torchpt.core import probes
from torchpt.core.algebra import identity, squared_norm
from torchpt.core.batch import map_tensors
from torchpt.core.limits import DENSE_SIZE, LARGEST_EIGENBASIS
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import Coupling

Frame = Literal["diagonal", "eigenbasis"]
_TRANSFORMED = 128  # points, beyond which two transforms are quicker than a dense product


def is_packable(action: object) -> bool:
    return isinstance(action, Sparse) and action.compressible


@dataclass(frozen=True)
class SortedTerms:
    """H = `levels` + `static` + f(t) W for each of the `drives` + the `others`, with no gradient.

    Terms are named by their place in the system's `terms`. The frame rotates with the `levels`
    `(B or 1, K or 1, 1, Ng)`. If there is a `basis`, all is written in that.
    """

    static: Operator
    drives: dict[int, Operator]
    others: list[int]
    diagonalisable: bool = False  # All is Hermitian, and is a matrix in the eigenbasis of `static`.
    levels: Tensor | None = None
    basis: Eigenbasis | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, system: BoundHamiltonian) -> "SortedTerms":
        static, drives, others = system.static, {}, []
        for index, term in enumerate(system.terms):
            if system.is_static(term):
                continue
            shape = term.modulation[0] if term.modulation and not term.nonlinear else None
            plain = shape and not (shape.basis or shape.kinetic)
            if term.static and term.coupling is not Coupling.FOLLOWS:
                static = term.added_to(static, system.static_context)
            elif shape and plain and all(map(is_packable, shape.actions)):
                drives[index] = shape
            else:
                others.append(index)
        static, drives = system.space.collapse(map_tensors(Tensor.detach, (static, drives)))
        small = system.space.size <= LARGEST_EIGENBASIS
        static = _diagonal_apart(_kinetic_as_matrix(static, system), system.space)
        return cls(static, drives, others, small and system.hermitian and not others)

    @property
    def packs_kinetic(self) -> bool:
        """Whether a kinetic energy has become a matrix."""
        return self.static.kinetic is None and self.static.matrix is not None

    def allows(self, frame: Frame) -> bool:
        """Whether `frame` serves, and is a new one."""
        local = self.static.local
        if frame == "diagonal":
            return local is not None and not self.static.basis and bool(local.real.diff().any())
        return self.diagonalisable and not self.static.is_local

    @torch.no_grad()
    def in_frame(self, frame: Frame | None, like: Tensor) -> "SortedTerms":
        """In the precision of the orbitals `like`."""
        if frame == "eigenbasis":
            if not self.diagonalisable:
                raise ValueError(
                    "DOP853 cannot serve this Hamiltonian in its eigenbasis, which needs static "
                    "Hermitian terms and drives f(t) W alone. Use tp.Auto()."
                )
            # The levels stay in double precision, since their errors grow with the time.
            basis = Eigenbasis.of(self.static.dense(like).to(torch.complex128))
            precision = like.dtype if basis.vectors.is_complex() else like.dtype.to_real()
            basis = replace(basis, vectors=basis.vectors.to(precision))
            drives = {index: _in_basis(x, basis, like) for index, x in self.drives.items()}
            return SortedTerms(Operator(), drives, [], True, basis.values[:, :, None], basis)
        if frame is None:
            return self
        if (local := self.static.local) is None or self.static.basis:
            return replace(self, levels=like.real.new_zeros(1, 1, 1, like.shape[-1]))
        loss = local - local.real if local.is_complex() else None
        return replace(self, static=replace(self.static, local=loss), levels=local.real[:, :, None])

    @torch.no_grad()
    def beat(self, system: BoundHamiltonian, like: Tensor) -> Tensor:
        """A high one `(B or 1,)` of the differences of the `levels` that the matrices couple.

        It is the norm of [D, [D, W]] over that of [D, W], on a vector with no structure.
        """
        assert self.levels is not None
        levels = self.levels - self.levels.mean(-1, keepdim=True)
        probe = probes.chirp(like.shape[3:], like).expand(1, like.shape[1], 1, -1)
        powers = torch.cat([probe * levels**power for power in range(3)], 2)
        beat = levels.new_zeros(1)
        for operator in (x for x in (self.static, *self.drives.values()) if not x.is_local):
            plain, once, twice = operator(powers).split(1, 2)
            first = levels * plain - once
            sizes = (squared_norm(x, 1) for x in (levels * (first - once) + twice, first))
            beat = beat.fmax((system.space.sum(next(sizes)) / system.space.sum(next(sizes))).sqrt())
        return beat.double() / system.epsilon.detach()


def _kinetic_as_matrix(static: Operator, system: BoundHamiltonian) -> Operator:
    """With a shared kinetic energy as a matrix, if that is small or is a stencil of few points."""
    kinetic, size = static.kinetic, system.space.size
    if kinetic is None or not kinetic.basis.pointwise or kinetic.symbol.shape[:2].numel() > 1:
        return static
    if size > DENSE_SIZE or kinetic.twist is not None:
        return static
    points = identity(size, kinetic.symbol.new_zeros((), dtype=system.dtype))[None, None]
    column = kinetic(points[:, :, size // 2, None]).abs()
    noise = 30 * torch.finfo(system.dtype).eps * column.max()
    if not (sparse := 8 * (column > noise).sum() <= size) and size > _TRANSFORMED:
        return static
    matrix = kinetic(points).mT
    matrix = matrix.real if matrix.imag.abs().max() <= noise else matrix
    matrix = matrix.where(matrix.abs() > noise, 0) if sparse else matrix.contiguous()
    return replace(static, kinetic=None) + Operator(matrix=matrix)


def _diagonal_apart(static: Operator, space: Space) -> Operator:
    """With the diagonal of its dense matrix as a potential."""
    if static.matrix is None or static.basis is not None:
        return static
    diagonal = static.matrix.diagonal(dim1=-2, dim2=-1).real
    rest = space.collapse(static.matrix - torch.diag_embed(diagonal))
    left = rest if space.across.any(rest.any()) else None
    return replace(static, matrix=left) + Operator(local=diagonal)


def _in_basis(operator: Operator, basis: Eigenbasis, like: Tensor) -> Operator:
    matrix = basis.forward(operator(basis.vectors.mT.to(like.dtype))).mT
    return Operator(matrix=matrix if matrix.imag.any() else matrix.real)
