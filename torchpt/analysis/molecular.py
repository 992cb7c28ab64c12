"""What chemists read off a molecule's density matrix: atomic charges and level populations."""

import torch
from torch import Tensor

from torchpt.basis.atomic_orbitals import AtomicOrbitals
from torchpt.basis.density import Density


def atomic_charges(density: Density, power: float) -> Tensor:
    """Each nucleus's charge less the diagonal of S^p P S^(1 - p) on its orbitals, `(B, atoms)`.

    P is the density matrix of the atomic orbitals, and S their overlap. The `power` p is 0 for
    Mulliken's charges and 1/2 for Löwdin's.
    """
    basis = _basis(density, "Atomic charges")
    rho = density.space.per_cell(density.matrix.real)
    left, right = (rho.new_tensor(basis.duals[p]) for p in (power, 1 - power))
    electrons = (left @ rho * right).sum(-1) @ rho.new_tensor(basis.owners)
    return rho.new_tensor(basis.mol.atom_charges()) - electrons


def level_populations(density: Density) -> Tensor:
    """<psi| rho |psi> for every orbital psi of the SCF, full or empty, `(B, spins, size)`."""
    levels = density.phi.new_tensor(_basis(density, "The populations of molecular orbitals").levels)
    amplitudes = (density.phi @ levels).mT
    return torch.sum(amplitudes @ density.sigma * amplitudes.conj(), -1).real


def _basis(density: Density, name: str) -> AtomicOrbitals:
    if density.space.basis.atomic_orbitals is None:
        raise ValueError(
            f"{name} need a molecule in a Gaussian basis. Record 'density' or 'populations'."
        )
    return density.space.basis.atomic_orbitals
