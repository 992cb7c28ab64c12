"""The forces on the ions of a crystal."""

from torch import Tensor

from torchpt.analysis.observable import Observable
from torchpt.basis.density import Density
from torchpt.hamiltonian.bound import BoundHamiltonian


def forces(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """-dE/dR at fixed rho, plus Z E(t) from the uniform fields, `(B, atoms, 3)`.

    Plane waves do not move with the atoms, so these are the forces of Ehrenfest dynamics, and
    those of Hellmann and Feynman in a thermal state.
    """
    charges = next((x.ionic_charges for x in system.terms if x.ionic_charges is not None), None)
    if charges is None:
        raise ValueError("Only a Hamiltonian made by from_atoms has ions for forces to act on.")
    context = system.context(t, density)
    shares = [term.forces(context) for term in system.terms]
    fields = [term.electric_field(context) for term in system.terms]
    fields += [-system.vector_potential.rate(t)] if system.vector_potential else []
    shares += [charges[:, None] * field[:, None] for field in fields if field is not None]
    total = sum((share for share in shares if share is not None), charges.new_zeros(()))
    if reduction := system.space.reduction:
        total = reduction.symmetric_forces(total)
    return total.to(density.phi.real.dtype)


OBSERVABLES = {
    "forces": Observable(
        lambda now: forces(now.system, now.t, now.density), "hartree / bohr", ("atom", "axis")
    )
}
