"""The first two time derivatives of the dipole under the Hermitian part of H."""

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.grid import _STENCILS, Grid, wavenumbers
from torchpt.basis.operator import Operator, Spectral
from torchpt.core.batch import per_member
from torchpt.fields.waveforms import Integral
from torchpt.hamiltonian.bound import BoundHamiltonian, total
from torchpt.hamiltonian.term import BoundTerm
from torchpt.hamiltonian.terms.exchange import BoundExchange
from torchpt.hamiltonian.terms.kinetic import BoundKinetic, _nearest_zone


def current(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """Tr(rho i [H, x]) / epsilon as `(B, axes)`. Along a periodic axis i [T, x] is dT/dk."""
    value = density.phi.real.new_zeros(1, system.space.axes("The current"))
    if system.kinetic is not None:
        velocity = _Velocity(system.kinetic, t)
        value = value + velocity.expectation(density, density.phi)
    if terms := _carriers(system):
        value = value + _commutator(terms, t, density)
    return value / system.epsilon[:, None].to(value.dtype)


def acceleration(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """The time derivative of `current`, `(B, axes)`."""
    phi = density.phi
    value = phi.real.new_zeros(1, system.space.axes("The acceleration"))
    hamiltonian = system.static + total((p for p in system.varying if p.hermitian), t, density)
    slope = hamiltonian(phi) * per_member(-1j / system.epsilon, phi).to(phi.dtype)
    if system.kinetic is not None:
        value = value + _Velocity(system.kinetic, t).change(density, slope)
    if terms := _carriers(system):
        value = value + _commutator_change(terms, t, density, slope)
    return value / system.epsilon[:, None].to(value.dtype)


class _Velocity:
    """The velocity operator of the kinetic energy at one time."""

    def __init__(self, part: BoundKinetic, t: Tensor) -> None:
        self.part, self.t, self.grid = part, t, part.grid
        self.potential = part.vector_potential(t)

    def expectation(self, density: Density, orbitals: Tensor) -> Tensor:
        """Re Tr(sigma Phi^H v orbitals), `(B, axes)`."""
        values = []
        for axis, wraps in enumerate(self.grid.periodic):
            if wraps:
                applied = self._derivative(axis, 1)(orbitals)
            else:
                x = self.grid.coordinates[axis].to(orbitals)
                kinetic = self.part.spectral(self.potential, twisted=bool(self.part.envelopes))
                applied = 1j * (kinetic(x * orbitals) - x * kinetic(orbitals))
            values.append(density.expectation(applied))
        return torch.stack(values, 1)

    def change(self, density: Density, slope: Tensor) -> Tensor:
        """The time derivative of Tr(v rho), given dPhi/dt."""
        phi, rate = density.phi, torch.zeros_like(self.potential)
        if not self.part.envelopes:
            return 2 * self.expectation(density, slope)
        for direction, envelope in zip(self.part.directions, self.part.envelopes, strict=True):
            assert isinstance(envelope, Integral)
            rate = rate + direction * envelope.slope(self.t)[:, None]
        rate, direct = rate.to(phi.real.dtype), []
        for axis, wraps in enumerate(self.grid.periodic):
            if wraps:
                direct.append(rate[:, axis] * density.expectation(self._derivative(axis, 2)(phi)))
            else:  # here A acts as the phase exp(i A x) on the orbitals
                x = self.grid.coordinates[axis].to(phi)
                slope = slope + 1j * per_member(rate[:, axis], phi) * x * phi
                direct.append(phi.real.new_zeros(len(phi)))
        return 2 * self.expectation(density, slope) + torch.stack(direct, 1)

    def _derivative(self, axis: int, order: int) -> Spectral:
        """The first or second derivative of T in the wavenumber along a periodic axis."""
        grid, part, dx = self.grid, self.part, self.grid.spacing[axis]
        k = wavenumbers(grid, axis, part.mass.device) + part.momenta[:, :, axis, None]
        k = _nearest_zone(k, dx) + self.potential[:, None, axis, None]
        if grid.stencil == "spectral":
            line = k if order == 1 else torch.ones_like(k)
        else:
            wave = torch.sin if order == 1 else torch.cos
            weights = enumerate(_STENCILS[int(grid.stencil)], start=1)
            waves = [w * (m * dx) ** order / dx**2 * wave(m * dx * k) for m, w in weights]
            line = torch.stack(waves).sum(0)
        line = (line / part.mass[:, None, None]).to(part.dtype.to_real())
        shape = [n if other == axis else 1 for other, n in enumerate(grid.shape)]
        return Spectral(grid, line.unflatten(-1, shape).expand(-1, -1, *grid.shape).flatten(2))


def _carriers(system: BoundHamiltonian) -> list[BoundTerm]:
    """The terms, other than the kinetic energy, that can move the dipole."""
    terms = [part for part in system.terms if part.hermitian and part is not system.kinetic]
    if not isinstance(system.space.basis, Grid):
        return terms
    # Exchange on a grid does not commute with x, but the commutator has no expectation.
    return [part for part in terms if not (part.local or isinstance(part, BoundExchange))]


def _commutator(terms: list[BoundTerm], t: Tensor, density: Density) -> Tensor:
    """Tr(rho i [V, x]) for the sum V of `terms`, `(B, axes)`."""
    basis = density.space.basis
    applied = -2j * total(terms, t, density)(density.phi)
    if isinstance(basis, Grid):
        positions = [Operator(local=x.to(applied)[None, None]) for x in basis.coordinates]
    else:
        assert basis.position is not None
        positions = [Operator(matrix=x.to(applied)[None, None]) for x in basis.position]
    return torch.stack([density.expectation(x(applied)) for x in positions], 1)


def _commutator_change(
    terms: list[BoundTerm], t: Tensor, density: Density, slope: Tensor
) -> Tensor:
    """The derivative of `_commutator` along the motion, by autodiff, as V may be the user's."""
    keep = torch.is_grad_enabled()
    try:
        with torch.enable_grad():
            lag = t.new_zeros(len(slope), requires_grad=True)
            phi = density.phi + per_member(lag.to(slope.real.dtype), slope) * slope
            values = _commutator(terms, t + lag, Density(density.space, phi, density.sigma))
            rates = [
                torch.autograd.grad(value, lag, retain_graph=True, create_graph=keep)[0]
                for value in values.sum(0)
            ]
    except RuntimeError as error:
        raise ValueError(
            "The acceleration needs the time derivative of each term that is a matrix, and one "
            f"of them cannot be differentiated ({error}). Record the current instead."
        ) from error
    return torch.stack(rates, 1).to(values.dtype)
