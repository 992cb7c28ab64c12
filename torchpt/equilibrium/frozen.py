"""Matrix-free exchange, which a round of mixing holds fixed in its compressed form (ACE).

Renewing it between rounds is a plain iteration. That slows down without limit near a magnetic
transition, so once it is slow the exchange is extrapolated, with the momentum of `descent`.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Action, Operator
from torchpt.core.batch import Batched, per_member
from torchpt.equilibrium.descent import momentum
from torchpt.equilibrium.eigenstates import is_dense
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.term import BoundTerm

_SLOW = 0.7  # the share of the residual that a round must leave, for momentum to start


def split_terms(
    problem: ThermalProblem, density: Density
) -> tuple[tuple[BoundTerm, ...], tuple[BoundTerm, ...]]:
    """The terms whose fields are mixed, and the matrix-free ones, which a round holds fixed."""
    if not problem.space.basis.numerics.costly and is_dense(problem.linear, problem.space.size):
        return problem.terms, ()
    one = Density(density.space, density.phi[:, :, :1], density.sigma[:, :, :1, :1])
    free = [
        term.compressible or (not term.local and bool(term.operator(problem.context(one)).actions))
        for term in problem.terms
    ]
    pairs = list(zip(problem.terms, free, strict=True))
    return tuple(p for p, held in pairs if not held), tuple(p for p, held in pairs if held)


def freeze(
    problem: ThermalProblem, solution: Equilibrium
) -> tuple[ThermalProblem, Operator | None]:
    """Move compressed exchange at `solution` into the linear H, and return it if there is any."""
    if all(term.local for term in problem.terms):
        return problem, None
    density = problem.density(solution, spare=True)  # so that the spare levels feel them too
    mixed, held = split_terms(problem, density)
    if not held:
        return problem, None
    context = problem.context(density)
    fixed = sum_operators((term.compress(context) for term in held), context)
    if problem.space.basis.numerics.costly:
        # Errors of the levels persist in the frozen exchange, which costs far more than they do.
        problem = replace(problem, eigensolver_slack=0.03)
    return replace(problem, linear=problem.linear + fixed, terms=mixed), fixed


@dataclass(frozen=True)
class Trend(Batched):
    """How the frozen `exchange` has moved from round to round, as told by the electrons.

    Attributes:
        charge: The electrons `(B, spins, points)` for which it was made.
        residual: That of their state.
        lead: By how much the round that followed extrapolated `charge`.
        steps: For how many rounds on end it has been extrapolated.
    """

    exchange: Operator
    charge: Tensor
    residual: Tensor
    lead: Tensor
    steps: Tensor


def extrapolate(
    problem: ThermalProblem, exchange: Operator, solution: Equilibrium, last: Trend | None
) -> tuple[ThermalProblem, Trend]:
    """Move on the `exchange` that `problem` holds, away from that of the `last` round."""
    charge, residual = problem.density(solution).by_spin, solution.residual
    if last is None:
        return problem, Trend(exchange, charge, residual, 0 * charge, torch.zeros_like(residual))
    move = charge - last.charge
    downhill = ((move - last.lead) * move).sum((1, 2)) > 0
    slow = (last.steps > 0) | (residual > _SLOW * last.residual)
    steps = torch.where(downhill & slow, last.steps + 1, 0)
    share = momentum(steps)
    if steps.any():
        ahead = Operator(actions=(_Change(exchange, last.exchange, share),))
        problem = replace(problem, linear=problem.linear + ahead)
    return problem, Trend(exchange, charge, residual, per_member(share, move) * move, steps)


@dataclass(frozen=True)
class _Change(Action):
    """`share` `(B,)` of the operator `new` less `old`."""

    new: Operator
    old: Operator
    share: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        return per_member(self.share, orbitals) * (self.new(orbitals) - self.old(orbitals))
