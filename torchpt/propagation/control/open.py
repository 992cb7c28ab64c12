"""Adaptive steps of the Lindblad equation, between which rho may change its rank and its form."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.core import ranks
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.dissipative.passage import OpenPassage
from torchpt.methods.dissipative.stepper import OpenStepper
from torchpt.methods.dissipative.truncation import lowered
from torchpt.methods.stepper import Stepper, StepState
from torchpt.propagation.control.driver import KickInterval, Progress
from torchpt.propagation.control.embedded import Block, EmbeddedSteps, Outcome

_SHARE = 0.3  # of the tolerance that is left, which a return from the whole rho may take


class OpenSteps(EmbeddedSteps):
    """All members are at a low rank, or all are whole.

    `lost` `(B,)` is the share of the trace that truncations have discarded.
    """

    def __init__(self, stepper: OpenStepper, *arguments: Any) -> None:
        super().__init__(stepper, *arguments)
        self.lost = np.zeros(len(self.norm))

    def discarded(self) -> Tensor:
        return to_device(self.stats.status.device, self.lost)

    def section(self) -> dict[str, Any]:
        return super().section() | {"discarded": torch.from_numpy(self.lost.copy())}

    def restore(self, section: Mapping[str, Any]) -> None:
        super().restore({name: x for name, x in section.items() if name != "discarded"})
        if "discarded" in section:
            self.lost[:] = section["discarded"].numpy(force=True)

    def advance(self, interval: KickInterval) -> Iterator[Progress]:
        assert isinstance(interval.stepper, OpenStepper)
        if interval.stepper.most:
            self._reform(interval.stepper)
        return super().advance(interval)

    def _reform(self, stepper: OpenStepper) -> None:
        """Go over to the whole rho once that is cheaper, and back at half of that rank."""
        states = [ranks.trimmed(point.state) for point in self.points.values()]
        if not ranks.is_whole(states[0]):
            if max(state.phi.shape[2] for state in states) > stepper.most:
                states = [stepper.in_whole(state) for state in states]
        else:
            own, device = self.state, states[0].phi.device
            allowed = to_device(device, _SHARE * np.maximum(own.tolerance - own.error, 0))
            found = [
                lowered(state, allowed, to_device(device, self.norm), stepper.most // 2)
                for state in states
            ]
            if all(found):
                states = [each.state for each in found if each]
                lost, error = (x.numpy(force=True) for x in found[0][1:])  # type: ignore[index]
                self.lost += lost
                own.spent[:], own.error[:] = own.spent + error, own.error + error
        self.points = {k: StepState(x) for k, x in zip(self.points, states, strict=True)}

    def pieces(self, stepper: Stepper, members: int, steps: int, outputs: int) -> Iterator[slice]:
        """At a low rank a CPU takes one member at a time, so that each has its own rank."""
        state = self.points["point"].state
        if state.phi.is_cpu and not ranks.is_whole(state) and steps > 1:
            return (slice(start, start + 1) for start in range(members))
        return super().pieces(stepper, members, steps, outputs)

    def store(self, name: str, members: Tensor | slice | None, part: StepState) -> None:
        if members is not None:
            old = self.points[name].state
            whole, own = ranks.aligned([old, part.state])
            self.points[name] = self.points[name] if whole is old else StepState(whole)
            part = StepState(own)
        super().store(name, members, part)

    def _take(self, stepper: Stepper, block: Block) -> tuple[Progress, Outcome]:
        (accepted, outputs, errors), outcome = super()._take(stepper, block)
        assert isinstance(outcome.passage, OpenPassage)
        before, (by_output, by_now) = self.lost[block.who], outcome.passage.discarded()
        self.lost[block.who] += by_now * (outcome.steps.counts > 0)
        discarded = to_device(outputs.phi.device, before + by_output[: len(outputs)])
        return (replace(accepted, discarded=discarded), outputs, errors), outcome

    def state_of(self, stepper: Stepper, member: int) -> Factors:
        return ranks.trimmed(super().state_of(stepper, member))
