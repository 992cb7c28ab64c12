"""The local pseudopotential, and the energy of the ions among themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.atoms.ewald import ewald_energy, ewald_forces
from torchpt.atoms.ions import Ions
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Term


@dataclass(frozen=True, eq=False)
class LocalPseudopotential(Term):
    """The sum of v_local(r - R) over the atoms. Its mean is that of v_local + Z / r."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        positions = self.ions.positions(binding)
        empty = _Local(Operator(), "local", ions=self.ions, binding=binding, at=positions)
        return empty.moved(positions)


@dataclass(frozen=True, kw_only=True)
class _Local(Constant):
    ions: Ions
    binding: Binding
    at: Tensor

    def moved(self, positions: Tensor) -> BoundTerm:
        values = self.binding.cast(self.ions.local_potential(self.binding.cell_grid, positions))
        return replace(self, value=self.binding.space.potential(values[:, None]), at=positions)

    def forces(self, context: Context) -> Tensor:
        return self.ions.local_forces(self.binding.cell_grid, self.at, context.density.total)


@dataclass(frozen=True, eq=False)
class Ewald(Term):
    """The repulsion of the ions in a neutralising background. It adds to the energy alone."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        return _Ewald(self.ions, self.ions.positions(binding))


@dataclass(frozen=True)
class _Ewald(BoundTerm):
    ions: Ions
    at: Tensor
    name = "nuclear"
    static = True
    local = True
    profiles = ()

    @property
    def charges(self) -> tuple[Tensor, Tensor]:
        return self.at.new_tensor(self.ions.charges), self.at

    def operator(self, context: Context) -> Operator:
        return Operator()

    def energy(self, context: Context) -> Tensor:
        energy = ewald_energy(self.ions.structure.cell, self.at, self.charges[0])
        return energy.to(context.density.phi.real.dtype)

    def moved(self, positions: Tensor) -> BoundTerm:
        return replace(self, at=positions)

    def forces(self, context: Context) -> Tensor:
        return ewald_forces(self.ions.structure.cell, self.at, self.charges[0])


def pull(function: Callable[[Tensor], Tensor], positions: Tensor, weights: Tensor) -> Tensor:
    """-d/dR of the sum of `weights` function(R), `(B, atoms, 3)`. Both factors are `(B, n)`."""
    keep = torch.is_grad_enabled() and (positions.requires_grad or weights.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        at = positions.expand(max(len(positions), len(weights)), -1, -1).clone().requires_grad_()
        energy = (function(at) * weights.clone()).sum()
        return -torch.autograd.grad(energy, at, create_graph=keep)[0]
