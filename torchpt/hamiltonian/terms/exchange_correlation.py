"""A local or gradient-corrected functional on the grid of a crystal."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.density import Density
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term
from torchpt.hamiltonian.terms.ionic import pull
from torchpt.hamiltonian.xc.functional import FLOOR, Evaluation, Functional, cube_root

_STIFFEST = 1000.0
"""The m / n^(4/3) around which a GGA's gradient is faded out, in bohr.

m is the density averaged over the distance that the waves resolve. A flux de/d(grad n) on one point
moves the gradient there by about m / 5 times itself, and answers it at up to 0.005 / n^(4/3). Where
the product exceeds 1, as at a node of the density, the energy has many shallow minima.
"""
_VACUUM = 1e-4  # the m below which nothing is faded. At a node on a nucleus it is ten times that.


@dataclass(frozen=True, eq=False)
class ExchangeCorrelation(Term):
    """v = de/dn - div de/d(grad n), at the valence density plus the ions' core charge.

    It is evaluated point by point, with the gradient and the divergence taken by FFT. A GGA is
    given (1 - exp(-y)) grad n, where y = ((`_STIFFEST` n^(4/3) + `_VACUUM`) / m)^2, and v is
    the exact derivative of that energy. The factor is 1 to rounding at ordinary densities.
    """

    functional: Functional
    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, filters = binding.cell_grid, None
        positions = self.ions.positions(binding)
        core = self.ions.core_density(basis, positions)
        if self.functional.gradient_corrected:
            vectors, inside = basis.modes
            if core is None:  # then n ends at twice the sphere, and no orbital feels v beyond
                inside = inside & (np.square(vectors).sum(0) <= 8 * basis.cutoff + 1e-6)
            width = math.pi / math.sqrt(8 * basis.cutoff)  # half of the density's shortest wave
            mean = np.exp(-np.square(width * vectors).sum(0, keepdims=True) / 2)
            factors = np.concatenate([1j * vectors, mean]) * inside
            filters = torch.as_tensor(factors, device=binding.device)[None, None]
        functional = self.functional.bound(binding)
        return _ExchangeCorrelation(functional, self.ions, basis, positions, core, filters)


@dataclass(frozen=True)
class _ExchangeCorrelation(BoundTerm):
    """`core` is `(B, points)`. `filters` `(1, 1, 4, *modes)` give grad n and m. Both are double."""

    functional: Functional
    ions: Ions
    basis: CellGrid
    at: Tensor
    core: Tensor | None
    filters: Tensor | None
    stiffest: float = _STIFFEST
    name = "xc"
    nonlinear = True
    local = True
    profiles = ()

    def operator(self, context: Context) -> Operator:
        density = context.density
        return density.space.potential(self._potential(density).to(density.by_spin.dtype))

    def forces(self, context: Context) -> Tensor | None:
        """The core charges move with their atoms, in the potential."""
        if self.core is None:
            return None
        weights = self._potential(context.density).mean(1) * self.basis.point_volume
        return pull(
            lambda at: cast(Tensor, self.ions.core_density(self.basis, at)), self.at, weights
        )

    def for_fingerprint(self) -> BoundTerm:
        return replace(self, stiffest=1e100)  # checkpoints hold that of the GGA with no fading

    def moved(self, positions: Tensor) -> BoundTerm:
        return replace(self, at=positions, core=self.ions.core_density(self.basis, positions))

    def energy(self, context: Context) -> Tensor:
        energy = self._evaluate(context.density).energy.sum(1) * self.basis.point_volume
        return energy.to(context.density.by_spin.dtype)

    def _potential(self, density: Density) -> Tensor:
        _, potential, flux = self._evaluate(density)
        if flux is None or self.filters is None:
            return potential
        return potential + self._on_points((self.filters.conj() * self._modes(flux)).sum(2))

    def _evaluate(self, density: Density) -> Evaluation:
        """e and de/dn, and as the flux the derivatives in what `filters` give."""
        n = density.by_spin.double() / self.basis.point_volume
        if self.core is not None:
            n = n + self.core[:, None] / n.shape[1]
        if self.filters is None:
            return self.functional(n, None)
        gradient, mean = self._on_points(self.filters * self._modes(n)[:, :, None]).split(3, 2)
        spins, here, mean = n.shape[1], n[:, :, None].clamp(min=FLOOR), mean.clamp(min=FLOOR)
        rate = self.stiffest * cube_root(spins * here)
        limit = rate * here + _VACUUM / spins
        y = (limit / mean).square().clamp(max=50)  # an exp that underflows is slow
        w = -torch.expm1(-y)
        energy, potential, flux = self.functional(n, w * gradient)
        assert flux is not None
        slope = (flux * gradient).sum(2, keepdim=True) * y * (1 - w)  # de/d(log y)
        potential = potential + (8 / 3 * slope * rate / limit)[:, :, 0]
        return Evaluation(energy, potential, torch.cat([w * flux, -2 * slope / mean], 2))

    def _modes(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values.unflatten(-1, self.basis.shape), dim=(-3, -2, -1))

    def _on_points(self, modes: Tensor) -> Tensor:
        return torch.fft.irfftn(modes, self.basis.shape).flatten(-3)
