"""Self-consistency, by Anderson mixing of the mean field.

The field is mixed and not the density, so that the terms only ever see the density of a real
state. Work goes in rounds. A round holds matrix-free exchange fixed in its compressed form, and a
member whose round stalls starts the next from its best point with stronger damping.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.algebra import squared_norm
from torchpt.batch import Batched, map_tensors, per_member, put, take
from torchpt.equilibrium.ensemble import Ensemble, Solution
from torchpt.equilibrium.levels import is_dense
from torchpt.hamiltonian.density import Density
from torchpt.hamiltonian.operator import Operator
from torchpt.hamiltonian.system import total
from torchpt.hamiltonian.term import Part
from torchpt.solvers.anderson import anderson

_MAX_ROUNDS = 200
_MAX_STALLS = 8
_ROUND_LENGTH = 100
_PATIENCE = 12  # iterations without a new best residual


@dataclass(frozen=True)
class Iterate(Batched):
    """A `solution`, and the mixed part `field` of the mean field that gave it."""

    field: Operator
    solution: Solution


def first_iterate(ensemble: Ensemble, solution: Solution) -> Iterate:
    """Start from half of the mean field of `solution`."""
    density = ensemble.density(solution)
    mixed = replace(ensemble, parts=_split(ensemble, density)[0])
    return Iterate(map_tensors(lambda x: x / 2, _field(mixed, density)), solution)


def converge(ensemble: Ensemble, current: Iterate, rank: int, tolerance: Tensor) -> Iterate:
    """Iterate until each member's residual is within `tolerance` `(B,)`, or it gives up."""
    damping = torch.full_like(tolerance, 0.7)
    stalls = torch.zeros_like(tolerance)
    running = torch.arange(len(tolerance), device=tolerance.device)
    for done in range(_MAX_ROUNDS + 1):
        part = take(current, running)
        inner, frozen = _freeze(take(ensemble, running), part.solution)
        density = inner.density(part.solution)
        residual = _residual(inner.operator(density), density, part.solution)
        residuals = current.solution.residual.index_copy(0, running, residual)
        current = replace(current, solution=replace(current.solution, residual=residuals))
        ready = part.solution.occupations.shape[-1] == rank
        unfinished = ((residual > tolerance[running]) | (not ready)) & (
            stalls[running] < _MAX_STALLS
        )
        if done == _MAX_ROUNDS or not unfinished.any():
            break
        running, residual = running[unfinished], residual[unfinished]
        inner = take(inner, unfinished)
        target = tolerance[running] / 2
        if frozen:
            target = target.maximum(residual.clamp(max=0.1) / 20)
        del part, density
        search = _Round(inner, take(current, running), rank, target, damping[running])
        current = put(current, None if len(running) == len(tolerance) else running, search.run())
        stalled = ~(search.best.solution.residual <= target)
        damping[running] *= torch.where(stalled, 0.3, 1.0)
        stalls[running] += stalled
        del search
    return current


class _Round:
    """One run of Anderson mixing. It works only on the members that are still searching."""

    def __init__(
        self, ensemble: Ensemble, start: Iterate, rank: int, target: Tensor, damping: Tensor
    ) -> None:
        self.ensemble, self.rank, self.target, self.damping = ensemble, rank, target, damping
        self.best = start
        self.vectors = start.solution.levels.vectors
        self.idle = torch.zeros_like(target)
        self.searching: Tensor | None = None
        self.first = True
        # Errors in the potential matter where the electrons are.
        charge = ensemble.density(start.solution).total[:, None]
        self.weight = (charge / charge.amax(-1, keepdim=True) + 1e-4).sqrt()

    def run(self) -> Iterate:
        """The best point that it finds for each member."""
        depth = 30 if self.best.field.matrix is None else 12
        guess = self._pack(self.best.field, self.weight)
        anderson(self._correction, guess, tolerance=0, max_iterations=_ROUND_LENGTH, depth=depth)
        return self.best

    def _correction(self, x: Tensor) -> Tensor:
        members = self.searching
        if members is not None and len(members) == 0:
            return torch.zeros_like(x)
        ensemble, best, vectors, weight, target, damping, idle, given = take(
            (
                self.ensemble,
                self.best,
                self.vectors,
                self.weight,
                self.target,
                self.damping,
                self.idle,
                x,
            ),
            members,
        )
        field, least = self._unpack(given, weight), best.solution.residual
        accuracy = least.maximum(target).clamp(max=0.3) * damping / 30
        operator = ensemble.linear + field
        solution = ensemble.solve(operator, vectors, self.rank, accuracy, max_iterations=30)
        density = ensemble.density(solution)
        output = _field(ensemble, density)
        residual = _residual(ensemble.linear + output, density, solution)
        trial = Iterate(field, replace(solution, residual=residual))

        better = (residual < least) | self.first
        if not better.all():
            trial = map_tensors(lambda a, b: torch.where(per_member(better, a), a, b), trial, best)
        idle = torch.where(better, 0, idle + 1)
        going = (residual > target) & (idle < _PATIENCE) & residual.isfinite()
        step = (self._pack(output, weight) - given) * damping[:, None]
        self.best, self.vectors, self.idle, step = put(
            (self.best, self.vectors, self.idle, torch.zeros_like(x)),
            members,
            (trial, solution.levels.vectors, idle, torch.where(going[:, None], step, 0)),
        )
        self.first = False
        if not going.all():
            self.searching = going.nonzero()[:, 0] if members is None else members[going]
        return step

    @staticmethod
    def _pack(field: Operator, weight: Tensor) -> Tensor:
        assert field.local is not None
        pieces = [field.local * weight]
        pieces += [] if field.matrix is None else [torch.view_as_real(field.matrix.resolve_conj())]
        return torch.cat([piece.flatten(1) for piece in pieces], 1)

    def _unpack(self, x: Tensor, weight: Tensor) -> Operator:
        local, matrix = self.best.field.local, self.best.field.matrix
        assert local is not None
        split = local[0].numel()
        if matrix is not None:
            matrix = torch.complex(*x[:, split:].unflatten(1, (*matrix.shape[1:], 2)).unbind(-1))
        return Operator(x[:, :split].unflatten(1, local.shape[1:]) / weight, matrix=matrix)


def _split(ensemble: Ensemble, density: Density) -> tuple[tuple[Part, ...], tuple[Part, ...]]:
    """The parts whose fields are mixed, and the matrix-free ones, which a round holds fixed."""
    if is_dense(ensemble.linear, ensemble.space.size):
        return ensemble.parts, ()
    one = Density(density.space, density.phi[:, :, :1], density.sigma[:, :, :1, :1])
    free = [
        part.compressible or (not part.local and bool(part.operator(ensemble.time, one).actions))
        for part in ensemble.parts
    ]
    pairs = list(zip(ensemble.parts, free, strict=True))
    return tuple(p for p, held in pairs if not held), tuple(p for p, held in pairs if held)


def _freeze(ensemble: Ensemble, solution: Solution) -> tuple[Ensemble, bool]:
    """Fix the matrix-free mean fields at `solution`, and tell whether there are any."""
    density = ensemble.density(solution, spare=True)  # so that the spare levels feel them too
    mixed, held = _split(ensemble, density)
    fixed = total((part.compress(ensemble.time, density) for part in held), ensemble.time, density)
    return replace(ensemble, linear=ensemble.linear + fixed, parts=mixed), bool(held)


def _field(ensemble: Ensemble, density: Density) -> Operator:
    """The mean field as a diagonal and a matrix, with one entry per member."""
    field = Operator(density.phi.real.new_zeros(1, 1, ensemble.space.size))
    field += total(ensemble.parts, ensemble.time, density)
    if field.actions:
        field = Operator(field.local, matrix=replace(field, local=None).dense(density.phi))
    if field.matrix is not None:
        field = replace(field, matrix=field.matrix.to(density.phi.dtype))
    return map_tensors(lambda x: x.expand(len(density.phi), *x.shape[1:]), field)


def _residual(operator: Operator, density: Density, solution: Solution) -> Tensor:
    """||(H - e) Phi sigma|| / ||sigma||, which bounds how fast rho moves."""
    filling = solution.occupations
    energies = solution.levels.energies[..., : filling.shape[-1], None]
    misfit = squared_norm(operator(density.phi) - energies * density.phi, 1)
    return ((misfit * filling**2).sum((1, 2)) / squared_norm(filling, 2)).sqrt()
