"""The time that each method is expected to take on a problem made of dense matrices.

The model counts torch operations, arithmetic and passes over memory, for the steps that the
problem's frequencies call for. Its constants are fitted to runs on a CPU, and it is good to a
factor of about two, which is enough where methods differ by ten.
"""

import math

from torchpt.methods.exponential.etd import ETD
from torchpt.methods.exponential.interaction_picture import InteractionPicture
from torchpt.methods.magnus.stepper import Magnus
from torchpt.methods.method import InitialProblem, Method
from torchpt.methods.rates import Rates, residual_rate
from torchpt.methods.splitting.stepper import Splitting

# In microseconds:
_OPERATION = 3.0
_MULTIPLY_ADD = 3e-4  # a complex one, in a large product
_PASS = 2e-3  # over one complex number
_BLOCK = 2000.0  # planning, judging and recording one block
_NEGLIGIBLE = 3e4  # a run this short takes the same method in any batch


class Costs:
    """Called with a method, it gives the microseconds of a run."""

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
        self.product = self.entries * (self.size * _MULTIPLY_ADD + _PASS)
        self.mean_field = sum(
            8 * _OPERATION + 3 * self.entries * _PASS
            if term.local
            else 15 * _OPERATION + 2 * self.product + 6 * self.matrices * self.size**2 * _PASS
            for term in system.terms
            if term.nonlinear
        )
        self.declared = self.matrices * sum(term.cost for term in system.terms)
        self.mean_field += self.declared
        self.evaluation = self.mean_field + 3 * self.product

    def __call__(self, method: Method) -> float:
        if isinstance(method, Magnus):
            cost = self._magnus()
            return 0 if cost < _NEGLIGIBLE else cost
        if isinstance(
            method, InteractionPicture
        ):  # far from rest, it takes the steps of ETD for less
            restless = self.residual_rate > self.width / 25
            return 0.75 * self._collocation(method.nodes) if restless else math.inf
        if isinstance(method, ETD):
            return self._collocation(method.nodes)
        if isinstance(method, Splitting):
            stage = 4 * _OPERATION + self.product + 6 * self.matrices * self.size * _PASS
            if method.order == 2:  # nothing varies, and one drift is exact
                return stage * self.saves
            # A strong drive that does not commute with H_0 at all takes shorter steps.
            angle = (
                2.5 if self.diagonal else 2 / (1 + 2 * min(self.strength / (self.width or 1), 1))
            )
            return self._explicit(9, angle, stage + 3 * self.mean_field) + _BLOCK * self.edges / 32
        stage = 30 * _OPERATION + self.evaluation
        return self._explicit(5, 1.2, stage) + _BLOCK * (self.edges + self._steps(1.2) / 2)

    def _steps(self, angle: float) -> float:
        """Those of a method of order 4 that turns the levels that matter by `angle` at 1e-5.

        The highest levels of a wide spectrum are hardly reached.
        """
        moving = 4 * self.residual_rate + self.strength + self.carrier
        omega = (
            min(self.width, math.sqrt(self.width * max(moving, self.width / 100)) * 2)
            + self.carrier
        )
        omega += min(self.strength, self.width)
        return (
            self.duration * omega / angle * 10 ** ((self.digits - 5) / 5) * (1 + self.nonlinear)
            + 2 * self.edges
        )

    def _explicit(self, stages: int, angle: float, stage: float) -> float:
        steps, between = self._steps(angle), 3 * self.product + self.declared
        return 1.5 * stages * steps * stage + stages * max(self.saves - steps, 0) * between

    def _magnus(self) -> float:
        steps = self.duration / self.magnus_step + 2 * self.edges
        product = 0.04 + self.size**3 * _MULTIPLY_ADD + 2 * self.size**2 * _PASS
        return (1.5 * steps + self.saves / 2) * self.matrices * 12 * product

    def _collocation(self, nodes: int) -> float:
        """Its steps follow the drives and the motion of the state, not the levels."""
        omega = 2 * (2 * self.residual_rate + self.carrier) + self.strength
        steps = self.duration * max(
            omega / (nodes - self.digits),
            self.strength / 4,
            0.1 * self.nonlinear * min(self.width, 1),
        )
        steps += self.edges + 2
        work = nodes * (3 * self.product + self.entries * (nodes * _PASS / 2 + 6 * _PASS))
        work += nodes * max(self.mean_field - 15 * _OPERATION, 0)
        iteration = 30 * _OPERATION + work * (1 + self.nonlinear) + 45 * _OPERATION * self.nonlinear
        return steps * ((4 + 1.4 * self.digits) * iteration + _BLOCK)
