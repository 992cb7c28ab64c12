"""The nuclei as part of a state: one float64 vector, which steps, records and checkpoints carry."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# An error in a velocity grows into one in the position for about 1 / omega of a vibration. That is
# 50 units of time in H2 and 400 in silicon.
_VIBRATION_TIME = 100.0


class NuclearState(NamedTuple):
    """`positions` and `velocities` are `(..., atoms, 3)`.

    `work`, `(...)`, is the integral of the power from outside: see `hamiltonian/ehrenfest.py`.
    """

    positions: Tensor
    velocities: Tensor
    work: Tensor

    @classmethod
    def of(cls, vector: Tensor | None) -> "NuclearState":
        """Unpack the positions, the velocities and the work from one `vector`."""
        assert vector is not None
        positions, velocities = vector[..., :-1].unflatten(-1, (2, -1, 3)).unbind(-3)
        return cls(positions, velocities, vector[..., -1])

    def vector(self) -> Tensor:
        """Positions, velocities and work as `(..., 6 atoms + 1)`. Their leading axes broadcast."""
        parts = self.positions.flatten(-2), self.velocities.flatten(-2), self.work[..., None]
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*leading, -1) for part in parts], -1)


def nuclear_distance(one: Tensor, other: Tensor) -> Tensor:
    """The distance `(B,)` of two nuclear states, weighted to add to a relative error of rho.

    An atom that moves by a bohr changes rho about it by order one. So this is the largest distance
    of any atom in bohr, with that of its velocities, and the work in hartree per atom.
    """
    positions, velocities, work = NuclearState.of(one - other)
    each = (positions.square() + (_VIBRATION_TIME * velocities).square()).sum(-1)
    return (each.amax(-1) + (work / each.shape[-1]).square()).sqrt()
