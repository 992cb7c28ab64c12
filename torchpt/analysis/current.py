"""The first two time derivatives of the dipole under the Hermitian terms of H."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.batch import per_member
from torchpt.core.nuclear import NuclearState
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators


def current(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """Tr(rho dH/dA) / epsilon, `(B, axes)`. Along an open axis dH/dA is i [H, x]."""
    if system.bloch:
        return of_bands(system, t, density.matrix, system.bands(t, density))
    zero = density.phi.real.new_zeros(1, system.space.axes("The current"))
    context = system.context(t, density)
    return _sum(system, zero, (x.velocity(context) for x in system.terms if x.hermitian))


def of_bands(system: BoundHamiltonian, t: Tensor, rho: Tensor, hamiltonian: Tensor) -> Tensor:
    """That of the matrices `rho` in a tight-binding model, given its `bands` as `hamiltonian`."""
    assert system.bloch is not None
    shift = system.vector_potential(t) if system.vector_potential else None
    space = system.space
    return space.weight * space.across.sum(
        system.bloch.velocity(shift, space.counted(rho), hamiltonian)
    )


def acceleration(system: BoundHamiltonian, t: Tensor, density: Density) -> Tensor:
    """The time derivative of `current`, `(B, axes)`."""
    phi, potential = density.phi, system.vector_potential
    zero = phi.real.new_zeros(1, system.space.axes("The acceleration"))
    context, rate = system.context(t, density), potential.rate(t) if potential else None
    hamiltonian = sum_operators((x for x in system.varying if x.hermitian), context, system.static)
    slope = hamiltonian(phi) * per_member(-1j / system.epsilon, phi).to(phi.dtype)
    try:
        shares = [x.acceleration(context, slope, rate) for x in system.terms if x.hermitian]
    except RuntimeError as error:
        raise ValueError(
            "The acceleration needs the time derivative of each term that is a matrix, and one "
            f"of them cannot be differentiated ({error}). Record the current instead."
        ) from error
    return _sum(system, zero, shares)


def nuclear_acceleration(
    system: BoundHamiltonian, t: Tensor, density: Density, nuclei: NuclearState
) -> Tensor:
    """What `acceleration` leaves out if the nuclei move: their projectors carry a current."""
    positions, velocities, _ = nuclei
    with torch.enable_grad():
        lag = positions.new_zeros(len(positions), 1, 1, requires_grad=True)
        values = current(system.at(positions + lag * velocities), t, density)
        if not values.requires_grad:
            return torch.zeros_like(values)
        rates = [torch.autograd.grad(x, lag, retain_graph=True)[0] for x in values.sum(0)]
    return system.space.across.sum(torch.cat(rates, 1)[..., 0]).to(values.dtype)


def _sum(system: BoundHamiltonian, zero: Tensor, shares: Iterable[Tensor | None]) -> Tensor:
    value = sum((share for share in shares if share is not None), zero)
    if reduction := system.space.reduction:
        value = reduction.symmetric_current(value)
    return value / system.epsilon[:, None].to(value.dtype)
