"""The method that `Auto` takes for a tight-binding model with no mean field."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory, ranks
from torchpt.core.batch import collapse
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.sensitivity import half_width
from torchpt.methods.bloch.equation import Equation
from torchpt.methods.bloch.forms import BlochVector, Matrices
from torchpt.methods.bloch.passage import BlochPassage
from torchpt.methods.block import Steps
from torchpt.methods.dissipative.passage import Setting
from torchpt.methods.dissipative.radius import highest_frequency
from torchpt.methods.dissipative.whole import GRAPH, advance_with_graph, most_steps_with_graph
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.explicit.scheme import ORDER, STAGES
from torchpt.methods.method import Method
from torchpt.methods.passage import Orders
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import StepResult, StepState, state_bytes
from torchpt.solvers import small

_HELD = 8  # copies of rho in a run: the first, the last saved, both ends of a step, and outputs
_FEW = 32  # bands, up to which the whole rho is quicker than the occupied orbitals
_STRIP = 40  # copies of a strip of the mesh in a step: its stages, and its share of the tables


@dataclass(frozen=True)
class BlochStepper(EmbeddedStepper):
    """Steps rho as Phi = I and sigma = rho."""

    equation: Equation

    keeps_orthonormal = True

    def judged_bytes(self, state: Factors) -> int:
        return state_bytes(state) // 16

    def most_steps(self, state: Factors) -> int:
        return (
            most_steps_with_graph(state) if self.graph else max((1 << 24) // state_bytes(state), 32)
        )

    def most_saves(self, state: Factors) -> int:
        """A block ends on a save time and cuts a step for that, so it should pass several."""
        size = state_bytes(state)
        return min(max((32 << 20) // size, min((1 << 30) // size, 8), 2), 1024)

    def workspace(self, state: Factors, steps: int) -> int:
        size = state_bytes(state) // 2
        if self.graph and torch.is_grad_enabled():
            return GRAPH * steps * size
        return 3 * size + min(_STRIP * size, 2 * working_bytes(state.phi.device))

    def enter(self, state: Factors) -> StepState:
        return StepState(_whole(state))

    @torch.no_grad()
    def passage(self, states: list[Factors], orders: Orders) -> BlochPassage:
        # Phi is the identity. A k-point that counts for nothing is left empty, and so has no error.
        rho = self.system.space.counted(states[0].sigma)
        form = (BlochVector if rho.shape[-1] == 2 else Matrices)(self.system, len(rho))
        setting = Setting(self.system, 1, orders, self.radius, self.radius.new_ones(1))
        return BlochPassage(setting, self.equation, form, rho)

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        return advance_with_graph(self.system, block, point)


def _whole(state: Factors) -> Factors:
    if ranks.has_shared_identity(state.phi):
        return state
    rho = small.product(small.product(state.phi.mT, state.sigma), state.phi.conj())
    return Factors(**ranks.as_whole(rho))


@dataclass(frozen=True, repr=False)
class Bloch(Method):
    """The scheme of order 8 by Dormand and Prince on the semiconductor Bloch equations."""

    _reducible = False
    _dissipative = True

    @staticmethod
    def _suits(problem: InitialProblem) -> bool:
        """Whether it serves, and beats steps of the occupied orbitals alone."""
        system = problem.system
        worth = system.relaxation is not None or system.space.size <= _FEW
        return worth and _equation(problem) is not None

    def _embed(self, state: Factors) -> Factors:
        count, blocks, _, size = state.phi.shape
        need = _HELD * count * blocks * size**2 * state.phi.element_size()
        remedy = "Use fewer k-points, or fewer members at once."
        memory.require(need, state.phi.device, "The whole rho of this model", remedy)
        return _whole(state)

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        return problem.phase_rounding(_radius(problem)) / 10

    def _stepper(self, problem: InitialProblem) -> BlochStepper:
        system, equation, radius = problem.system, _equation(problem), _radius(problem)
        assert equation is not None
        drives = problem.sorted_terms.drives.items()
        widths = {i: 2 * half_width(system, x, problem.state.phi) for i, x in drives}
        parts = radius, 0 * radius, widths, problem.has_graph, equation
        return BlochStepper(system, ORDER, STAGES, *parts)


def _equation(problem: InitialProblem) -> Equation | None:
    if "equation" not in problem.shared:
        problem.shared["equation"] = collapse(Equation.of(problem.system))
    return problem.shared["equation"]


def _radius(problem: InitialProblem) -> Tensor:
    if "radius" not in problem.shared:
        problem.shared["radius"] = highest_frequency(problem)
    return problem.shared["radius"]
