"""The equations of motion of Phi and sigma in each gauge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import combine, overlap
from torchpt.core.batch import Batched
from torchpt.hamiltonian.bound import BoundHamiltonian


@dataclass(frozen=True)
class Slope:
    """i dPhi/dt and i dsigma/dt, with the `(B, K, N, N)` matrices that a preconditioner needs.

    `rotation` is the matrix that turns sigma, and `inside` the one that turns Phi within its span.
    """

    phi: Tensor
    sigma: Tensor
    rotation: Tensor | None = None
    inside: Tensor | None = None


class Gauge(Batched, ABC):
    """A way to share the motion of rho between Phi and sigma."""

    @abstractmethod
    def slope(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        """The right-hand sides at `density`, given H Phi."""


class Schroedinger(Gauge):
    """i dPhi/dt = H Phi, and sigma stands still."""

    def slope(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        return Slope(h_phi, torch.zeros_like(density.sigma))


class ParallelTransport(Gauge):
    """i dPhi/dt = (I - P) H Phi and i dsigma/dt = [Phi^H H Phi, sigma]."""

    def slope(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
        return _transport(density, h_phi, overlap(density.phi, h_phi))


@dataclass(frozen=True)
class General(Gauge):
    """i dPhi/dt = (I - P) H Phi + P G Phi and i dsigma/dt = [Phi^H (H - G) Phi, sigma]."""

    generator: BoundHamiltonian

    def slope(self, t: Tensor, density: Density, h_phi: Tensor) -> Slope:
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
