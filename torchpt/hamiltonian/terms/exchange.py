"""Fock exchange: entrywise on small grids, and by pair convolutions on large ones."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpt.basis.convolution import Convolution
from torchpt.basis.interaction import AnyKernel, Interaction
from torchpt.basis.operator import Action, Operator
from torchpt.core.algebra import combine, overlap, trace
from torchpt.core.batch import per_member, tensors
from torchpt.core.inputs import Values
from torchpt.core.limits import DENSE_SIZE
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Coupling, Term

# The padded points of the pair products that are worked on at once.
_CPU_TILE = 1 << 16
_GPU_TILE = 1 << 24


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """The nonlocal operator -fraction K(|x - y|) rho(x, y), within each spin channel.

    Args:
        kernel, images: As for `Hartree`.
        fraction: The share of exact exchange, as in a hybrid functional.
        compress: On grids above 1024 points, let implicit steps and `thermal_state` iterate with
            adaptively compressed exchange (ACE). They converge to the same answer.
    """

    kernel: AnyKernel
    fraction: Values = 1.0
    images: str | None = None
    compress: bool = True

    def _bind(self, binding: Binding) -> BoundTerm:
        if binding.space.cells > 1:
            raise ValueError(
                "Exchange couples different k-points, which is not supported. Use a supercell "
                "without kpoints, or LDA()."
            )
        bare = Interaction.of(binding, binding.space, "Exchange", self.kernel, self.images)
        fraction = per_member(binding.scalar("fraction", self.fraction), bare.table)
        interaction = replace(bare, table=(-fraction * bare.table))
        cast = replace(bare, table=interaction.table.to(binding.dtype))
        if binding.space.size <= DENSE_SIZE:
            return _Dense(cast.matrix()[:, None])
        return _MatrixFree(cast, Convolution.of(interaction, binding.dtype), bool(self.compress))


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
        return replace(
            other, matrix=torch.addcmul(other.matrix, self.kernel, context.density.matrix)
        )


@dataclass(frozen=True)
class _MatrixFree(BoundExchange):
    interaction: Interaction
    convolution: Convolution
    compressible: bool

    def operator(self, context: Context) -> Operator:
        rank, size = context.density.phi.shape[-2:]
        if 4 * rank > size:  # rho is hardly larger than its factors
            return _Dense(self.interaction.matrix()[:, None]).operator(context)
        return Operator(
            actions=(_Pairs(self.convolution, context.density.phi, context.density.weighted),)
        )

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
class _LowRank(Action):
    """Left Right^H + shift."""

    left: Tensor
    right: Tensor
    shift: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        return combine(self.left, overlap(self.right, orbitals)).addcmul(self.shift, orbitals)


@dataclass(frozen=True)
class _Pairs(Action):
    """V x = sum_i (Phi sigma)_i K * (conj(phi_i) x): one convolution per pair, for any sigma."""

    convolution: Convolution
    phi: Tensor
    weighted: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        mirror = orbitals is self.phi
        if torch.is_grad_enabled() and any(x.requires_grad for x in (*tensors(self), orbitals)):
            # Recompute the N^2 pair potentials for the gradient, rather than keep them.
            return checkpoint(
                self._apply, orbitals, mirror, use_reentrant=False, preserve_rng_state=False
            )
        return self._apply(orbitals, mirror)

    def _apply(self, orbitals: Tensor, mirror: bool) -> Tensor:
        """Work in square tiles of pairs. With `mirror`, pair (j, i) is the conjugate of (i, j)."""
        budget = _CPU_TILE if orbitals.device.type == "cpu" else _GPU_TILE
        pair = self.phi.shape[:2].numel() * math.prod(self.convolution.padded)
        side = max(math.isqrt(budget // pair), 1)
        bras = self.phi.conj_physical()[:, :, :, None].split(side, 2)
        weights = self.weighted[:, :, :, None].split(side, 2)
        kets = orbitals[:, :, None].split(side, 3)
        partners = self.weighted.conj_physical()[:, :, None].split(side, 3) if mirror else ()
        sums: list[Tensor | None] = [None] * len(kets)
        done = []
        for j, ket in reversed(list(enumerate(kets))):
            total = None
            for i in range(j + 1 if mirror else len(bras)):
                potentials = self.convolution(bras[i] * ket)
                total = _accumulate(total, weights[i], potentials, 2)
                if mirror and i < j:
                    sums[i] = _accumulate(sums[i], partners[j], potentials, 3)
            assert total is not None
            mirrored = sums[j]
            done.append(total if mirrored is None else total + mirrored.conj())
        return torch.cat(done[::-1], 2)


def _accumulate(total: Tensor | None, weights: Tensor, potentials: Tensor, dim: int) -> Tensor:
    """Add the sum over `dim` of the products to `total`, in place."""
    if potentials.shape[dim] > 1:
        products = (weights * potentials).sum(dim)
        return products if total is None else total.add_(products)
    weight, potential = weights.squeeze(dim), potentials.squeeze(dim)
    return weight * potential if total is None else total.addcmul_(weight, potential)
