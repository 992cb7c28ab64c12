"""The time that each method is expected to take on a problem made of dense matrices.

The model counts torch operations, arithmetic and passes over memory, for the steps that the
problem's frequencies call for. Its constants are fitted to runs on a CPU, and it is good to a
factor of about two, which is enough where methods differ by ten.
"""

import math

from torchpt.methods.problem import InitialProblem
from torchpt.methods.rates import Rates, residual_rate

# In microseconds:
OPERATION = 3.0
MULTIPLY_ADD = 3e-4  # a complex one, in a large product
PASS = 2e-3  # over one complex number
BLOCK = 2000.0  # planning, judging and recording one block


class Costs:
    """The sizes and frequencies of a run, from which each method's `_cost` gives microseconds."""

    def __init__(self, problem: InitialProblem, tolerance: float) -> None:
        system, rates = problem.system, Rates.of(problem)
        members, blocks, self.rank, self.size = problem.state.phi.shape
        self.matrices, self.duration = members * blocks, problem.span[1] - problem.span[0]
        self.width, self.strength, self.carrier = (x.max().item() for x in vars(rates).values())
        self.residual_rate, self.saves = residual_rate(problem), problem.saves
        self.edges = int(problem.activity.edges.isfinite().sum(1).max())
        self.digits, self.nonlinear = -math.log10(tolerance), system.nonlinear
        step = rates.magnus_step(self.duration, tolerance, self.size)
        self.magnus_step = step.nan_to_num(math.inf, math.inf).min().item()
        self.diagonal = all(term.local for term in system.varying)
        self.entries = self.matrices * self.rank * self.size
        self.product = self.entries * (self.size * MULTIPLY_ADD + PASS)
        self.mean_field = sum(
            8 * OPERATION + 3 * self.entries * PASS
            if term.local
            else 15 * OPERATION + 2 * self.product + 6 * self.matrices * self.size**2 * PASS
            for term in system.terms
            if term.nonlinear
        )
        self.declared = self.matrices * sum(term.cost for term in system.terms)
        self.mean_field += self.declared
        self.evaluation = self.mean_field + 3 * self.product

    def steps(self, angle: float) -> float:
        """Those of a method of order 4 that turns the levels that matter by `angle` at 1e-5.

        The highest levels of a wide spectrum are hardly reached.
        """
        moving = 4 * self.residual_rate + self.strength + self.carrier
        omega = min(self.width, math.sqrt(self.width * max(moving, self.width / 100)) * 2)
        omega += self.carrier + min(self.strength, self.width)
        steps = self.duration * omega / angle * 10 ** ((self.digits - 5) / 5)
        return steps * (1 + self.nonlinear) + 2 * self.edges

    def explicit(self, stages: int, angle: float, stage: float) -> float:
        steps, between = self.steps(angle), 3 * self.product + self.declared
        return 1.5 * stages * steps * stage + stages * max(self.saves - steps, 0) * between

    def collocation(self, nodes: int) -> float:
        """Its steps follow the drives and the motion of the state, not the levels."""
        omega = 2 * (2 * self.residual_rate + self.carrier) + self.strength
        least = max(self.strength / 4, 0.1 * self.nonlinear * min(self.width, 1))
        steps = self.duration * max(omega / (nodes - self.digits), least)
        steps += self.edges + 2
        work = nodes * (3 * self.product + self.entries * (nodes * PASS / 2 + 6 * PASS))
        work += nodes * max(self.mean_field - 15 * OPERATION, 0)
        iteration = 30 * OPERATION + work * (1 + self.nonlinear) + 45 * OPERATION * self.nonlinear
        return steps * ((4 + 1.4 * self.digits) * iteration + BLOCK)
