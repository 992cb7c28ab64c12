"""The stepper and the observer of a run: the kicks, and the measurements at save times."""

import bisect
import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.analysis.invariants import BALANCE, conserved, of_occupations, orthogonality
from torchpt.basis.operator import Operator
from torchpt.core.algebra import for_each_set
from torchpt.core.batch import Batched, tensors, tile
from torchpt.core.limits import DENSE_SIZE
from torchpt.core.state import Factors
from torchpt.hamiltonian.vector_potential import BoundKick
from torchpt.methods.stepper import Outputs, Stepper, StepState, state_bytes
from torchpt.propagation.observer import Observer
from torchpt.solvers.dense import qr


@dataclass(frozen=True)
class RunSetup(Batched):
    """A run's stepper and observables. They hold every tensor that a gradient can be taken in."""

    stepper: Stepper
    observer: Observer

    def start(self) -> StepState:
        return self.stepper.enter(self.observer.initial)

    def kicked(self, point: StepState, time: float) -> StepState:
        """`point` after the kicks at `time`."""
        system = self.stepper.system
        if not (kicks := [kick for kick in system.kicks if kick.time == time]):
            return point
        state = self.stepper.leave(point.state)
        for kick in kicks:
            state = state.replace(phi=kick(state.phi))
        sides = system.since(math.nextafter(time, -math.inf)), system.since(time)
        for name, variable in system.classical.items():
            t = system.epsilon.new_full((1,), time)
            state = state.replace(**{name: variable.kicked(*sides, t, state)})
        return self.stepper.enter(state)

    def states(self, outputs: Outputs) -> Outputs:
        """`outputs` as users see them. What an absorber took from the orbitals goes into sigma."""
        stepper = self.stepper
        phi, rank = outputs.phi, outputs.phi.shape[3]
        if type(stepper).leave is not Stepper.leave:
            phi = for_each_set(lambda rows: stepper.leave(Factors(rows, outputs.sigma[0])).phi, phi)
        if stepper.system.hermitian or stepper.keeps_orthonormal:
            return outputs.replace(phi=phi)
        if rank == 1:
            length = torch.linalg.vector_norm(torch.view_as_real(phi), dim=(-2, -1))[..., None]
            phi = phi * length.clamp(min=1e-30).reciprocal()
            return outputs.replace(phi=phi, sigma=outputs.sigma * length**2)
        basis, triangle = qr(phi.mT)
        signs = torch.where(triangle.diagonal(dim1=-2, dim2=-1).real < 0, -1, 1)
        triangle = signs[..., None] * triangle
        sigma = triangle @ outputs.sigma @ triangle.mH
        return outputs.replace(phi=signs[..., None] * basis.mT, sigma=sigma)

    def invariants(self, states: Outputs) -> dict[str, Tensor]:
        """The defects of Phi and sigma, and Tr sigma^1,2,3, each `(Q, B)`."""
        shape, space = states.phi.shape[:2], self.stepper.system.space
        padded = self.stepper.system.may_be_whole
        found = {"orthogonality": orthogonality(space, states.phi.flatten(0, 1), padded)}
        found |= of_occupations(space, states.sigma.flatten(0, 1))
        return {name: x.view(-1, shape[1]).expand(shape) for name, x in found.items()}

    def balance(self, states: Outputs, times: Tensor) -> dict[str, Tensor]:
        """The energy less the work from outside, `(Q, B)`, if that is conserved."""
        if BALANCE not in conserved(self.stepper.system):
            return {}
        probes: dict[str, Any] = {"energy": "energy", "work": "work"}
        setup = replace(self, observer=replace(self.observer, probes=probes))
        found = setup.observe(states, times, probes)
        return {BALANCE: found["energy"] - found["work"]}

    def observe(self, states: Outputs, times: Tensor, names: Collection[str]) -> dict[str, Tensor]:
        """The observables `names` at `times` `(Q, B or 1)`, each `(Q, B, ...)`."""
        if not names:
            return {}
        shape = states.phi.shape[:2]
        probes, levels = {x: self.observer.probes[x] for x in names}, self.observer.levels
        observer = replace(
            self.observer, probes=probes, initial=levels or self.observer.initial, levels=None
        )
        system, observer = tile((self.stepper.system, observer), len(states))
        t = times[0] if len(states) == 1 else times.expand(shape).flatten()
        values = observer(system, t, states.flat())
        return {name: value.unflatten(0, shape) for name, value in values.items()}

    def frame_bytes(self) -> int:
        """The temporary memory of measuring one member at one time."""
        initial, system = self.observer.initial, self.stepper.system
        each = (12 if system.classical else 6) * state_bytes(initial)
        if not self.observer.built_in:
            return each
        _, blocks, _, size = initial.phi.shape
        own = (x for x in tensors((system, self.observer)) if len(x) > 1)
        each += sum(x[0].numel() * x.element_size() for x in own)
        # A mean field of rho, or a dense term, may make one matrix for each time.
        dense = any(x.nonlinear and not x.local for x in system.terms)
        dense = dense or any(x.numel() >= size**2 for x in tensors(system.terms))
        if size <= DENSE_SIZE and dense:
            each += 3 * blocks * size**2 * initial.phi.element_size()
        return each


class KickedSetups:
    """A `setup` from each kick to the next, at a cost that does not grow with their number."""

    def __init__(self, setup: RunSetup) -> None:
        self.setup, self.kicks = setup, sorted(setup.stepper.system.kicks, key=lambda x: x.time)
        self.times, self.boosts = [kick.time for kick in self.kicks], list[Tensor | None]([None])
        for kick in self.kicks:
            steps = [x for x in (self.boosts[-1], kick.boost) if x is not None]
            self.boosts.append(sum(steps[1:], steps[0]) if steps else None)

    def since(self, time: float) -> RunSetup:
        """Once the kicks up to `time` have stepped A. Those before it are summed into one."""
        if not self.kicks:
            return self.setup
        first, last = bisect.bisect_left(self.times, time), bisect.bisect_right(self.times, time)
        kicks = BoundKick(-math.inf, Operator(), self.boosts[first]), *self.kicks[first:last]
        stepper = self.setup.stepper
        system = replace(stepper.system, kicks=kicks).since(time)
        return replace(self.setup, stepper=replace(stepper, system=system))
