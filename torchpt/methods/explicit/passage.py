"""A march of orbitals, with its outputs, as a `Passage`."""

import numpy as np
import torch

from torchpt.core import memory
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.stepper import EmbeddedStepper
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.stepper import Outputs


class OrbitalPassage(Passage):
    """In the Schroedinger gauge, where sigma stands still."""

    def __init__(self, stepper: EmbeddedStepper, states: list[Factors], orders: Orders) -> None:
        self.stepper, self.orders, self.sigma = stepper, orders, states[0].sigma
        self.march = stepper.march(states, orders.slack, orders.period)
        saves, empty = orders[:3], orders.scratch.empty if orders.scratch else memory.empty
        self.dense = DenseOutput(*saves, states[0].phi, orders.slack, empty)
        self.weights = stepper.weights(self.sigma, orders.tolerance)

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
        arrived = self.stepper.from_basis(arrived).clone(memory_format=torch.contiguous_format)
        return [Factors(phi, self.sigma) for phi in arrived]

    def apart(self, ends: list[Factors]) -> np.ndarray:
        return self.stepper.system.distance(*ends).numpy(force=True) / self.orders.norm

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        values = self.dense.values[: passed.max()]
        if len(passed) > 1:
            unused = np.nonzero(np.arange(len(values))[:, None] >= passed)
            column, row = (to_device(values.device, x) for x in unused)
            values[column, row] = end.phi[row]
        return Outputs(self.stepper.from_basis(values), self.sigma[None])
