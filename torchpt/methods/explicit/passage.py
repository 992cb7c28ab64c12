"""A march of orbitals, with its outputs, as a `Passage`."""

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory
from torchpt.core.algebra import Map
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.stepper import Outputs


class OrbitalPassage(Passage):
    """In the Schroedinger gauge, where sigma stands still. See `March.take` for the `weights`."""

    def __init__(
        self, march: March, from_basis: Map, sigma: Tensor, weights: Tensor, orders: Orders
    ) -> None:
        self.march, self.from_basis, self.sigma = march, from_basis, sigma
        self.weights, self.orders = weights, orders
        saves, empty = orders[:3], orders.scratch.empty if orders.scratch else memory.empty
        self.dense = DenseOutput(*saves, march.orbitals[: march.members], orders.slack, empty)

    @property
    def reached(self) -> np.ndarray:
        return self.dense.reached[:, 0]

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        self._idle = sizes[:, 0] == 0
        return self.march.take(starts, sizes, self.weights, self.dense)

    def settle(self, kept: np.ndarray) -> None:
        self.march.settle(kept | self._idle)
        self.dense.keep(kept)

    def ends(self, clock: np.ndarray) -> list[Factors]:
        march = self.march
        arrived = march.arrived(march.orbitals, clock).unflatten(0, (march.copies, -1))
        arrived = self.from_basis(arrived).clone(memory_format=torch.contiguous_format)
        return [Factors(phi, self.sigma) for phi in arrived]

    def apart(self, ends: list[Factors]) -> np.ndarray:
        return self.march.slopes.system.distance(*ends).numpy(force=True) / self.orders.norm

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        values = self.dense.values[: passed.max()]
        if len(passed) > 1:
            unused = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = (to_device(values.device, x) for x in unused)
            values[column, row] = end.phi[row]
        return Outputs(self.from_basis(values), self.sigma[None])
