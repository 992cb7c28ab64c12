"""The right-hand side of Phi, sigma and the classical variables, in each gauge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import combine, overlap
from torchpt.core.batch import Batched, per_member
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian


@dataclass(frozen=True)
class Slope:
    """i dPhi/dt and i dsigma/dt, with the `(B, K, N, N)` matrices that a preconditioner needs.

    `rotation` is the matrix that turns sigma, and `inside` the one that turns Phi within its span.
    `sigma` is `None` if it stands still, and `classical` holds dy/dt of each variable.
    """

    phi: Tensor
    sigma: Tensor | None = None
    rotation: Tensor | None = None
    inside: Tensor | None = None
    classical: dict[str, Tensor] = field(default_factory=dict)


class Gauge(Batched, ABC):
    """A way to share the motion of rho between Phi and sigma."""

    moves_sigma = True

    def slope(self, system: BoundHamiltonian, t: Tensor, state: Factors) -> Slope:
        """The whole right-hand side at `state`, with time in units of epsilon for Phi and sigma."""
        system, density = system.placed(state), system.density(state)
        slope = self.of_electrons(t, density, system.operator(t, density)(state.phi))
        if not state.classical:
            return slope
        factor = per_member(-1j / system.epsilon, state.phi).to(state.phi.dtype)
        of_sigma = torch.zeros_like(state.sigma) if slope.sigma is None else slope.sigma
        rate = Factors(factor * slope.phi, factor * of_sigma)
        rates = {x: system.classical[x].slope(system, t, state, rate) for x in state.classical}
        return replace(slope, classical=rates)

    @abstractmethod
    def of_electrons(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        """That of Phi and sigma, given H Phi."""


class Schroedinger(Gauge):
    """i dPhi/dt = H Phi, and sigma stands still."""

    moves_sigma = False

    def of_electrons(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        return Slope(h_phi)


class ParallelTransport(Gauge):
    """i dPhi/dt = (I - P) H Phi and i dsigma/dt = [Phi^H H Phi, sigma]."""

    def of_electrons(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        return _transport(density, h_phi, overlap(density.phi, h_phi))


@dataclass(frozen=True)
class General(Gauge):
    """i dPhi/dt = (I - P) H Phi + P G Phi and i dsigma/dt = [Phi^H (H - G) Phi, sigma]."""

    generator: BoundHamiltonian

    def of_electrons(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        inside = overlap(density.phi, self.generator.operator(t, density)(density.phi))
        return _transport(density, h_phi, overlap(density.phi, h_phi) - inside, inside)


def _transport(
    density: Density, h_phi: Tensor, rotation: Tensor, inside: Tensor | None = None
) -> Slope:
    phi, sigma = density.phi, density.sigma
    # A midpoint Phi is not orthonormal, so P needs the inverse overlap.
    removed, _ = torch.linalg.solve_ex(overlap(phi, phi), rotation)
    # This is the commutator, unless H absorbs. Then it also takes the lost charge from sigma.
    change = rotation @ sigma - sigma @ rotation.mH
    return Slope(h_phi - combine(phi, removed), change, rotation, inside)
