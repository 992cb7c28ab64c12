"""What stays the same throughout a run, and the things done at its stops."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.core.batch import Batched
from torchpt.core.state import Factors
from torchpt.methods.method import Stepper, StepState
from torchpt.propagation.observer import Observer
from torchpt.solvers.dense import qr


@dataclass(frozen=True)
class RunSetup(Batched):
    """A stepper and an observer. Every tensor that a run depends on is found in here."""

    stepper: Stepper
    observer: Observer

    def start(self) -> StepState:
        return self.stepper.enter(self.observer.initial)

    def stepper_from(self, time: float) -> Stepper:
        """The stepper for the leg that starts at `time`."""
        system = self.stepper.system.since(time)
        return (
            self.stepper if system is self.stepper.system else replace(self.stepper, system=system)
        )

    def kicked(self, point: StepState, time: float) -> StepState:
        """`point` after the kicks at `time`."""
        for kick in self.stepper.system.kicks:
            if kick.time == time:
                state = self.stepper.leave(point)
                point = self.stepper.enter(Factors(kick(state.phi), state.sigma))
        return point

    def state(self, point: StepState) -> Factors:
        """The state as users see it. What an absorber took from the orbitals goes into sigma."""
        state = self.stepper.leave(point)
        if self.stepper.system.hermitian or self.stepper.keeps_orthonormal:
            return state
        basis, triangle = qr(state.phi.mT)
        signs = torch.where(triangle.diagonal(dim1=-2, dim2=-1).real < 0, -1, 1)
        triangle = signs[..., None] * triangle
        return Factors(signs[..., None] * basis.mT, triangle @ state.sigma @ triangle.mH)

    def observe(self, state: Factors, time: float) -> dict[str, Tensor]:
        if not self.observer.probes:
            return {}
        system = self.stepper.system.since(time)
        return self.observer(system, system.epsilon.new_full((1,), time), state)
