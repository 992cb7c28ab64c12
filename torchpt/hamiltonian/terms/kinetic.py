"""The kinetic energy |p + k + A|^2 / 2m."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.operator import Operator, Spectral
from torchpt.core.algebra import phase
from torchpt.core.batch import per_member
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Term


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    """-1/(2 mass) times the Laplacian."""

    mass: Values = 1.0

    def _bind(self, binding: Binding) -> BoundTerm:
        momenta = binding.space.crystal_momenta(binding.device)[None]
        mass = binding.scalar("mass", self.mass, positive=True)
        return _Kinetic(binding.space.basis, mass, momenta, binding.dtype)


@dataclass(frozen=True)
class _Kinetic(BoundTerm):
    """T, where `momenta` `(1, K or 1, axes)` are the k-points.

    Along a periodic axis A shifts the wavenumbers. Along an open one T becomes
    exp(-iAx) T exp(iAx), which equals the length gauge exactly on any stencil.
    """

    basis: Basis
    mass: Tensor
    momenta: Tensor
    dtype: torch.dtype
    name = "kinetic"
    static = True
    kinetic = True
    profiles = ()
    coupling = Coupling.FOLLOWS

    def operator(self, context: Context) -> Operator:
        shift, twist = context.vector_potential, None
        if shift is not None and not all(self.basis.periodic):
            axes = [axis for axis, wraps in enumerate(self.basis.periodic) if not wraps]
            twist = phase(shift[:, None, axes] @ self.basis.positions(shift.device)[axes])
            twist = twist.to(self.dtype)
        return Operator(kinetic=Spectral(self.basis, self._symbol(context), twist))

    def velocity(self, context: Context) -> Tensor:
        return self._velocity(context, context.density.phi)

    def acceleration(self, context: Context, slope: Tensor, rate: Tensor | None) -> Tensor:
        density, direct = context.density, []
        if rate is None:
            return 2 * self._velocity(context, slope)
        phi, rate = density.phi, rate.to(slope.real.dtype)
        for axis, wraps in enumerate(self.basis.periodic):
            if wraps:
                curvature = Spectral(self.basis, self._symbol(context, axis, axis))
                direct.append(rate[:, axis] * density.expectation(curvature(phi)))
            else:  # here A acts as the phase exp(i A x) on the orbitals
                x = self.basis.positions(phi.device)[axis].to(phi.dtype)
                slope = slope + 1j * per_member(rate[:, axis], phi) * x * phi
                direct.append(phi.real.new_zeros(len(phi)))
        return 2 * self._velocity(context, slope) + torch.stack(direct, 1)

    def _symbol(self, context: Context, *along: int) -> Tensor:
        """The eigenvalues of T, or of its derivative in A `along` a periodic axis."""
        shift = context.vector_potential
        shift = torch.zeros_like(self.momenta[:, 0]) if shift is None else shift
        symbol = self.basis.dispersion(self.momenta, shift, along) / self.mass[:, None, None]
        return symbol.to(self.dtype.to_real())

    def _velocity(self, context: Context, orbitals: Tensor) -> Tensor:
        """Re Tr(sigma Phi^H dT/dA orbitals), `(B, axes)`."""
        density, values = context.density, []
        if self.basis.in_modes and all(self.basis.periodic):
            weights = (density.weighted.conj() * orbitals).real.sum(2)
            axes = range(len(self.basis.periodic))
            speeds = [(weights * self._symbol(context, axis)).sum(2) for axis in axes]
            return density.space.per_cell(torch.stack(speeds, 2))
        for axis, wraps in enumerate(self.basis.periodic):
            if wraps:
                applied = Spectral(self.basis, self._symbol(context, axis))(orbitals)
            else:
                x = self.basis.positions(orbitals.device)[axis].to(orbitals.dtype)
                kinetic = self.operator(context)
                applied = 1j * (kinetic(x * orbitals) - x * kinetic(orbitals))
            values.append(density.expectation(applied))
        return torch.stack(values, 1)
