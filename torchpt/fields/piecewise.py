"""A piecewise constant pulse inside the engine."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.fields.activity import Activity, Knots
from torchpt.fields.spline import Piecewise
from torchpt.fields.waveforms import Waveform


@dataclass(frozen=True)
class Staircase(Waveform):
    """`levels` `(B or 1, n)` between the `knots` `(1, n + 1)` plus `delay`, times `amplitude`."""

    knots: Tensor
    levels: Tensor
    amplitude: Tensor
    delay: Tensor
    stepwise = True

    def __call__(self, t: Tensor) -> Tensor:
        since, members = (t - self.delay).detach(), torch.arange(len(self.levels), device=t.device)
        index = torch.searchsorted(self.knots[0].detach(), since.contiguous(), right=True) - 1
        inside = index.clamp(0, self.levels.shape[1] - 1)
        return self.amplitude * self.levels[members, inside] * (index == inside)

    def span(self) -> tuple[Tensor, Tensor]:
        return self.knots[:, 0] + self.delay, self.knots[:, -1] + self.delay

    def primitive(self) -> Piecewise:
        return Piecewise(self.knots, self.levels[..., None], self.amplitude, self.delay).primitive()

    def jumps(self) -> list[tuple[Tensor, Tensor]]:
        """The largest jump, at a time that needs a gradient if the delay or any knot does."""
        steps = pad(self.levels, (1, 1)).diff().abs().amax(1)
        last = self.knots[:, -1] + 0 * self.knots.sum(1) + self.delay
        return [(last, steps / self.levels.abs().amax(1))]

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        nothing = self.knots[:, :0]
        return Activity(nothing, nothing, nothing, nothing, (Knots(self.knots, self.delay),))
