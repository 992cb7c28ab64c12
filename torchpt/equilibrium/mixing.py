"""One round of Anderson mixing of the mean field V, and the map V -> V[rho] that it iterates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.batch import Batched, map_tensors, per_member, put, take
from torchpt.equilibrium.problem import SPLIT, Equilibrium, ThermalProblem
from torchpt.equilibrium.residual import is_bounded, residual_bound, true_residual
from torchpt.equilibrium.screening import screened
from torchpt.hamiltonian.bound import sum_operators
from torchpt.solvers.anderson import anderson

DAMPING = 0.7  # the share of V[rho] - V in a plain step; below 1, as screening is only estimated
_DEPTH = 10  # of Anderson's history: older iterates come from too far away to help
_ACCURACY = 2e-2  # the eigensolver's tolerance over the damped residual, so that V[rho] is smooth
_TIGHTENING = 1e-2  # of that after a costly H stalls: in a vacuum a GGA amplifies the levels' error
_ROUND_LENGTH = 100
_SETTLED = 1e-6  # below this residual a step uphill is put down to the errors of the levels
_MOVED = 0.01  # a step that changes the absolute moment by a smaller share cannot lose it

T = TypeVar("T")


@dataclass(frozen=True)
class Iterate(Batched):
    """One point of the loop: the input mean `field` V, and the filled levels of H_0 + V."""

    field: Operator
    solution: Equilibrium


@dataclass
class RankCheck:
    """Stops the mixing if the rank is `too_small`, judged once all residuals reach `threshold`."""

    too_small: Callable[[Equilibrium], bool]
    threshold: float
    answer: bool | None = None

    def __call__(self, solution: Equilibrium) -> bool:
        if self.answer is None and (solution.residual <= self.threshold).all():
            self.answer = self.too_small(solution)
        return bool(self.answer)


class Response(NamedTuple):
    """The filled levels of H_0 + V, their density, and the `mismatch` V[rho] - V.

    `step` is that mismatch once the electrons have screened it.
    """

    solution: Equilibrium
    density: Density
    mismatch: Operator
    step: Operator


@dataclass(frozen=True)
class Round(Batched):
    """The constants of a round, whose tensors are `(B,)`.

    Attributes:
        target: The residual at which it stops.
        damping: The share of V[rho] - V that a plain step takes.
        accuracy: The eigensolver's tolerance, as a share of the least residual so far.
        level_hysteresis: By how much a level must be lower to replace one that the rank holds.
    """

    problem: ThermalProblem
    rank: int
    target: Tensor
    damping: Tensor
    accuracy: Tensor
    level_hysteresis: Tensor

    @classmethod
    def of(
        cls, problem: ThermalProblem, start: Equilibrium, rank: int, target: Tensor, stalls: Tensor
    ) -> "Round":
        """For members that have had so many `stalls`, each of which makes it more careful."""
        numerics = problem.space.basis.numerics
        # If the rank splits a degenerate level, the filled half repels itself above the empty half,
        # and the two would swap for ever. After a stall, the filled half is therefore favoured.
        swapping = (stalls > 0) & problem.splits_level(start)
        level_hysteresis = torch.where(swapping, SPLIT / problem.reservoir.beta, 0)
        damping = DAMPING * 0.4**stalls
        if problem.space.spins == 1:  # Nothing screens a moment, so a longer step may reverse it.
            damping = damping.where(stalls > 0, numerics.damping)
        accuracy = _ACCURACY * damping * problem.eigensolver_slack
        if numerics.costly:
            accuracy = torch.where(stalls > 0, _TIGHTENING * accuracy, accuracy)
        return cls(problem, rank, target, damping, accuracy, level_hysteresis)

    def respond(self, field: Operator, last: Equilibrium, least: Tensor) -> Response:
        """Solve in `field`, from the `last` levels, as accurately as the `least` residual needs."""
        problem = self.problem
        accuracy = least.maximum(self.target).clamp(max=0.3) * self.accuracy
        operator, vectors = problem.linear + field, last.levels.vectors
        # 30 sweeps at most, since the next iteration goes on from these vectors.
        solution = problem.solve(
            operator, vectors, self.rank, accuracy, 30, self.level_hysteresis, last.occupations
        )
        density = problem.density(solution)
        output = mean_field(problem, density)
        mismatch = map_tensors(torch.sub, output, field)
        assert mismatch.local is not None
        if is_bounded(problem):
            residual = residual_bound(density, solution, mismatch.local)
        else:
            fixed = replace(problem, linear=problem.linear + output, terms=())
            residual = true_residual(fixed, solution)
        step = replace(mismatch, local=screened(problem, density, mismatch.local))
        return Response(replace(solution, residual=residual), density, mismatch, step)


@dataclass(frozen=True)
class _Visit(Batched):
    """A `field` V, with the electrons and V[rho] - V in it, each `(B, spins, points)`."""

    field: Operator
    charge: Tensor
    mismatch: Tensor

    def climbs_to(self, other: "_Visit") -> Tensor:
        """Whether the moments change on the way to `other`, which is uphill in free energy.

        V[rho] - V is its gradient, so the slopes at both ends give the change.
        """
        moved = other.charge - self.charge
        first, second = ((x.mismatch * moved).sum((1, 2)) for x in (self, other))
        before, after = (x.charge.diff(dim=1).abs().sum((1, 2)) for x in (self, other))
        return (first > 0) & (first + second > 0) & ((after - before).abs() > _MOVED * before)


class AndersonMixing:
    """One run of Anderson mixing, on the members that have not yet converged or stalled.

    A member that is `watched` `(B,)` also stops, as `climbed`, if a step heads uphill in free
    energy. That is how a magnet loses its moments to the saddle point that has none.
    """

    def __init__(
        self, settings: Round, start: Iterate, watched: Tensor, outgrown: RankCheck | None
    ) -> None:
        charge = settings.problem.density(start.solution).total[:, None]
        # Errors of V count where the electrons are, and a hundredth as much in a vacuum.
        self.weight = (charge / charge.amax(-1, keepdim=True) + 1e-4).sqrt()
        self.settings, self.outgrown, self.space = settings, outgrown, settings.problem.space
        self.best, self.latest = start, start.solution
        self.idle = torch.zeros_like(settings.target)
        self.searching: Tensor | None = None
        self.first = True
        self.watched, self.climbed = watched, torch.zeros_like(watched)
        self.last: _Visit | None = None

    def run(self) -> Iterate:
        """Each member's iterate of least residual, with the field before the step if it climbed."""
        guess = _pack(self.space, self.best.field, self.weight)
        anderson(self._correction, guess, tolerance=0, max_iterations=_ROUND_LENGTH, depth=_DEPTH)
        if self.last is None:
            return self.best
        return replace(self.best, field=choose(self.climbed, self.last.field, self.best.field))

    def _correction(self, x: Tensor) -> Tensor:
        """The damped, screened V[rho] - V at the packed fields `x`, or zero to stop a member."""
        members, still = self.searching, torch.zeros_like(x)
        if members is not None and len(members) == 0:
            return still
        settings, best, latest, weight = take(
            (self.settings, self.best, self.latest, self.weight), members
        )
        x = self.space.across.broadcast(x)  # or the mixing would amplify their rounding
        field = _unpack(self.space, take(x, members), weight, best.field)
        least = best.solution.residual
        solution, density, mismatch, step = settings.respond(field, latest, least)
        residual, patience = solution.residual, settings.problem.space.basis.numerics.patience

        trial = choose((residual < least) | self.first, Iterate(field, solution), best)
        idle = torch.where((residual < 0.9 * least) | self.first, 0, take(self.idle, members) + 1)
        going = (residual > settings.target) & (idle < patience) & residual.isfinite()
        if self.watched.any():
            visit = _Visit(field, density.by_spin, settings.problem.on_points(mismatch))
            going &= ~self._climbs(visit, residual > settings.target.clamp(min=_SETTLED))
        packed = _pack(self.space, step, weight) * settings.damping[:, None]
        self.best, self.latest, self.idle, packed = put(
            (self.best, self.latest, self.idle, still),
            members,
            (trial, solution, idle, torch.where(going[:, None], packed, 0)),
        )
        self.first = False
        if self.outgrown and self.outgrown(self.best.solution):
            return still
        if not going.all():
            self.searching = going.nonzero()[:, 0] if members is None else members[going]
        return packed

    def _climbs(self, visit: _Visit, unsettled: Tensor) -> Tensor:
        """Note the `visit` of the searching members, and tell which of them have climbed to it."""
        if self.last is None:
            self.last = visit
            return torch.zeros_like(unsettled)
        last, watched = take((self.last, self.watched), self.searching)
        climbed = watched & unsettled & last.climbs_to(visit)
        self.last, self.climbed = put(
            (self.last, self.climbed), self.searching, (choose(climbed, last, visit), climbed)
        )
        return climbed


def choose(first: Tensor, one: T, other: T) -> T:
    """`one` for the members that are `first` `(B,)`, and `other` for the rest."""
    if first.all():
        return one
    return map_tensors(lambda a, b: torch.where(per_member(first, a), a, b), one, other)


def mean_field(problem: ThermalProblem, density: Density) -> Operator:
    """The mean field as a diagonal and a matrix, with one entry per member."""
    points = math.prod(problem.space.basis.point_shape)
    field = problem.space.potential(density.phi.real.new_zeros(1, 1, points))
    field += sum_operators(problem.terms, problem.context(density))
    if field.actions:
        field = Operator(field.local, matrix=replace(field, local=None).dense(density.phi))
    if field.matrix is not None:
        field = replace(field, matrix=field.matrix.to(density.phi.dtype))
    return map_tensors(lambda x: x.expand(len(density.phi), *x.shape[1:]), field)


def _pack(space: Space, field: Operator, weight: Tensor) -> Tensor:
    """The weighted potential and the matrix of a mean field, as one real row per member.

    A matrix may differ between k-points, and then the row has those of all processes.
    """
    if space.share and field.matrix is not None:
        field = map_tensors(lambda x: space.join(x) if x.shape[1] > space.spins else x, field)
    assert field.local is not None
    pieces = [field.local * weight]
    pieces += [] if field.matrix is None else [torch.view_as_real(field.matrix.resolve_conj())]
    return torch.cat([piece.flatten(1) for piece in pieces], 1)


def _unpack(space: Space, x: Tensor, weight: Tensor, like: Operator) -> Operator:
    def shape(part: Tensor) -> tuple[int, ...]:
        joined = like.matrix is not None and part.shape[1] > space.spins
        return space.joined.stored if joined else part.shape[1], *part.shape[2:]

    def kept(part: Tensor, pattern: Tensor) -> Tensor:
        return space.share.keep(part) if space.share and pattern.shape[1] > space.spins else part

    assert like.local is not None
    split = math.prod(shape(like.local))
    local = x[:, :split].unflatten(1, shape(like.local)) / weight
    if like.matrix is None:
        return replace(like, local=local)
    matrix = torch.complex(*x[:, split:].unflatten(1, (*shape(like.matrix), 2)).unbind(-1))
    return replace(like, local=kept(local, like.local), matrix=kept(matrix, like.matrix))
