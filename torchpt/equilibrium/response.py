"""Gradients of a thermal state, from its linear response.

The state is rebuilt as its value plus terms that are zero but carry the first derivative. Phi
moves only out of its span, and sigma takes the divided differences of the Fermi function, so
nothing is divided by the gap between two kept levels. A self-consistent state is differentiated
at its fixed point.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchpt.basis.density import Density
from torchpt.core.algebra import overlap, squared_norm
from torchpt.core.batch import map_tensors, member_count
from torchpt.core.errors import GradientError
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.problem import Equilibrium, ThermalProblem
from torchpt.equilibrium.sternheimer import Complement
from torchpt.solvers.adjoint import attach_adjoint, refuse_second_order
from torchpt.solvers.anderson import Anderson

_DEGENERATE = 1e-6  # relative to the energies; closer levels are too ill-defined to tell apart
_HISTORY_BYTES = 2**30  # of the adjoint's mixing, which has no preconditioner and wants depth


def differentiable(
    problem: ThermalProblem, solution: Equilibrium, automatic: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Phi, sigma, mu and the energies of `solution`, with the graph of `problem` behind them."""
    members = member_count((problem, solution))
    solution = map_tensors(lambda x: x.expand(members, *x.shape[1:]), solution)
    response = _Response.of(problem, solution)
    phi = response.complement.phi

    def image(applied: Tensor) -> Tensor:
        return problem.operator(response.density(applied))(phi)

    applied = response.complement.energies[..., None] * phi
    if problem.terms:
        depth = min(max(_HISTORY_BYTES // (32 * phi.numel()), 5), 40)
        solver = Anderson(max_iterations=400, depth=depth)
        applied = attach_adjoint(image, torch.clone, applied, solver, 1e-9, problem.space.dot)
    else:
        applied = problem.linear(phi)
    density = response.density(applied)
    change = response.projected(applied)
    moved = change.diagonal(dim1=-2, dim2=-1).real
    energies = response.complement.energies
    # A change that splits a degenerate level has no derivative but that of the level's mean.
    tied = response.gaps().abs() <= solution.degeneracy_tolerance[:, None, None, None]
    energies = energies + (tied * moved[..., None, :]).sum(-1) / tied.sum(-1)
    mu = _chemical_potential(response, density, moved, automatic)
    return _Gauge.apply(density.phi, density.sigma, mu, energies, change, response)


def _variation(tensor: Tensor) -> Tensor:
    """Zero, with the derivative of `tensor`."""
    return tensor - tensor.detach()


@dataclass(frozen=True)
class _Response:
    """The first-order change of `solution`.

    `slopes` `(B, K, N, N)` is (f_i - f_j) / (e_i - e_j), and `shares` is d mu / d e_i.
    """

    problem: ThermalProblem
    solution: Equilibrium
    complement: Complement
    slopes: Tensor
    shares: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, problem: ThermalProblem, solution: Equilibrium) -> "_Response":
        fixed = map_tensors(Tensor.detach, problem)
        density, filling = fixed.density(solution), solution.occupations
        energies = solution.levels.energies[..., : filling.shape[-1]]
        space, width = problem.space, solution.degeneracy_tolerance
        wider = width.maximum(_DEGENERATE * space.max(energies.abs()).clamp(max=1))
        operator = fixed.operator(density)
        complement = Complement.of(space, operator, density.phi, energies, filling, wider)
        # (f_i - f_j) / (e_i - e_j) = -f_low (1 - f_high) (1 - exp(-beta gap)) / gap
        gaps = (energies[..., None] - energies[..., None, :]).abs()
        beta = fixed.reservoir.beta[:, None, None, None]
        ratio = torch.where(gaps > 0, -torch.expm1(-beta * gaps) / gaps, beta)
        ratio = torch.where(beta.isinf() & (gaps <= width[:, None, None, None]), 0, ratio)
        pair = filling[..., None], filling[..., None, :]
        slopes = -torch.maximum(*pair) * fixed.reservoir.vacancy(torch.minimum(*pair)) * ratio
        shares = _shares(fixed.reservoir, energies, solution.mu, width)
        return cls(problem, solution, complement, slopes, shares)

    def gaps(self) -> Tensor:
        """e_j - e_i, `(B, K, N, N)`."""
        energies = self.complement.energies
        return energies[..., None, :] - energies[..., None]

    def projected(self, applied: Tensor) -> Tensor:
        """Phi^H dH Phi, given H Phi."""
        change = overlap(self.complement.phi, _variation(applied))
        return (change + change.mH) / 2

    def added(self) -> Tensor:
        """The change `(B, G)` in the number of full orbitals."""
        reservoir = self.problem.reservoir
        filling = reservoir.grouped(self.solution.occupations)
        whole = reservoir.beta.isinf()[:, None] & (filling == filling.round()).all(-1)
        kinked = (whole & (not reservoir.boltzmann)) | reservoir.saturated(
            self.solution.occupations
        )
        return _Smooth.apply(_variation(reservoir.count).expand_as(kinked), kinked)

    def cooled(self) -> Tensor:
        """d beta / beta, `(B or 1, 1)`."""
        beta = self.problem.reservoir.beta
        return _variation(torch.where(beta.isinf(), 1, beta).log())[:, None]

    def density(self, applied: Tensor) -> Density:
        """The state as a function of H Phi, beta and the number of electrons."""
        reservoir, complement = self.problem.reservoir, self.complement
        change = self.projected(applied)
        inside = self.slopes * change
        slopes = reservoir.grouped(self.slopes.diagonal(dim1=-2, dim2=-1))
        heights = reservoir.grouped(complement.energies) - self.solution.mu[..., None]
        warmed = slopes * heights * self.cooled()[..., None]
        gained = (reservoir.grouped(inside.diagonal(dim1=-2, dim2=-1).real) + warmed).sum(-1)
        diagonal = warmed + self.shares * (self.added() - gained)[..., None]
        diagonal = complement.occupations + reservoir.ungrouped(diagonal, change.shape[-1])
        phi = complement.phi + complement.shift(_variation(applied))
        return Density(self.problem.space, phi, inside + torch.diag_embed(diagonal))


def _log_slopes(reservoir: Reservoir, energies: Tensor, mu: Tensor) -> Tensor:
    """log f (1 - f), or Boltzmann's log f, `(B, G, levels)`, where beta is finite."""
    beta = torch.where(reservoir.beta.isinf(), 1, reservoir.beta)[:, None, None]
    heights = beta * (reservoir.grouped(reservoir.accessible(energies)) - mu[..., None])
    return -heights if reservoir.boltzmann else logsigmoid(heights) + logsigmoid(-heights)


def _shares(reservoir: Reservoir, energies: Tensor, mu: Tensor, width: Tensor) -> Tensor:
    """How much of an added electron goes to each level, `(B, G, levels)`. Also d mu / d e."""
    heights = reservoir.grouped(energies) - mu[..., None]
    distance, width = heights.abs(), width[:, None, None]
    nearest = distance <= distance.amin(-1, keepdim=True) + width
    # At zero temperature, or with no level partly filled, mu follows only its nearest levels.
    sides = [nearest & (heights <= width), nearest & (heights > width)]
    cold = sum(side.double() / side.sum(-1, keepdim=True).clamp(min=1) for side in sides)
    assert isinstance(cold, Tensor)
    warm = _log_slopes(reservoir, energies, mu).softmax(-1)
    sharp = reservoir.beta.isinf()[:, None] | reservoir.saturated(energies)
    return torch.where(sharp[..., None], cold / cold.sum(-1, True), warm)


def _chemical_potential(
    response: _Response, density: Density, moved: Tensor, automatic: bool
) -> Tensor:
    """mu, given the changes `moved` of the kept levels. It may feel the levels above them too."""
    problem, complement, mu = response.problem, response.complement, response.solution.mu
    reservoir, rank = map_tensors(Tensor.detach, problem.reservoir), moved.shape[-1]
    unbounded = problem.space.per_block(reservoir.saturated(moved) | automatic)[..., None]
    above = torch.where(unbounded, complement.levels, 1e100)
    energies = torch.cat([complement.energies, above], -1)
    shares = _shares(reservoir, energies, mu, response.solution.degeneracy_tolerance)
    felt = int((reservoir.ungrouped(shares, energies.shape[-1])[..., rank:] > 1e-9).sum(-1).max())
    if felt:
        vectors = complement.vectors[:, :, :felt].contiguous()
        levels = torch.linalg.vecdot(vectors, problem.operator(density)(vectors)).real
        moved = torch.cat([moved, _variation(levels)], -1)
    moved = reservoir.grouped(pad(moved, (0, energies.shape[-1] - moved.shape[-1])))
    height = (shares * (reservoir.grouped(energies) - mu[..., None])).sum(-1)
    stiffness = (-_log_slopes(reservoir, energies, mu).logsumexp(-1)).clamp(max=700).exp()
    stiffness = stiffness / reservoir.beta[:, None]
    # At zero temperature any positive stand-in for zero lets a kink be noticed.
    stiffness = stiffness.clamp(min=1e-300)
    return mu + (shares * moved).sum(-1) + height * response.cooled() + stiffness * response.added()


class _Smooth(torch.autograd.Function):
    """The identity on changes in the number of electrons, which refuses a gradient at a kink."""

    @staticmethod
    def forward(ctx: Any, change: Tensor, kinked: Tensor) -> Tensor:
        ctx.kinked = kinked
        return change.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None]:
        if (ctx.kinked & (cotangents[0] != 0)).any():
            raise GradientError(
                "The electrons exactly fill the rank or a shell, where the state has no derivative "
                "in their number. Use a finite beta and a larger rank, or detach `electrons`."
            )
        return cotangents[0], None


class _Gauge(torch.autograd.Function):
    """The identity on the outputs. It adds the turning of the orbitals within their span.

    A quantity that depends only on rho does not notice that turning. One that reads single
    orbitals does, and then needs them to be non-degenerate.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        *outputs, _, ctx.response = arguments
        return tuple(output.clone() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_order()
        response: _Response = ctx.response
        complement, gaps, space = response.complement, response.gaps(), response.problem.space
        of_phi, of_sigma = cotangents[:2]
        filling = complement.occupations
        torque = overlap(complement.phi, of_phi)
        torque = torque + (filling[..., None] - filling[..., None, :]) * of_sigma
        torque = (torque - torque.mH) / 2
        torque.diagonal(dim1=-2, dim2=-1).zero_()
        size = space.max(squared_norm(of_phi, 1)).sqrt() + space.max(of_sigma.abs())
        size = size[:, None, None, None]
        real = torque.abs() > size * (1e-6 / gaps.abs()).clamp(max=1e-3)
        if (real & (gaps.abs() <= complement.degeneracy_tolerance[:, None, None, None])).any():
            raise GradientError(
                "The loss depends on single orbitals of a degenerate level, which have no "
                "derivative. Write it in terms of rho, or sum over the level."
            )
        _check_fermi_level(response, of_sigma, size)
        return (*cotangents, torch.where(real, torque / gaps, 0), None)


def _check_fermi_level(response: _Response, of_sigma: Tensor, size: Tensor) -> None:
    """Refuse a loss that tells apart the levels that share electrons at zero temperature."""
    reservoir, filling = response.problem.reservoir, response.solution.occupations
    shared = reservoir.beta.isinf()[:, None, None] & (filling > 0) & (filling < 1)
    diagonal = reservoir.grouped(of_sigma.diagonal(dim1=-2, dim2=-1).real)
    mean = (response.shares * diagonal).sum(-1, keepdim=True).expand_as(diagonal)
    mean = reservoir.ungrouped(mean, filling.shape[-1])
    uneven = (of_sigma + of_sigma.mH) / 2 - torch.diag_embed(mean)
    if (shared[..., None] & shared[..., None, :] & (uneven.abs() > 1e-5 * size)).any():
        raise GradientError(
            "At zero temperature a partly filled degenerate level has no derivative: any change "
            "that splits it moves electrons at once. Use a finite beta."
        )
