"""Fock exchange: entrywise on small grids, and by pair convolutions on large ones."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchpt.basis.convolution import Convolution
from torchpt.basis.interaction import AnyKernel, Interaction
from torchpt.basis.operator import Action, Operator
from torchpt.basis.pairs import Pairs
from torchpt.core.algebra import combine, overlap, trace
from torchpt.core.batch import per_member
from torchpt.core.inputs import Values
from torchpt.core.limits import DENSE_SIZE
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Coupling, Term


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """The nonlocal operator -fraction K(|x - y|) rho(x, y), within each spin channel.

    Args:
        kernel, images: As for `Hartree`.
        fraction: The share of exact exchange, as in a hybrid functional.
        compress: With k-points or above 1024 points, let implicit steps and `thermal_state`
            iterate with adaptively compressed exchange (ACE). The answer is the same.
    """

    kernel: AnyKernel
    fraction: Values = 1.0
    images: str | None = None
    compress: bool = True

    def _bind(self, binding: Binding) -> BoundTerm:
        space = binding.space
        if not space.basis.pointwise:
            raise ValueError("In a crystal, exchange comes with xc='pbe0' or another hybrid.")
        bare = Interaction.of(binding, space, "Exchange", self.kernel, self.images, supercell=True)
        fraction = per_member(binding.scalar("fraction", self.fraction), bare.table)
        interaction = replace(bare, table=(-fraction * bare.table))
        cast = replace(bare, table=interaction.table.to(binding.dtype))
        if space.cells == 1 and space.size <= DENSE_SIZE:
            return _Dense(cast.matrix()[:, None])
        convolution = Convolution.of(interaction, binding.dtype)
        if space.cells == 1:
            return _MatrixFree(convolution, bool(self.compress), interaction=cast)
        axes = zip(convolution.padded, space.kpoints, strict=True)
        padded = tuple(n // count for n, count in axes)
        cell = replace(convolution, shape=space.basis.point_shape, padded=padded)
        return PairExchange(cell, bool(self.compress))


class BoundExchange(BoundTerm):
    name = "exchange"
    nonlinear = True
    coupling = Coupling.INVARIANT  # rho carries the phases of A

    def velocity(self, context: Context) -> None:
        """Exchange does not commute with x, but the commutator has no expectation."""

    def energy(self, context: Context) -> Tensor:
        return super().energy(context) / 2


@dataclass(frozen=True)
class _Dense(BoundExchange):
    kernel: Tensor

    def operator(self, context: Context) -> Operator:
        return Operator(matrix=self.kernel * context.density.matrix)

    def added_to(self, other: Operator, context: Context) -> Operator:
        if other.matrix is None:
            return super().added_to(other, context)
        matrix = torch.addcmul(other.matrix, self.kernel, context.density.matrix)
        return replace(other, matrix=matrix)


@dataclass(frozen=True)
class PairExchange(BoundExchange):
    """Exchange without a matrix, by the `convolution` that `Pairs` takes."""

    convolution: Convolution
    compressible: bool

    def operator(self, context: Context) -> Operator:
        density = context.density
        pairs = Pairs(density.space, self.convolution, density.phi, density.weighted)
        return Operator(actions=(pairs,))

    def compress(self, context: Context) -> BoundTerm:
        """ACE (Lin, 2016) of V - shift, which unlike V is definite even for an empty channel."""
        phi = context.density.phi
        image = self.operator(context)(phi)
        inner, limits = overlap(phi, image), torch.finfo(phi.dtype)
        mean = trace(inner).real[..., None, None] / phi.shape[-2]
        shift = (limits.tiny**0.25 - limits.eps ** (1 / 3) * mean).to(phi.dtype)
        image = image - shift * phi
        inverse, _ = torch.linalg.inv_ex(inner - shift * overlap(phi, phi))
        action = _LowRank(combine(image, inverse), image, shift)
        return Constant(Operator(actions=(action,)), self.name)


@dataclass(frozen=True)
class _MatrixFree(PairExchange):
    """For one k-point on a grid."""

    interaction: Interaction = field(kw_only=True)

    def operator(self, context: Context) -> Operator:
        rank, size = context.density.phi.shape[-2:]
        if 4 * rank > size:  # rho is hardly larger than its factors
            return _Dense(self.interaction.matrix()[:, None]).operator(context)
        return super().operator(context)


@dataclass(frozen=True)
class _LowRank(Action):
    """Left Right^H + shift."""

    left: Tensor
    right: Tensor
    shift: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        return combine(self.left, overlap(self.right, orbitals)).addcmul(self.shift, orbitals)

    def truncated(self, count: int, size: int) -> Action:
        return replace(self, left=self.left[..., :count], right=self.right[..., :count])
