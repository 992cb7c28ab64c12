"""A local or gradient-corrected functional on the grid of a crystal."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.density import Density
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term
from torchpt.hamiltonian.terms.ionic import pull
from torchpt.hamiltonian.xc.functional import Evaluation, Functional


@dataclass(frozen=True, eq=False)
class ExchangeCorrelation(Term):
    """v = de/dn - div de/d(grad n), at the valence density plus the ions' core charge.

    It is evaluated point by point, with the gradient and the divergence taken by FFT.
    """

    functional: Functional
    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        basis, nabla = binding.cell_grid, None
        positions = self.ions.positions(binding)
        core = self.ions.core_density(basis, positions)
        if self.functional.gradient_corrected:
            vectors, inside = basis.modes
            nabla = torch.as_tensor(1j * vectors * inside, device=binding.device)[None, None]
        return _ExchangeCorrelation(
            self.functional.bound(binding), self.ions, basis, positions, core, nabla
        )


@dataclass(frozen=True)
class _ExchangeCorrelation(BoundTerm):
    """`core` is `(B, points)`, and `nabla` is i G, `(1, 1, 3, *modes)`. Both are in double."""

    functional: Functional
    ions: Ions
    basis: CellGrid
    at: Tensor
    core: Tensor | None
    nabla: Tensor | None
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

    def moved(self, positions: Tensor) -> BoundTerm:
        return replace(self, at=positions, core=self.ions.core_density(self.basis, positions))

    def energy(self, context: Context) -> Tensor:
        energy = self._evaluate(context.density).energy.sum(1) * self.basis.point_volume
        return energy.to(context.density.by_spin.dtype)

    def _potential(self, density: Density) -> Tensor:
        _, potential, flux = self._evaluate(density)
        if flux is None or self.nabla is None:
            return potential
        return potential - self._on_points((self.nabla * self._modes(flux)).sum(2))

    def _evaluate(self, density: Density) -> Evaluation:
        n = density.by_spin.double() / self.basis.point_volume
        if self.core is not None:
            n = n + self.core[:, None] / n.shape[1]
        if self.nabla is None:
            return self.functional(n, None)
        return self.functional(n, self._on_points(self.nabla * self._modes(n)[:, :, None]))

    def _modes(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values.unflatten(-1, self.basis.shape), dim=(-3, -2, -1))

    def _on_points(self, modes: Tensor) -> Tensor:
        return torch.fft.irfftn(modes, self.basis.shape).flatten(-3)
