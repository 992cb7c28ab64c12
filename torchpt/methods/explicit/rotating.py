"""Explicit steps in a frame that rotates with the levels of H, and starts anew in each step."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.core.batch import per_member
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.scheme import scheme
from torchpt.methods.explicit.slopes import Moment, Slopes


class RotatingMarch(March):
    """Steps whose sizes are within `slack` of one another share their phases."""

    def __init__(
        self, slopes: Slopes, phi: Tensor, copies: int, radius: Tensor, slack: float
    ) -> None:
        super().__init__(slopes, phi, copies, radius)
        packed, buffers = slopes.packed, self.buffers
        assert packed.levels is not None
        self.energies, self.slack, self._sizes = packed.levels, slack, np.zeros(1)
        if packed.diagonal is not None:
            buffers.diagonal.copy_(packed.diagonal)
        self._turns = list(zip(*buffers.turns.fill_(1), strict=True))

    def prepare(
        self, starts: np.ndarray, times: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> np.ndarray:
        return starts

    def arrived(self, phi: Tensor, clock: np.ndarray) -> Tensor:
        return phi

    def turns(self, sizes: np.ndarray) -> Tensor:
        """exp(-i c h D) at the nodes c of steps of `sizes` `(B or 1,)`."""
        rates, kinds, h = self.rates, None, self.moved(sizes[:, None])[0]
        if len(rates) == 1 < len(h):
            h, kinds = h.unique(return_inverse=True)
        lags = to_device(self.device, -scheme().nodes)[:, None] * h
        turns = phase(lags[..., None, None, None] * rates).to(self.orbitals.dtype)
        return turns if kinds is None else turns.index_select(1, kinds)

    def _resize(self, sizes: np.ndarray) -> None:
        """Tabulate the phases. A member with no step keeps those that it has."""
        self._sizes, (there, back) = np.where(sizes > 0, sizes, self._sizes), self.buffers.turns
        torch.conj_physical(there.copy_(self.turns(self._sizes)), out=back)

    def _step(
        self, sizes: np.ndarray, moments: Iterator[Moment], needed: list[bool], dense: DenseOutput
    ) -> None:
        buffers, write, mv, mul = self.buffers, self.slopes.write, torch.mv, torch.mul
        (*stages, last), point, unturned = buffers.stages, buffers.point, buffers.unturned
        flat, idle = buffers.flat(unturned), (sizes == 0).any(0).tolist()
        same = (abs(np.diff(sizes, prepend=np.nan)) <= self.slack) | (sizes == 0)
        steps = zip(needed, buffers.error_rows, sizes.T, same.all(0).tolist(), idle, strict=False)
        for wanted, (errors, error), own, known, padded in steps:
            if not known and (abs(own - self._sizes) > self.slack).any(where=own > 0):
                self._resize(own)
            each = zip(stages, self._turns, moments, strict=False)
            for (earlier, weights, slope, target), (there, back), moment in each:
                mv(earlier, weights, out=flat)
                mul(unturned, there, out=point)
                write(slope, target, *moment)
                slope.mul_(back)
            torch.mm(*buffers.embedded, out=errors)
            mv(last.known, last.weights, out=flat)
            mul(unturned, there, out=point)
            if wanted:
                write(last.slope, last.target, *moment)
                last.slope.mul_(back)
                dense.collect(buffers.terms)
            if padded:
                moving = per_member(self.moved(own[:, None])[0] > 0, point)
                torch.where(moving, point, unturned, out=point)
            self.orbitals.copy_(point)
            if self.copies > 1:
                self._push(error * there)
