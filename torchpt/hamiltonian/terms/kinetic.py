"""The kinetic energy (p + k + A)^2 / 2m, with its k-points and vector potentials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.grid import Grid, dispersion, wavenumbers
from torchpt.basis.operator import Operator, Spectral
from torchpt.core.algebra import phase
from torchpt.core.inputs import Values
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Term
from torchpt.hamiltonian.terms.kick import BoundKick


@dataclass(frozen=True, eq=False)
class Kinetic(Term):
    """-1/(2 mass) times the grid's Laplacian."""

    mass: Values = 1.0

    def _bind(self, binding: Binding) -> BoundTerm:
        return BoundKinetic(
            binding.space.grid("Kinetic"),
            binding.scalar("mass", self.mass, positive=True),
            binding.space.crystal_momenta(binding.device)[None],
            binding.dtype,
        )


@dataclass(frozen=True)
class VectorPotential(BoundTerm):
    """A(t) = direction envelope(t), with `direction` `(B, axes)`. `couple` hands it on."""

    direction: Tensor
    envelope: Envelope

    def operator(self, t: Tensor, density: Density) -> Operator:
        return Operator()


@dataclass(frozen=True)
class BoundKinetic(BoundTerm):
    """`momenta` `(1, K, axes)` are the k-points, and `boost` `(B, axes)` is what kicks add."""

    grid: Grid
    mass: Tensor
    momenta: Tensor
    dtype: torch.dtype
    directions: tuple[Tensor, ...] = ()
    envelopes: tuple[Envelope, ...] = ()
    boost: Tensor | None = None
    static: bool = True
    name = "kinetic"

    def vector_potential(self, t: Tensor) -> Tensor:
        """A(t) as `(B or 1, axes)`."""
        value = torch.zeros_like(self.momenta[:, 0]) if self.boost is None else self.boost
        for direction, envelope in zip(self.directions, self.envelopes, strict=True):
            value = value + direction * envelope(t)[:, None]
        return value

    def spectral(self, potential: Tensor, *, twisted: bool) -> Spectral:
        """The operator for a vector potential `(B, axes)`.

        Along a periodic axis A shifts the wavenumbers. Along an open one, if `twisted`, the
        operator is exp(-iAx) T exp(iAx), which equals the length gauge exactly on any stencil.
        """
        grid, device = self.grid, potential.device
        symbol = potential.new_zeros(())
        for axis, wraps in enumerate(grid.periodic):
            k = wavenumbers(grid, axis, device)[None, None]
            if wraps:
                k = k + self.momenta[:, :, axis, None]
                k = _nearest_zone(k, grid.spacing[axis]) + potential[:, None, axis, None]
            shape = [n if other == axis else 1 for other, n in enumerate(grid.shape)]
            symbol = symbol + dispersion(grid, axis, k).unflatten(-1, shape)
        symbol = (symbol.flatten(2) / self.mass[:, None, None]).to(self.dtype.to_real())
        if not twisted or all(grid.periodic):
            return Spectral(grid, symbol)
        open_axes = [axis for axis, wraps in enumerate(grid.periodic) if not wraps]
        points = torch.stack(grid.coordinates)[open_axes].to(device)
        return Spectral(grid, symbol, phase(potential[:, None, open_axes] @ points).to(self.dtype))

    def operator(self, t: Tensor, density: Density) -> Operator:
        potential = self.vector_potential(t)
        return Operator(kinetic=self.spectral(potential, twisted=bool(self.envelopes)))

    def boosted(self, kicks: Sequence[BoundKick]) -> "BoundKinetic":
        """This term after `kicks`."""
        boosts = [kick.boost for kick in kicks if kick.boost is not None]
        return replace(self, boost=sum(boosts[1:], boosts[0]) if boosts else None)


def _nearest_zone(k: Tensor, spacing: float) -> Tensor:
    """Fold wavenumbers into [-pi/dx, pi/dx), so that k-points have their supercell's modes."""
    period = 2 * torch.pi / spacing
    return k - period * torch.floor(k / period + 0.5 + 1e-9)


def couple(terms: list[BoundTerm], epsilon: Tensor) -> list[BoundTerm]:
    """Move the vector potentials among `terms` into the kinetic term. They grow as 1 / epsilon."""
    kinetic = [term for term in terms if isinstance(term, BoundKinetic)]
    fields = [term for term in terms if isinstance(term, VectorPotential)]
    boosting = any(isinstance(term, BoundKick) and term.boost is not None for term in terms)
    if len(kinetic) > 1:
        raise ValueError("There is more than one Kinetic term. Keep one, and set its mass.")
    if not (fields or boosting):
        return terms
    if not kinetic:
        raise ValueError("The velocity gauge acts through the kinetic energy. Add Kinetic().")
    coupled = replace(
        kinetic[0],
        directions=tuple(field.direction / epsilon[:, None] for field in fields),
        envelopes=tuple(field.envelope for field in fields),
        static=False,
    )
    return [coupled, *(p for p in terms if not isinstance(p, BoundKinetic | VectorPotential))]
