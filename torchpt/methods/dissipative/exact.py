"""A small, constant Lindblad equation, solved by the exponential of its superoperator."""

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import per_member
from torchpt.core.ranks import as_whole
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.dissipative.passage import OpenPassage, Setting
from torchpt.methods.dissipative.superoperator import Superoperator, to_hermitian, to_real
from torchpt.methods.stepper import Outputs


class ExactPassage(OpenPassage):
    """Its steps have no error, so it only notes them, and then goes from save time to save time.

    `vectors` `(B, K, Ng^2, 1)` holds R in double precision, at the times `now` `(B or 1,)`.
    """

    def __init__(self, setting: Setting, superoperator: Superoperator, rho: Tensor) -> None:
        super().__init__(setting)
        self.matrices, self.shape, self.dtype = superoperator.dense(), rho.shape, rho.dtype
        self.vectors, self.now = to_real(rho).double().flatten(2)[..., None], np.empty(0)
        self.interval, self.step = np.full(1, np.nan), self.matrices

    def take(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        self.now = self.now if len(self.now) else starts[:, 0]
        self.saves.passed(starts, sizes)
        return np.zeros((2, sizes.shape[1], self.members))

    def settle(self, kept: np.ndarray) -> None:
        self.saves.keep(kept)

    def _moved(self, times: np.ndarray) -> Tensor:
        """R at `times`. The intervals of an even grid differ by rounding, and share one matrix."""
        interval, slack = times - self.now, self.orders.slack / 10
        if abs(interval).max() <= slack:
            return self.vectors
        if not abs(interval - self.interval).max() <= slack:
            self.interval = interval[:1] if (interval == interval[0]).all() else interval
            factor = per_member(to_device(self.device, self.interval), self.matrices)
            self.step = torch.linalg.matrix_exp(factor * self.matrices)
        self.vectors, self.now = self.step @ self.vectors, self.now + self.interval
        return self.vectors

    def _rho(self, vectors: Tensor) -> Tensor:
        return to_hermitian(vectors.view(*vectors.shape[:-2], *self.shape[2:])).to(self.dtype)

    def ends(self, clock: np.ndarray) -> list[Factors]:
        first, reached, times = self.saves.first, self.saves.reached, self.orders.times[0]
        numbers = first + np.arange((reached - first).max())[:, None]
        stops = np.where(numbers < reached, times[np.minimum(numbers, len(times) - 1)], clock)
        self.values = torch.stack([self._moved(x) for x in (*stops, clock)])
        return [Factors(**as_whole(self._rho(self.values[-1])))]

    def outputs(self, passed: np.ndarray, end: Factors) -> Outputs:
        return Outputs(**as_whole(self._rho(self.values[:-1])))
