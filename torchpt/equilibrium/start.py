"""The density from which the self-consistent loop starts, if it is given one."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import Batched, flatten
from torchpt.core.state import Factors, State
from torchpt.hamiltonian.hamiltonian import Hamiltonian


@dataclass(frozen=True)
class Start(Batched):
    """The electrons on each point as `charge` `(B or 1, spins, points)`, and a `state` with them.

    Without a state, rho is diagonal.
    """

    charge: Tensor
    state: Factors | None = None

    @classmethod
    def of(cls, space: Space, state: Factors) -> "Start":
        return cls(Density(space, state.phi, state.sigma).by_spin, state)

    def density(self, space: Space, members: int, whole: bool) -> Density:
        """That of so many `members`. Unless it is `whole`, only local terms may read it."""
        charge = self.charge.expand(members, -1, -1)
        if self.state is not None:
            parts = self.state.phi, self.state.sigma
            density = Density(space, *(x.expand(members, -1, -1, -1) for x in parts))
        elif whole:
            # For terms that read orbitals, one electron is spread like all of them.
            filling = space.per_block(charge) / (space.weight * space.cells)
            count = filling.sum(-1, keepdim=True)
            phi = (filling / count.clamp(min=1e-300)).sqrt()[:, :, None].to(torch.complex128)
            density = Density(space, phi, count.clamp(max=1)[..., None].to(torch.complex128))
            density.matrix = torch.diag_embed(filling.to(torch.complex128))
        else:
            nothing = charge.new_zeros(members, space.stored, 0, space.size).to(torch.complex128)
            density = Density(space, nothing, nothing[..., :0])
        density.by_spin = charge
        return density


def checked_guess(hamiltonian: Hamiltonian, guess: Any) -> tuple[State | Tensor, tuple[int, ...]]:
    """A user's `guess` as a state or as `(*batch, spins, points)`, and its batch shape."""
    space = hamiltonian._space
    if isinstance(guess, State):
        return guess, hamiltonian._batch_with(guess)
    charge, points = inputs.as_real("guess", guess).detach(), math.prod(space.basis.point_shape)
    if charge.shape[-len(space.basis.point_shape) :] == space.basis.point_shape:
        charge = charge.flatten(-len(space.basis.point_shape))
    wanted = (2, points) if space.spins == 2 else (points,)
    if charge.shape[-len(wanted) :] != wanted:
        what = "of spin up and of spin down " * (space.spins == 2)
        raise ValueError(
            f"guess has shape {tuple(charge.shape)}. Give a State, or the electrons {what}on each "
            f"site as (..., {', '.join(map(str, wanted))})."
        )
    if charge.min() < -1e-9:
        raise ValueError("guess has negative entries. Give numbers of electrons, not moments.")
    charge = charge.clamp(min=0) if space.spins == 2 else charge.clamp(min=0)[..., None, :]
    return charge, tuple(charge.shape[:-2])


@torch.no_grad()
def start_of(
    space: Space, guess: State | Tensor, batch: tuple[int, ...], device: torch.device
) -> Start:
    """Lay out a `checked_guess`."""
    if isinstance(guess, Tensor):
        return Start(flatten(guess.to(device), batch, 2))
    given = space.factors(guess.to(device, torch.complex128), batch)
    return Start.of(space, Factors(given.phi.detach(), given.sigma.detach()))
