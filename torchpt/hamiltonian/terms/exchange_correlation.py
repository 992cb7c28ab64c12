"""A local or gradient-corrected functional on the grid of a crystal."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.core_charge import core_charge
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

    It is evaluated point by point, with the valence gradient and the divergence taken by FFT. A GGA
    is given (1 - exp(-y)) grad n, where y = ((`_STIFFEST` n^(4/3) + `_VACUUM`) / m)^2, and v is
    the exact derivative of that energy. The factor is 1 to rounding at ordinary densities.
    """

    functional: Functional
    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, filters = binding.cell_grid, None
        positions = self.ions.positions(binding)
        core = core_charge(self.ions, basis, positions, self.functional.gradient_corrected)
        if self.functional.gradient_corrected:
            # The valence ends at twice the sphere of waves, and no orbital feels v beyond.
            filters = _filters(basis, 8 * basis.cutoff + 1e-6, binding.device)
        functional = self.functional.bound(binding)
        return _ExchangeCorrelation(functional, self.ions, basis, positions, core, filters)


def _filters(basis: CellGrid, reach: float, device: torch.device) -> Tensor:
    """The factors that give grad n and m from the modes of n, up to |G|^2 = `reach`."""
    vectors, inside = basis.modes
    squares = np.square(vectors).sum(0)
    width = math.pi / math.sqrt(8 * basis.cutoff)  # half of the density's shortest wave
    factors = np.concatenate([1j * vectors, np.exp(-(width**2) * squares[None] / 2)])
    return torch.as_tensor(factors * (inside & (squares <= reach)), device=device)[None, None]


@dataclass(frozen=True)
class _ExchangeCorrelation(BoundTerm):
    """`core` is that of `core_charge`, and `filters` are `(1, 1, 4, *modes)`. Both are double.

    The core adds its own gradient to grad n, and its density as it is to m.
    """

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
        _, potential, flux = self._evaluate(density)
        if flux is not None and self.filters is not None:
            potential = potential + self._on_points(
                (self.filters.conj() * self._modes(flux)).sum(2)
            )
        return density.space.potential(potential.to(density.by_spin.dtype))

    def forces(self, context: Context) -> Tensor | None:
        """The core charges move with their atoms, and so do their gradients."""
        if self.core is None:
            return None
        _, potential, flux = self._evaluate(context.density)
        slopes = potential[:, :, None]
        if flux is not None:
            slopes = torch.cat([slopes + flux[:, :, 3:], flux[:, :, :3]], 2)
        weights = slopes.mean(1).flatten(1) * self.basis.point_volume
        return pull(lambda at: cast(Tensor, self._core(at)).flatten(1), self.at, weights)

    def for_fingerprint(self) -> BoundTerm:
        """Released checkpoints hold that of a GGA with no fading, and a core's gradient by FFT."""
        core = self.core
        if core is not None and self.filters is not None:
            whole = _filters(self.basis, math.inf, core.device)[0, :, :3]
            core = torch.cat([core[:, :1], self._on_points(whole * self._modes(core[:, :1]))], 1)
        return replace(self, stiffest=1e100, core=core)

    def moved(self, positions: Tensor) -> BoundTerm:
        return replace(self, at=positions, core=self._core(positions))

    def energy(self, context: Context) -> Tensor:
        energy = self._evaluate(context.density).energy.sum(1) * self.basis.point_volume
        return energy.to(context.density.by_spin.dtype)

    def _core(self, positions: Tensor) -> Tensor | None:
        return core_charge(self.ions, self.basis, positions, self.filters is not None)

    def _evaluate(self, density: Density) -> Evaluation:
        """e and de/dn, and as the flux the derivatives in what `filters` give."""
        valence = density.by_spin.double() / self.basis.point_volume
        core = None if self.core is None else self.core[:, None] / valence.shape[1]
        n = valence if core is None else valence + core[:, :, 0]
        if self.filters is None:
            return self.functional(n, None)
        filtered = self._on_points(self.filters * self._modes(valence)[:, :, None])
        gradient, mean = (filtered if core is None else filtered + core.roll(-1, 2)).split(3, 2)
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
