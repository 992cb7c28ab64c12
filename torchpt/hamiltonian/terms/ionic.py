"""The local pseudopotential, and the energy of the ions among themselves."""

from dataclasses import dataclass

from torch import Tensor

from torchpt.atoms.ewald import ewald_energy
from torchpt.atoms.ions import Ions
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Context, Term


@dataclass(frozen=True, eq=False)
class LocalPseudopotential(Term):
    """The sum of v_local(r - R) over the atoms. Its mean is that of v_local + Z / r."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        values = self.ions.local_potential(binding.plane_waves, self.ions.positions(binding))
        return Constant(binding.space.potential(binding.cast(values)[:, None]), "local")


@dataclass(frozen=True, eq=False)
class Ewald(Term):
    """The repulsion of the ions in a neutralising background. It adds to the energy alone."""

    ions: Ions

    def _bind(self, binding: Binding) -> BoundTerm:
        positions = self.ions.positions(binding)
        charges = positions.new_tensor(self.ions.charges)
        return _Ewald(binding.cast(ewald_energy(self.ions.structure.cell, positions, charges)))


@dataclass(frozen=True)
class _Ewald(BoundTerm):
    value: Tensor
    name = "nuclear"
    static = True
    local = True

    def operator(self, context: Context) -> Operator:
        return Operator()

    def energy(self, context: Context) -> Tensor:
        return self.value
