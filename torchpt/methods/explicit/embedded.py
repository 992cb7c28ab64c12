"""The contract of a stepper that finds the errors of its own steps, so needs no second run."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.state import Factors
from torchpt.methods.explicit.scheme import ORDER, STABLE
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.stepper import Stepper, state_bytes


@dataclass(frozen=True)
class EmbeddedStepper(Stepper):
    """Its `passage` takes steps in place. `advance` repeats them as pure operations, for autograd.

    Attributes:
        radius: The highest frequency `(B or 1,)` of the first state, in the frame of the steps and
            without the drives.
        beat: A high frequency of the slopes, which a rotating frame adds.
        widths: What each drive adds to that frequency at an envelope of 1, by its term.
        graph: A gradient may be taken. It is the response to any change, also to one that excites
            what the run does not. So steps resolve the whole spectrum, and drives of zero.
    """

    radius: Tensor
    beat: Tensor
    widths: dict[int, Tensor]
    graph: bool

    @abstractmethod
    def passage(self, states: list[Factors], orders: Orders) -> Passage:
        """Set out from the first of `states`. A second one is its reference run."""

    @property
    def driven(self) -> bool:
        """Whether `driven_rate` is other than zero."""
        return bool(self.widths)

    def judged_bytes(self, state: Factors) -> int:
        """The size of one member in a step. The larger, the fewer steps are judged at once."""
        return state_bytes(state)

    @property
    def samples(self) -> int:
        return 1 if self.graph else 4

    @property
    def suits_any_gradient(self) -> bool:
        return self.graph

    @property
    def stable_step(self) -> Tensor:
        return STABLE / self.radius

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        """That which would suit a state that is spread evenly over the spectrum."""
        rate = 0.7 * (self.radius + self.beat)
        return (tolerance / (2e-7 * rate * (span[1] - span[0]))) ** (1 / ORDER) / rate

    def longest_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        guess = self.first_step(span, tolerance)
        return self.stable_step.minimum(1.5 * guess) if self.graph else self.stable_step

    @torch.no_grad()
    def driven_rate(self, times: Tensor) -> Tensor:
        """What the drives add to the highest frequency at `times` `(M, B or 1)`."""
        terms = self.system.terms
        each = (terms[index].envelopes[0](times).abs() * x for index, x in self.widths.items())
        return sum(each, torch.zeros_like(times)).nan_to_num(0, 0)
