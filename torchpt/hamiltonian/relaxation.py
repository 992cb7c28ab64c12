"""Relaxation and dephasing among the levels of H, bound to a flat batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.batch import per_member
from torchpt.hamiltonian.term import Ingredient
from torchpt.solvers.levels import Levels
from torchpt.solvers.small import product


@dataclass(frozen=True)
class BoundRelaxation(Ingredient):
    """-D in d rho/dt. It is no part of H. In the eigenbasis of that,

        D_mn = (rho_mn - f_m delta_mn) (decay + dephasing (1 - exp(-(e_m - e_n)^2 / width^2))).

    Attributes:
        decay, dephasing, width: 1 / T1, 1 / T2 and an energy, each float64 `(B or 1,)`.
        occupations: f, `(B or 1, K, n)` from the lowest level up, or `None` if nothing decays.
    """

    decay: Tensor
    dephasing: Tensor
    width: Tensor
    occupations: Tensor | None

    def loss(self, hamiltonian: Tensor, rho: Tensor) -> Tensor:
        """D, for matrices `(B or 1, K, n, n)`."""
        levels = Levels.of(hamiltonian)
        real, inside = levels.energies.dtype, levels.forward(rho)
        decay, dephasing, width = (
            per_member(x.to(real), rho) for x in (self.decay, self.dephasing, self.width)
        )
        apart = levels.gaps / width
        loss = (decay - dephasing * torch.expm1(-apart.square())) * inside
        if self.occupations is not None:
            loss = loss - decay * torch.diag_embed(self.occupations)
        if levels.splitting is not None:  # the change of the rates with the gaps
            slope = (2 * dephasing / width * apart * torch.exp(-apart.square())).detach() * inside
            loss = loss + product(levels.splitting, slope) - product(slope, levels.splitting)
        return levels.backward(loss)
