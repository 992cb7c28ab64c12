"""A piecewise constant pulse inside the engine."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.batch import Batched
from torchpt.fields.envelope import Activity
from torchpt.fields.waveforms import Waveform


@dataclass(frozen=True)
class _Segments(Batched):
    """`levels` `(B or 1, n)` between the `knots` `(1, n + 1)` plus `delay`, times `amplitude`."""

    knots: Tensor
    levels: Tensor
    amplitude: Tensor
    delay: Tensor

    def _locate(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The time since the delay, and the number of knots up to it."""
        s = t - self.delay
        return s, torch.searchsorted(self.knots[0].detach(), s.detach().contiguous(), right=True)

    @staticmethod
    def _entry(table: Tensor, index: Tensor) -> Tensor:
        return table[torch.arange(len(table), device=table.device), index]

    def _padded(self) -> Tensor:
        return torch.nn.functional.pad(self.levels, (1, 1))


class Staircase(_Segments, Waveform):
    stepwise = True

    def __call__(self, t: Tensor) -> Tensor:
        return self.amplitude * self._entry(self._padded(), self._locate(t)[1])

    def primitive(self) -> "_Ramps":
        return _Ramps(self.knots, self.levels, self.amplitude, self.delay)

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        """The largest jump, at a time that needs a gradient if the delay or any knot does."""
        steps = self._padded().diff().abs().amax(1)
        last = self.knots[:, -1] + 0 * self.knots.sum(1) + self.delay
        return [(last, steps / self.levels.abs().amax(1))]

    def activity(self, start: float, stop: float, device: torch.device) -> Activity:
        nothing = self.knots[:, :0]
        return Activity(nothing, nothing, nothing, self.knots + self.delay[:, None])


class _Ramps(_Segments):
    """The integral of a `Staircase` from its start."""

    def __call__(self, t: Tensor) -> Tensor:
        s, index = self._locate(t)
        areas = torch.nn.functional.pad((self.levels * self.knots.diff()).cumsum(1), (2, 0))
        since = s - self.knots[0, (index - 1).clamp(min=0)]
        area = self._entry(areas, index) + self._entry(self._padded(), index) * since
        return self.amplitude * area
