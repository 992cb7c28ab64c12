"""A preconditioner against charge sloshing.

The long-ranged Hartree kernel K turns a small error in the potential into a large one. A
Thomas-Fermi gas with the present density responds much as the real one, dn = -S S^T dV, so the
step (1 + K S S^T)^-1 dV takes that out. It does not change the fixed point.
"""

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.equilibrium.problem import ThermalProblem
from torchpt.hamiltonian.bound import sum_operators
from torchpt.solvers.conjugate import conjugate_gradient


def screened(problem: ThermalProblem, density: Density, step: Tensor) -> Tensor:
    """The change `step` `(B, K or 1, Ng)` in the local potential, once the electrons screen it."""
    space, kinetic = problem.space, problem.linear.kinetic
    terms = [term for term in problem.terms if term.long_range]
    if kinetic is None or not terms:
        return step
    charge, axes = density.total, len(space.basis.periodic)
    electrons = charge.sum(-1, keepdim=True)
    motion = density.expectation(kinetic(density.phi))[:, None] / electrons
    lowest = space.max(kinetic.symbol.kthvalue(2).values)[:, None]
    # n / (dn/dmu) of a free gas with this kinetic energy per electron, in hartree. Heat or the
    # spacing of the levels weakens the response, so it is at least kT and the first such step.
    stiffness = (2 * (axes + 2) / axes**2 * motion).maximum(1 / problem.reservoir.beta[:, None])
    stiffness = stiffness.maximum(lowest)
    # A step that varies by more than that moves electrons into empty regions, so let those respond.
    mean = step.mean(1)
    if space.spins == 2 and step.shape[1] > 1:
        # The potential of a spin that empties may diverge, while it moves ever fewer electrons.
        present = (10 * density.by_spin.sum(-1, keepdim=True) / electrons[:, None]).clamp(max=1)
        mean = (present * step.unflatten(1, (2, -1)).mean(2)).sum(1) / present.sum(1)
    offsets = mean - (charge * mean).sum(-1, keepdim=True) / electrons
    strength = (charge * offsets**2).sum(-1, keepdim=True) / (electrons * stiffness**2)
    charge = charge + strength.clamp(max=1) * charge.mean(-1, keepdim=True)
    root, uniform = (charge / stiffness).sqrt(), (charge / charge.sum(-1, keepdim=True)).sqrt()

    def neutral(x: Tensor) -> Tensor:  # S = root * neutral keeps the number of electrons
        return x - uniform * (uniform * x).sum(-1, keepdim=True)

    def potential(y: Tensor) -> Tensor:
        moved = Density(space, density.phi, density.sigma)
        moved.by_spin = (root * neutral(y) / space.spins)[:, None].expand(-1, space.spins, -1)
        local = sum_operators(terms, problem.context(moved)).local
        assert local is not None
        return local[:, 0]

    target = neutral(root * mean)
    size = target.norm(dim=-1)
    y, _ = conjugate_gradient(
        lambda y: y + neutral(root * potential(y)),
        lambda residual: residual,
        target,
        tolerance=1e-3 * size,
        max_iterations=200,
    )
    # Only K >= 0 screens, and then y is a shrunken target. Otherwise the step is left as it is.
    repulsive = ((y * target).sum(-1) > 0) & (y.norm(dim=-1) <= size)
    return step - torch.where(repulsive[:, None], potential(y), 0)[:, None]
