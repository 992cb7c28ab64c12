"""The equation rho = f(H[rho]) for the Fermi-Dirac function f, and the form of its solution.

f(e) = 1 / (1 + exp(beta (e - mu))), with mu set by the number of electrons. The solution is
rho = Phi sigma Phi^H, where Phi holds the N lowest levels of H and sigma their occupations.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.batch import Batched
from torchpt.core.limits import EPS
from torchpt.equilibrium.eigenstates import Eigenstates, is_dense, lowest, norm_bound
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.sparse_levels import is_sparse
from torchpt.equilibrium.start import Start
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context

SPLIT = 0.2
"""In units of kT. A rank that ends between two levels this close splits a degenerate level."""
CROSSING = 0.01
"""In hartree. Levels this close to a cold Fermi level may swap places as the density changes."""
EMPTY = 1e-7
"""A spin with less than this share of the electrons counts as empty."""


@dataclass(frozen=True)
class Equilibrium(Batched):
    """Filled levels: `occupations` is `(B, K, N)` and `mu` is `(B, G)`.

    Levels within `degeneracy_tolerance` `(B,)` count as degenerate, and `residual` `(B,)` is
    ||(H[rho] - e) Phi sigma|| / ||sigma||, or a bound on it.
    """

    levels: Eigenstates
    occupations: Tensor
    mu: Tensor
    degeneracy_tolerance: Tensor
    residual: Tensor


@dataclass(frozen=True)
class ThermalProblem(Batched):
    """H = `linear` + the operators of `terms` at `time` `(1,)`, filled by `reservoir`.

    `terms` are those that depend on rho. `guess` `(B, spins, points)` is a first density, and
    `stand_in` a local term that takes the place of exact exchange until there are orbitals.
    Those two come from a crystal's atoms. Any other system may have a `start`. A member is given
    up after `max_stalls` rounds that stall, by which time the default has damped it below 1e-3.
    `eigensolver_slack` scales the error that the levels may have during mixing.
    """

    space: Space
    time: Tensor
    vector_potential: Tensor | None
    linear: Operator
    terms: tuple[BoundTerm, ...]
    reservoir: Reservoir
    guess: Tensor | None = None
    stand_in: BoundTerm | None = None
    eigensolver_slack: float = 1.0
    start: Start | None = None
    max_stalls: int = 8

    @classmethod
    def of(
        cls, system: BoundHamiltonian, time: Tensor, reservoir: Reservoir, self_consistent: bool
    ) -> "ThermalProblem":
        """The Hermitian terms of `system`, without its kicks."""
        system = system.since(-math.inf)
        varying = [term for term in system.varying if term.hermitian]
        context = system.context(time, Density.empty(system.space, time.device, torch.complex128))
        context = context.without_field()
        driven = sum_operators((term for term in varying if not term.nonlinear), context)
        terms = tuple(term for term in varying if term.nonlinear and self_consistent)
        linear = system.static + system.space.collapse(driven)
        space, shift = system.space, context.vector_potential
        reservoir, slack = replace(reservoir, space=space), space.basis.numerics.eigensolver_slack
        return cls(space, time, shift, linear, terms, reservoir, eigensolver_slack=slack)

    def context(self, density: Density) -> Context:
        return Context(self.time, density, self.vector_potential)

    def no_orbitals(self, members: int) -> Tensor:
        """An empty set of orbitals, `(members, K, 0, Ng)`."""
        shape = (members, self.space.stored, 0, self.space.size)
        return self.time.new_zeros(shape, dtype=torch.complex128)

    def solve(
        self,
        operator: Operator,
        previous: Tensor,
        rank: int,
        accuracy: Tensor,
        max_iterations: int = 1000,
        level_hysteresis: Tensor | None = None,
        filling: Tensor | None = None,
    ) -> Equilibrium:
        """Find the lowest levels of `operator`, starting from `previous`, and fill them.

        A level of `previous` stays in the rank unless one is lower by `level_hysteresis` `(B,)`.
        For `filling`, see `lowest`.
        """
        rounding = EPS * norm_bound(self.space, operator, previous)
        accuracy = accuracy.maximum(10 * rounding)
        solve = partial(
            lowest, operator, previous, rank, accuracy, max_iterations, space=self.space
        )
        if level_hysteresis is None or not level_hysteresis.any():
            levels = solve(0, filling)
        else:
            levels = solve(3).preferring(previous[:, :, :rank], level_hysteresis)
        width = 1e3 * rounding + 1e-9 * self.space.max(levels.energies[..., :rank].abs())
        if not is_dense(operator, self.space.size, rank):
            blur = (100 / self.eigensolver_slack * accuracy).clamp(max=1e-2)
            if is_sparse(operator):  # Matrices may be in any unit, and their levels very close.
                blur = blur * (rounding / EPS).clamp(max=1) / (1 if self.terms else 100)
            width = width.maximum(blur)
        return self.fill(levels, rank, width, self.space.max(levels.residuals[..., :rank]))

    def fill(
        self, levels: Eigenstates, rank: int, degeneracy_tolerance: Tensor, residual: Tensor
    ) -> Equilibrium:
        """Put the electrons in the first `rank` of `levels`."""
        occupations, mu = self.reservoir.fill(levels.energies[..., :rank], degeneracy_tolerance)
        return Equilibrium(levels, occupations, mu, degeneracy_tolerance, residual)

    def splits_level(self, solution: Equilibrium) -> Tensor:
        """Whether a rank that ends within a level can account for the residual, `(B,)`."""
        rank = solution.occupations.shape[-1]
        edge = solution.levels.energies[..., rank - 1 : rank + 1]
        close = (edge.diff() * self.reservoir.beta[:, None, None] < SPLIT).any(-1)
        warm = self.reservoir.beta.isfinite()
        return warm & (solution.residual < self.space.max(close * solution.occupations[..., -1]))

    def levels_cross(self, solution: Equilibrium) -> Tensor:
        """Whether it is cold, with a filled and an empty level that are close, `(B,)`."""
        energies = solution.levels.energies[..., : solution.occupations.shape[-1] + 1]
        filling = torch.nn.functional.pad(solution.occupations, (0, 1))[..., : energies.shape[-1]]
        filling, levels = self.reservoir.grouped(filling), self.reservoir.grouped(energies)
        top = torch.where(filling > 0, levels, -math.inf).amax(-1)
        bottom = torch.where(filling < 1, levels, math.inf).amin(-1)
        free = True if self.reservoir.banded is None else ~self.reservoir.banded
        return self.reservoir.beta.isinf() & (bottom - top < CROSSING).any(1) & free

    @property
    def has_moments(self) -> bool:
        """Whether it starts from the magnetic moments of atoms."""
        return self.guess is not None and self.space.spins == 2

    def spin_is_empty(self, solution: Equilibrium) -> Tensor:
        """Whether it is a warm magnet that is free to fill both spins, and fills one, `(B,)`."""
        reservoir, counts = self.reservoir, self.space.by_spin(solution.occupations).sum(-1)
        free = self.has_moments and reservoir.count.shape[1] == 1
        empty = reservoir.beta.isfinite() & (counts.amin(1) < EMPTY * counts.sum(1)) & free
        return empty if reservoir.barred is None else empty & ~reservoir.barred.any(1)

    def density(self, solution: Equilibrium, *, spare: bool = False) -> Density:
        """The density of `solution`, if `spare` with the empty levels above its rank."""
        filling, vectors = solution.occupations, solution.levels.vectors
        if spare:
            count = min(vectors.shape[2], self.space.max_rank)  # the rest are padding
            filling = torch.nn.functional.pad(filling, (0, count - filling.shape[2]))
        phi = vectors[:, :, : filling.shape[-1]].contiguous()
        density = Density(self.space, phi, torch.diag_embed(filling).to(phi.dtype))
        density.occupations = filling
        return density

    def on_points(self, field: Operator) -> Tensor:
        """The potential of a `field`, with its matrix's diagonal, `(B, spins or 1, points)`."""
        total = self.time.new_zeros(1, 1, 1) if field.local is None else field.local
        if field.matrix is not None and self.space.basis.pointwise:
            total = total + field.matrix.diagonal(dim1=-2, dim2=-1).real
        return total if total.shape[1] <= self.space.spins else self.space.mean(total)

    def operator(self, density: Density) -> Operator:
        """H(rho)."""
        return self.linear + sum_operators(self.terms, self.context(density))
