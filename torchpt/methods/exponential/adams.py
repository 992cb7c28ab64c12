"""Exponential Adams steps: one evaluation of H each, at any order."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import add_weighted
from torchpt.core.state import Factors
from torchpt.methods.exponential.lawson import Lawson, lawson
from torchpt.methods.method import Method, check_order
from torchpt.methods.problem import InitialProblem
from torchpt.methods.sequential import Step
from torchpt.methods.stepper import Stepper, StepReport, StepState
from torchpt.methods.tableaus import CLASSICAL, dormand_prince

_MOST_GROWTH = 2.0  # a step this much longer than the last starts afresh


@functools.lru_cache(maxsize=256)
def _quadrature(nodes: tuple[float, ...]) -> list[float]:
    """The weights that integrate over [0, 1] the polynomial through `nodes`."""
    powers = np.arange(len(nodes))
    return np.linalg.solve(np.array(nodes) ** powers[:, None], 1 / (powers + 1)).tolist()


@dataclass(frozen=True)
class _Adams(Lawson):
    """Predict, evaluate and correct in the interaction picture.

    The carry holds the last `order - 2` step sizes, which all members share, and the slopes at
    their ends, each propagated by H_0 to the present. Both run from newest to oldest, with zeros
    until Runge-Kutta steps have gathered them.
    """

    def resume(self, state: Factors) -> StepState:
        slopes = tuple(torch.zeros_like(state.phi) for _ in range(self.order - 1))
        sizes = self.h.new_zeros(len(state.phi), self.order - 2)
        return StepState(state, {"sizes": sizes, "slopes": slopes})

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        state, sizes, slopes = point.state, point.carry["sizes"], list(point.carry["slopes"])
        h, *past = torch.cat([self.h, sizes[0]]).tolist()
        if h > _MOST_GROWTH * past[0]:
            past, sizes = [0.0] * len(past), torch.zeros_like(sizes)
        factor = (-1j / self.system.epsilon[:, None, None, None]).to(state.phi.dtype)
        end, report = self.at(t, 1), None

        def moved(weights: Sequence[float]) -> Tensor:
            return self.turns[1](add_weighted(state.phi, (h * w for w in weights), slopes))

        if all(past):
            nodes = tuple((-np.cumsum([0, *past]) / h).round(13).tolist())
            newest = factor * self.slope(end, moved(_quadrature(nodes)), state.sigma)
            last, *weights = _quadrature((1.0, *nodes))
            phi = moved(weights).add(newest, alpha=h * last)
        else:
            first, finishing = self.slope(self.at(t, 0), state.phi, state.sigma), all(past[:-1])
            phi = self.runge_kutta(t, state, first)
            newest = slopes[0] = factor * first  # the next such step computes its own
            if finishing:
                newest = factor * self.slope(end, phi, state.sigma)
            none = torch.zeros(len(phi), dtype=torch.int64, device=phi.device)
            cost = none + len(self.scheme.nodes) + finishing
            report = StepReport(none == 0, none, none.double(), cost)
        sizes = torch.cat([self.h.expand(len(sizes), 1), sizes[:, :-1]], 1)
        carry = {"sizes": sizes, "slopes": (newest, *map(self.turns[1], slopes[:-1]))}
        return StepState(Factors(phi, state.sigma), carry), report


@dataclass(frozen=True, repr=False)
class Adams(Method):
    """The Adams-Bashforth-Moulton method of `order` 4 or 6, about the static Hamiltonian.

    Like `Exponential`, but with shorter steps that each evaluate H once. It takes fixed steps only.
    """

    order: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, (4, 6))
        if self.tolerance is not None:
            raise ValueError(
                "Adams takes fixed steps only, because changes of step spoil the estimate of its "
                "error. Give a step, or use tp.Exponential(tolerance=...)."
            )

    def _stepper(self, problem: InitialProblem) -> Stepper:
        # A few steps of one order less do not lower the order of a run.
        starter = CLASSICAL if self.order == 4 else dormand_prince(5)
        return lawson(_Adams, problem, self.order, starter, stages=1)
