"""The nuclei as part of a state: one float64 vector, which steps, records and checkpoints carry."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NUCLEI = "nuclei"  # The name of their classical variable. Checkpoints and results store it.


class NuclearState(NamedTuple):
    """`positions` and `velocities` are `(..., atoms, 3)`.

    `work`, `(...)`, is the integral of the power from outside: see `hamiltonian/ehrenfest.py`.
    """

    positions: Tensor
    velocities: Tensor
    work: Tensor

    @classmethod
    def of(cls, classical: Mapping[str, Tensor]) -> "NuclearState":
        """Unpack the positions, the velocities and the work from the `classical` variables."""
        vector = classical[NUCLEI]
        positions, velocities = vector[..., :-1].unflatten(-1, (2, -1, 3)).unbind(-3)
        return cls(positions, velocities, vector[..., -1])

    def vector(self) -> Tensor:
        """Positions, velocities and work as `(..., 6 atoms + 1)`. Their leading axes broadcast."""
        parts = self.positions.flatten(-2), self.velocities.flatten(-2), self.work[..., None]
        leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*leading, -1) for part in parts], -1)
