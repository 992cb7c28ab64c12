"""What an implicit step needs to iterate with compressed exchange, and to refresh it seldom.

Frozen exchange lowers the occupied levels, but lacks the attraction between an excited electron and
its hole, which takes most of that back. Its gaps are then too wide, and in a long step each refresh
only halves the error. So the attraction is modelled: a change in rho changes the operator by
-c delta rho. The part -c rho commutes with rho and can go, which leaves the constant c rho_frozen.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Action, Operator
from torchpt.basis.resolvent import Resolvent, make_resolvent
from torchpt.core import probes
from torchpt.core.algebra import combine, overlap
from torchpt.core.batch import per_member
from torchpt.hamiltonian.bound import BoundHamiltonian, sum_operators
from torchpt.methods.problem import InitialProblem

_NUDGE = 1e-2  # of an orbital, for a finite difference


def frozen_system(
    system: BoundHamiltonian, t: Tensor, density: Density, attraction: Tensor | None
) -> BoundHamiltonian:
    """H with its costly terms compressed, plus c rho for the `attraction` c `(B,)`.

    rho is taken as Phi S^-1 sigma S^-1 Phi^H with S = Phi^H Phi. That adds c sigma to Phi^H H Phi
    and nothing outside the span, so it leaves the PT equations at `density` exactly as they are.
    """
    frozen = system.compress(t, density)
    if attraction is None:
        return frozen
    inverse, _ = torch.linalg.inv_ex(overlap(density.phi, density.phi))
    weights = per_member(attraction, inverse) * inverse @ density.sigma @ inverse
    attracting = Operator(actions=(_InSpan(density.phi, weights),))
    return replace(frozen, static=frozen.static + attracting)


@dataclass(frozen=True)
class _InSpan(Action):
    """Phi W Phi^H."""

    phi: Tensor
    weights: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        return combine(self.phi, self.weights @ overlap(self.phi, orbitals))


@torch.no_grad()
def prepare(problem: InitialProblem) -> tuple[Resolvent, Tensor]:
    """The resolvent of H_0, and the attraction c `(B,)` as measured on random low excitations."""
    system, time, phi, sigma = problem.system, problem.time, problem.state.phi, problem.state.sigma
    density, space = system.density(problem.state), system.space
    costly = [term for term in system.terms if term.compressible]
    others = replace(system, terms=tuple(x for x in system.terms if not x.compressible))
    context = system.context(time, density)
    frozen = sum_operators((term.compress(context) for term in costly), context)
    reference = system.static + others.background(time, density) + frozen
    cheap = not space.basis.numerics.costly  # then the exact exchange is affordable
    resolvent = make_resolvent(system.static + problem.background if cheap else reference, phi)

    def outside(orbitals: Tensor) -> Tensor:
        return orbitals - combine(phi, overlap(phi, orbitals))

    def along(left: Tensor, right: Tensor) -> Tensor:
        return space.sum((left.conj() * right).real)

    most = along(density.weighted, frozen(phi)).abs() / space.norm(sigma).square()
    noise = probes.phases(phi.shape[1:], phi) * phi.abs().square().sum(2, keepdim=True).sqrt()
    levels = (phi.conj() * reference(phi)).real.sum(3)
    low_pass = resolvent.shifted(per_member(1 / most.clamp(min=1e-3), phi).to(phi.dtype), levels)
    nudge = outside(low_pass(outside(noise)))
    length = _NUDGE * space.orbitals(phi.shape[2]) ** 0.5
    nudge = nudge * per_member(length / space.norm(nudge), phi)
    moved, change = phi + nudge, combine(nudge, sigma)
    exact = sum_operators(costly, system.context(time, Density(space, moved, sigma)))
    attraction = -along(change, exact(moved) - frozen(moved)) / along(change, change)
    return resolvent, attraction.clamp(-most, most).nan_to_num(0, 0, 0)
