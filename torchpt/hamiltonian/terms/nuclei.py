"""The term that lets the nuclei of a crystal move."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.atoms.structure import DALTON, Structure
from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.core.inputs import Values
from torchpt.core.nuclear import NuclearState
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.ehrenfest import MovingNuclei
from torchpt.hamiltonian.term import Term

_LIGHT = 137.036  # its speed
IN_REDUCED_BASIS = (
    "A reduced basis does not follow the atoms, so it cannot be used with Nuclei. Leave them "
    "out, or stay in plane waves."
)


@dataclass(frozen=True, eq=False)
class Nuclei(Term):
    """Ehrenfest dynamics: each nucleus follows M d^2R/dt^2 = F, the observable "forces".

    Args:
        masses: In electron masses, `(*batch, atoms)` or one for all. By default those of the atoms.
            A nucleus of infinite mass keeps its velocity.
        velocities: At the start, in atomic units, `(*batch, atoms, 3)`. By default those of the
            atoms, which are at rest unless they were given momenta.

    The constraints of the atoms hold: ASE's FixAtoms, FixCartesian, FixScaled, FixedLine and
    FixedPlane. Any other is refused.

    A state that comes from a run with moving nuclei goes on from its own positions and velocities.
    """

    masses: Values | None = None
    velocities: Values | None = None

    def _bind(self, binding: Binding) -> MovingNuclei:
        if binding.ions is None:
            raise ValueError(
                "Nuclei needs atoms in plane waves. A model has no atoms, and the basis of a PySCF "
                "molecule would have to move with them. Build H with Hamiltonian.from_atoms, which "
                "takes a molecule in a box too: atoms.center(vacuum=4.0)."
            )
        if binding.space.reduced_basis:
            raise ValueError(IN_REDUCED_BASIS)
        structure, positions = binding.ions.structure, binding.ions.positions(binding)
        masses, velocities = self._masses(structure, binding), self._velocities(structure)
        if masses.shape[-1] == 1:  # which may label the members
            masses = binding.flat("masses", masses[..., 0], 0)[:, None]
        else:
            masses = binding.flat("masses", masses, 1)
        velocities = binding.flat("velocities", velocities, 2)
        free = self._free(structure, binding)
        initial = NuclearState(positions, velocities, positions.new_zeros(1)).vector()
        return MovingNuclei(masses.reciprocal().expand(-1, positions.shape[1]), initial, free)

    def _free(self, structure: Structure, binding: Binding) -> Tensor | None:
        if structure.unserved:
            raise ValueError(
                f"Nuclei cannot keep the constraint {', '.join(structure.unserved)}. Remove it "
                "from atoms.constraints. An atom may be fixed, or held on a line or a plane."
            )
        if (structure.free == torch.eye(3, device=structure.free.device)).all():
            return None
        return binding.flat("constraints", structure.free, 3)

    def _masses(self, structure: Structure, binding: Binding) -> Tensor:
        given = structure.masses if self.masses is None else self.masses
        masses, count = inputs.as_tensor("masses", given), len(structure.symbols)
        masses = masses if masses.ndim else masses[None]
        if masses.shape[-1] not in (1, count):
            raise ValueError(
                f"masses has shape {tuple(masses.shape)}. Give one for each atom, as "
                f"(..., {count}), or sweep one for all atoms as masses[:, None]."
            )
        if masses.is_complex() or not masses.numel() or not (masses > 0).all():
            raise ValueError("masses must be positive. Give electron masses, or math.inf.")
        daltons = structure.masses.reshape(-1, count)[0].to(masses.device) / DALTON
        if binding.batch is None and ((masses / daltons - 1).abs() < 0.01).any():
            warnings.warn(
                f"masses are in electron masses, and these look like daltons. Multiply them by "
                f"{DALTON:.3f}.",
                InputWarning,
                stacklevel=2,
            )
        return masses

    def _velocities(self, structure: Structure) -> Tensor:
        given = structure.velocities if self.velocities is None else self.velocities
        velocities, count = inputs.as_real("velocities", given), len(structure.symbols)
        if not velocities.ndim and not velocities:
            return velocities.expand(count, 3)
        if velocities.shape[-2:] != (count, 3):
            raise ValueError(
                f"velocities has shape {tuple(velocities.shape)}. Give Cartesian atomic units as "
                f"(..., {count}, 3), one row per atom."
            )
        if (fastest := velocities.abs().max().item()) >= _LIGHT:
            raise ValueError(
                f"A velocity of {fastest:g} is beyond that of light. Give atomic units, of "
                "2.188e6 m/s each."
            )
        return velocities
