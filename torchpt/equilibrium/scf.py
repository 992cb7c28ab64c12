"""The self-consistent field loop: V -> levels of H_0 + V -> rho -> V[rho], with Anderson mixing.

The potential V is mixed and not the density, so that the terms only ever see the density of a real
state. A *round* is one run of Anderson mixing. It holds matrix-free exchange fixed in its
compressed form (ACE). A round *stalls* if it ends above its target. That member starts the next
from its best point, with stronger damping. Residuals are those of `true_residual`, in hartree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import Batched, map_tensors, member_count, per_member, put, take
from torchpt.equilibrium.eigenstates import is_dense
from torchpt.equilibrium.problem import SPLIT, Equilibrium, ThermalProblem
from torchpt.equilibrium.screening import screened
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.term import BoundTerm
from torchpt.solvers.anderson import anderson

_DAMPING = 0.7  # the share of V[rho] - V in a plain step; below 1, as screening is only estimated
_DEPTH = 10  # of Anderson's history: older iterates come from too far away to help
_ACCURACY = 2e-2  # the eigensolver's tolerance over the damped residual, so that V[rho] is smooth
_TIGHTENING = 1e-2  # of that after a costly H stalls: in a vacuum a GGA amplifies the levels' error
_EMPTY = 1e-3  # the weight of an empty level in the residual, over that of the fullest
_MAX_ROUNDS = 200  # a safeguard, like the next: lagging exchange may take many short rounds
_ROUND_LENGTH = 100
_MAX_STALLS = 8  # by then the damping is below 1e-3


@dataclass(frozen=True)
class Iterate(Batched):
    """One point of the loop: the input mean `field` V, and the filled levels of H_0 + V."""

    field: Operator
    solution: Equilibrium


@dataclass(frozen=True)
class Goal(Batched):
    """The residual to `aim` for, and the one that is `enough` if progress stops, each `(B,)`."""

    aim: Tensor
    enough: Tensor


def guessed_field(problem: ThermalProblem, charge: Tensor) -> Operator:
    """The mean field of `charge` `(B, spins, points)`, from the terms that are local."""
    nothing = problem.no_orbitals(member_count(problem))
    density = Density(problem.space, nothing, nothing[..., :0])
    density.by_spin = charge
    return _field(replace(problem, terms=tuple(x for x in problem.terms if x.local)), density)


def first_iterate(
    problem: ThermalProblem, solution: Equilibrium, field: Operator | None
) -> Iterate:
    """Start from `field`, or else from a damped step towards the mean field of `solution`."""
    if field is None:
        density = problem.density(solution)
        mixed = replace(problem, terms=_split(problem, density)[0])
        field = _field(mixed, density)
        assert field.local is not None
        field = replace(field, local=screened(mixed, density, field.local))
        field = map_tensors(lambda x: _DAMPING * x.nan_to_num(0, 0, 0), field)
    return Iterate(field, replace(solution, residual=torch.full_like(solution.residual, torch.inf)))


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


def converge(
    problem: ThermalProblem,
    current: Iterate,
    rank: int,
    goal: Goal,
    outgrown: RankCheck | None = None,
) -> Iterate:
    """Run rounds at `rank` until each member meets its `goal` or has stalled too often.

    It returns early if `outgrown` finds the rank too small. The caller judges the residuals.
    """
    stalls, before = torch.zeros_like(goal.aim), torch.full_like(goal.aim, torch.inf)
    running = torch.arange(len(stalls), device=stalls.device)
    for rounds in range(_MAX_ROUNDS + 1):
        solution = take(current.solution, running)
        inner, frozen = _freeze(take(problem, running), solution)
        measured = frozen or not _bounded(inner)  # else the last round's bound serves
        residual = true_residual(inner, solution) if measured else solution.residual
        residuals = current.solution.residual.index_copy(0, running, residual)
        current = replace(current, solution=replace(current.solution, residual=residuals))
        unfinished = residual > torch.where(stalls > 0, goal.enough, goal.aim)[running]
        split = problem.splits_level(current.solution)[running]
        unfinished &= stalls[running] < torch.where(split, 3, _MAX_STALLS)  # no damping cures it
        if problem.space.basis.numerics.costly:
            # A round may cost an exchange, so stop at `enough` unless the last halved the residual.
            unfinished &= ~((residual <= goal.enough[running]) & (residual > before[running] / 2))
            before = residuals
            # Damping cannot settle levels that cross, so leave them to `settle_crossings`.
            unfinished &= ~((stalls > 0) & problem.levels_cross(current.solution))[running]
        if rounds == 0:
            unfinished |= solution.residual.isinf() | (solution.occupations.shape[-1] != rank)
        elif outgrown and outgrown(current.solution):
            break
        if rounds == _MAX_ROUNDS or not unfinished.any():
            break
        running, inner = running[unfinished], take(inner, unfinished)
        target = goal.aim[running] / (2 if measured else 1)  # a margin for measuring it anew
        if frozen:  # the exchange is stale, so gain only a factor of 20 before renewing it
            target = target.maximum(residual[unfinished].clamp(max=0.1) / 20)
        del solution
        everyone = len(running) == len(stalls)
        check = outgrown if everyone and not frozen else None
        best = _Round(inner, take(current, running), rank, target, stalls[running], check).run()
        current = put(current, None if everyone else running, best)
        stalls[running] += ~(best.solution.residual <= target)
    return current


@dataclass(frozen=True)
class _Settings(Batched):
    """The constants of a round, each `(B,)` but for `weight`.

    Attributes:
        target: The residual at which it stops.
        damping: The share of V[rho] - V that a plain step takes.
        accuracy: The eigensolver's tolerance, as a share of the least residual so far.
        level_hysteresis: By how much a level must be lower to replace one that the rank holds.
        weight: `(B, 1, points)`, about sqrt(n). Errors of V count where the electrons are, and a
            hundredth as much in a vacuum.
    """

    problem: ThermalProblem
    target: Tensor
    damping: Tensor
    accuracy: Tensor
    level_hysteresis: Tensor
    weight: Tensor


class _Round:
    """One run of Anderson mixing, on the members that have not yet converged or stalled."""

    def __init__(
        self,
        problem: ThermalProblem,
        start: Iterate,
        rank: int,
        target: Tensor,
        stalls: Tensor,
        outgrown: RankCheck | None,
    ) -> None:
        solution, self.outgrown = start.solution, outgrown
        charge = problem.density(solution).total[:, None]
        weight = (charge / charge.amax(-1, keepdim=True) + 1e-4).sqrt()
        # If the rank splits a degenerate level, the filled half repels itself above the empty half,
        # and the two would swap for ever. After a stall, the filled half is therefore favoured.
        swapping = (stalls > 0) & problem.splits_level(solution)
        level_hysteresis = torch.where(swapping, SPLIT / problem.reservoir.beta, 0)
        damping = _DAMPING * 0.4**stalls
        accuracy = _ACCURACY * damping * problem.eigensolver_slack
        if problem.space.basis.numerics.costly:
            accuracy = torch.where(stalls > 0, _TIGHTENING * accuracy, accuracy)
        self.settings = _Settings(problem, target, damping, accuracy, level_hysteresis, weight)
        self.rank, self.best, self.vectors = rank, start, solution.levels.vectors
        self.idle = torch.zeros_like(target)
        self.searching: Tensor | None = None
        self.first = True

    def run(self) -> Iterate:
        """Each member's iterate of least residual."""
        guess = _pack(self.best.field, self.settings.weight)
        anderson(self._correction, guess, tolerance=0, max_iterations=_ROUND_LENGTH, depth=_DEPTH)
        return self.best

    def _correction(self, x: Tensor) -> Tensor:
        """The damped, screened V[rho] - V at the packed fields `x`, or zero to stop a member."""
        members, still = self.searching, torch.zeros_like(x)
        if members is not None and len(members) == 0:
            return still
        settings, best, vectors = take((self.settings, self.best, self.vectors), members)
        problem, least = settings.problem, best.solution.residual
        given = take(x, members)
        field = _unpack(given, settings.weight, best.field)
        accuracy = least.maximum(settings.target).clamp(max=0.3) * settings.accuracy
        numerics = problem.space.basis.numerics
        operator, hysteresis = problem.linear + field, settings.level_hysteresis
        # 30 sweeps at most, since the next iteration goes on from these vectors.
        solution = problem.solve(
            operator, vectors, self.rank, accuracy, 30, hysteresis, numerics.outlier_factor
        )
        density = problem.density(solution)
        output = _field(problem, density)
        step = map_tensors(torch.sub, output, field)
        assert step.local is not None
        if _bounded(problem):
            residual = _residual_bound(density, solution, step.local)
        else:
            fixed = replace(problem, linear=problem.linear + output, terms=())
            residual = true_residual(fixed, solution)
        step = replace(step, local=screened(problem, density, step.local))

        trial = Iterate(field, replace(solution, residual=residual))
        better = (residual < least) | self.first
        if not better.all():
            trial = map_tensors(lambda a, b: torch.where(per_member(better, a), a, b), trial, best)
        idle = torch.where((residual < 0.9 * least) | self.first, 0, take(self.idle, members) + 1)
        going = (residual > settings.target) & (idle < numerics.patience) & residual.isfinite()
        packed = _pack(step, settings.weight) * settings.damping[:, None]
        self.best, self.vectors, self.idle, packed = put(
            (self.best, self.vectors, self.idle, still),
            members,
            (trial, solution.levels.vectors, idle, torch.where(going[:, None], packed, 0)),
        )
        self.first = False
        if self.outgrown and self.outgrown(self.best.solution):
            return still
        if not going.all():
            self.searching = going.nonzero()[:, 0] if members is None else members[going]
        return packed


def _pack(field: Operator, weight: Tensor) -> Tensor:
    """The weighted potential and the matrix of a mean field, as one real row per member."""
    assert field.local is not None
    pieces = [field.local * weight]
    pieces += [] if field.matrix is None else [torch.view_as_real(field.matrix.resolve_conj())]
    return torch.cat([piece.flatten(1) for piece in pieces], 1)


def _unpack(x: Tensor, weight: Tensor, like: Operator) -> Operator:
    assert like.local is not None
    split, matrix = like.local[0].numel(), like.matrix
    if matrix is not None:
        matrix = torch.complex(*x[:, split:].unflatten(1, (*matrix.shape[1:], 2)).unbind(-1))
    local = x[:, :split].unflatten(1, like.local.shape[1:]) / weight
    return replace(like, local=local, matrix=matrix)


def _split(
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


def _freeze(problem: ThermalProblem, solution: Equilibrium) -> tuple[ThermalProblem, bool]:
    """Move compressed exchange at `solution` into the linear H, and tell whether there is any."""
    if all(term.local for term in problem.terms):
        return problem, False
    density = problem.density(solution, spare=True)  # so that the spare levels feel them too
    mixed, held = _split(problem, density)
    context = problem.context(density)
    fixed = sum_operators((term.compress(context) for term in held), context)
    if held and problem.space.basis.numerics.costly:
        # Errors of the levels persist in the frozen exchange, which costs far more than they do.
        problem = replace(problem, eigensolver_slack=0.03)
    return replace(problem, linear=problem.linear + fixed, terms=mixed), bool(held)


def _field(problem: ThermalProblem, density: Density) -> Operator:
    """The mean field as a diagonal and a matrix, with one entry per member."""
    points = math.prod(problem.space.basis.point_shape)
    field = problem.space.potential(density.phi.real.new_zeros(1, 1, points))
    field += sum_operators(problem.terms, problem.context(density))
    if field.actions:
        field = Operator(field.local, matrix=replace(field, local=None).dense(density.phi))
    if field.matrix is not None:
        field = replace(field, matrix=field.matrix.to(density.phi.dtype))
    return map_tensors(lambda x: x.expand(len(density.phi), *x.shape[1:]), field)


def _bounded(problem: ThermalProblem) -> bool:
    """Whether `_residual_bound` holds, and spares a product by H that counts."""
    return problem.space.basis.numerics.costly and all(term.local for term in problem.terms)


def _residual_bound(density: Density, solution: Equilibrium, change: Tensor) -> Tensor:
    """A bound on `true_residual` that needs no transform, if H has changed by a potential."""
    space, filling = density.space, solution.occupations
    levels = solution.levels.residuals[..., : filling.shape[-1]] * _counted(space, filling)
    own, moved = space.per_cell(squared_norm(levels, 1)), (density.by_spin * change**2).sum((1, 2))
    return (own.sqrt() + moved.sqrt()) / space.per_cell(squared_norm(filling, 1)).sqrt()


def _counted(space: Space, filling: Tensor) -> Tensor:
    """Each level's weight in the residual. Empty ones count a little, to be levels of H too."""
    return filling.clamp(min=_EMPTY * space.max(filling)[:, None, None])


def true_residual(problem: ThermalProblem, solution: Equilibrium) -> Tensor:
    """||(H - e) Phi sigma|| / ||sigma||, which bounds how fast rho moves."""
    density, filling = problem.density(solution), solution.occupations
    energies = solution.levels.energies[..., : filling.shape[-1], None]
    misfit = squared_norm(problem.operator(density)(density.phi) - energies * density.phi, 1)
    space = problem.space
    return space.sum(misfit * _counted(space, filling) ** 2).sqrt() / space.norm(filling)
