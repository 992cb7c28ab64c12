"""The terms of a crystal that depend on q = k + A, in a reduced basis.

The kinetic energy is T + i q.p + q^2 / 2, with real matrices that all k-points share. The
projectors of the pseudopotential are polynomials in q, whose coefficients all k-points share too.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.operator import Action, Operator
from torchpt.basis.reduced.basis import ReducedBasis
from torchpt.basis.reduced.polynomials import Polynomials
from torchpt.basis.space import Space
from torchpt.core.algebra import transform
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Term


@dataclass(frozen=True, eq=False)
class KineticCoupling(Term):
    """What the kinetic energy has beside the diagonal that `Kinetic` gives."""

    def _bind(self, binding: Binding) -> BoundTerm:
        assert binding.space.reduced_basis is not None
        return BoundCoupling(binding.space.reduced_basis)


@dataclass(frozen=True)
class _Coupling(Action):
    """At the images' `momenta` `(B or 1, 1, L, 3)`."""

    basis: ReducedBasis
    momenta: Tensor
    well_conditioned = True

    def __call__(self, orbitals: Tensor) -> Tensor:
        basis, q = self.basis, self.momenta.to(orbitals.real.dtype)[..., None, None]
        images = basis.expand(orbitals)
        energy, *along = (transform(x, images) for x in basis.functions.on("kinetic", orbitals))
        total = torch.addcmul(energy, q.square().sum(3) / 2 + 0j, images)
        for factor, image in zip(q.unbind(3), along, strict=True):
            total = torch.addcmul(total, 1j * factor, image)
        diagonal = basis.diagonal(q.device).to(q.dtype)[:, None]
        return basis.contract(total) * basis.mask(q.device)[:, None] - diagonal * orbitals


@dataclass(frozen=True)
class BoundCoupling(BoundTerm):
    basis: ReducedBasis
    name = "kinetic"
    static = True
    profiles = ()
    coupling = Coupling.FOLLOWS

    def operator(self, context: Context) -> Operator:
        q = self.basis.images.momenta(context.vector_potential, context.t.device)
        return Operator(actions=(_Coupling(self.basis, q),))

    def forces(self, context: Context) -> Tensor:
        raise ValueError(
            "A reduced basis does not follow the atoms, so it has no forces. Use plane waves."
        )

    def velocity(self, context: Context) -> Tensor:
        """Tr(rho (i p + q)), where p is antisymmetric."""
        basis, density = self.basis, context.density
        images, weighted = basis.expand(density.phi), basis.expand(density.weighted)
        q = basis.images.momenta(context.vector_potential, images.device).to(images.real.dtype)
        rows = torch.cat([images.imag, -images.real], 3)
        partners = torch.cat([weighted.real, weighted.imag], 3).flatten(3)
        momentum = basis.functions.on("kinetic", images)[1:]
        inner = torch.stack(
            [torch.linalg.vecdot((rows @ p).flatten(3), partners) for p in momentum], 3
        )
        electrons = torch.linalg.vecdot(weighted.flatten(3), images.flatten(3)).real
        return density.space.per_cell(basis.images.summed(inner + electrons[..., None] * q))


@dataclass(frozen=True, eq=False)
class ReducedProjectors(Term):
    """V = sum_p d_p |beta_p(q)><beta_p(q)|, for the `strengths` d `(P,)`.

    The parts of the `polynomials` beta lead with the batch axes of the atoms' positions. They are
    a fit to the term `source` in plane waves.
    """

    source: Term
    polynomials: Polynomials
    strengths: Tensor

    def _bind(self, binding: Binding) -> BoundTerm:
        assert binding.space.reduced_basis is not None
        parts = tuple(binding.cast(binding.flat("positions", x, 3)) for x in self.polynomials.parts)
        strengths = binding.cast(self.strengths.to(binding.device))[None]
        polynomials = replace(self.polynomials, parts=parts)
        basis = binding.space.reduced_basis
        exact = self.source._bind(replace(binding, space=Space(basis.functions.sphere)))
        assert isinstance(exact, BoundTerm)
        return BoundProjectors(basis, polynomials, strengths, exact)


@dataclass(frozen=True)
class _Projection(Action):
    """For `projectors` `(B or 1, 1, L, P, size)` and `strengths` `(1, P)`."""

    basis: ReducedBasis
    projectors: Tensor
    strengths: Tensor
    well_conditioned = True

    def __call__(self, orbitals: Tensor) -> Tensor:
        amplitudes = self.basis.expand(orbitals) @ self.projectors.mH
        return self.basis.contract(amplitudes * self.strengths @ self.projectors)


@dataclass(frozen=True)
class BoundProjectors(BoundTerm):
    basis: ReducedBasis
    polynomials: Polynomials
    strengths: Tensor
    exact: BoundTerm
    name = "nonlocal"
    static = True
    profiles = ()
    coupling = Coupling.FOLLOWS

    @property
    def projectors(self) -> tuple[Polynomials, Tensor]:
        return self.polynomials, self.strengths

    @property
    def in_plane_waves(self) -> BoundTerm:
        return self.exact

    def operator(self, context: Context) -> Operator:
        q = self.basis.images.momenta(context.vector_potential, context.t.device)
        projectors = self.polynomials(self.polynomials.terms(q))
        return Operator(actions=(_Projection(self.basis, projectors, self.strengths),))

    def velocity(self, context: Context) -> Tensor:
        """2 Re sum_p d_p <d beta_p / dq| rho |beta_p>."""
        basis, density, polynomials = self.basis, context.density, self.polynomials
        q = basis.images.momenta(context.vector_potential, context.t.device)
        amplitudes = polynomials(polynomials.terms(q)) @ basis.expand(density.phi).mH
        images = amplitudes * self.strengths.mT @ basis.expand(density.weighted)
        even, odd = polynomials.projections(images)
        slopes = (polynomials.terms(q, axis) for axis in range(3))
        speeds = torch.stack([(a * even).sum(3) + (b * odd).sum(3) for a, b in slopes], 3)
        return 2 * density.space.per_cell(basis.images.summed(speeds.to(even.dtype)))
