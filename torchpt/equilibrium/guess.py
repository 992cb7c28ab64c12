"""The density and the spins from which a crystal's self-consistent loop starts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.batch import per_member
from torchpt.core.layout import BatchLayout
from torchpt.equilibrium.occupations import Reservoir
from torchpt.equilibrium.problem import ThermalProblem
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import BoundTerm, Context
from torchpt.hamiltonian.terms.hybrid_exchange import HybridExchange
from torchpt.hamiltonian.xc.functional import FLOOR, cube_root, slater_potential

_POLARIZATION = 0.4  # of an atom without a moment of its own, or equal spins would stay equal
_MOMENT = 3.0  # the most that this gives, as semicore shells take no part
_HINT = 0.1  # of such a moment is held: enough to fill an open shell, but not to close a gap


def with_guess(
    problem: ThermalProblem, hamiltonian: Hamiltonian, layout: BatchLayout
) -> ThermalProblem:
    """The `problem` of a crystal's `hamiltonian`, with all that its atoms say of where to start.

    The density of a `start` takes the place of theirs.
    """
    ions, reservoir = hamiltonian._ions, problem.reservoir
    assert ions is not None
    if problem.start is None:
        charge = _atomic_density(ions, problem.space, layout, reservoir)
        moments = layout.flat("moments", ions.structure.moments, 1)
    else:
        charge = _holding(problem.start.charge, problem.space, reservoir)
        moments = charge[:, 0] - charge[:, -1]
    if problem.space.spins > reservoir.count.shape[1]:
        reservoir = replace(reservoir, favoured=_favoured_spin(moments))
    stand_in = _stand_in(hamiltonian, layout, charge, moments)
    return replace(problem, reservoir=reservoir, guess=charge, stand_in=stand_in, start=None)


@torch.no_grad()
def _atomic_density(ions: Ions, space: Space, layout: BatchLayout, reservoir: Reservoir) -> Tensor:
    """The free atoms' electrons on each point, `(B or 1, spins, points)`.

    Spins follow the atoms' initial magnetic moments. Without any they start parallel. If the
    magnetization is fixed, the atoms share what their moments lack of it.
    """
    assert space.cell_grid is not None
    positions = ions.positions(layout)
    charges = positions.new_tensor([ions.charges])
    shares = [torch.ones_like(charges)]
    if space.spins == 2:
        moments = layout.flat("moments", ions.structure.moments, 1)
        if reservoir.count.shape[1] == 2:
            wanted = -space.weight * reservoir.count.diff()
            moments = moments + (wanted - moments.sum(1, keepdim=True)) * charges / charges.sum()
        else:
            parallel = (_POLARIZATION * charges).clamp(max=_MOMENT)
            moments = torch.where(moments.any(1, keepdim=True), moments, parallel)
        shares = [(1 + sign * (moments / charges).clamp(-0.99, 0.99)) / 2 for sign in (1, -1)]
    channels = [ions.atomic_density(space.cell_grid, positions, share) for share in shares]
    return _holding(torch.stack(channels, 1).clamp(min=0), space, reservoir)


@torch.no_grad()
def _holding(charge: Tensor, space: Space, reservoir: Reservoir) -> Tensor:
    """`charge`, scaled to the number of electrons."""
    electrons = space.weight * reservoir.count.sum(1)
    return charge * (electrons / charge.sum((1, 2)))[:, None, None]


@dataclass(frozen=True)
class _LocalExchange(BoundTerm):
    """A `share` of Slater's exchange. The part `held` of it stays that of the first `charge`."""

    share: Tensor
    held: Tensor
    charge: Tensor
    volume: float
    nonlinear = True
    local = True

    def operator(self, context: Context) -> Operator:
        now, first = (
            slater_potential(cube_root((x / self.volume).clamp(min=FLOOR)), polarized=True)
            for x in (context.density.by_spin, self.charge)
        )
        potential = now + per_member(self.held, now) * (first - now)
        return context.density.space.potential(per_member(self.share, now) * potential)


@torch.no_grad()
def _stand_in(
    hamiltonian: Hamiltonian, layout: BatchLayout, charge: Tensor, moments: Tensor
) -> BoundTerm | None:
    """A local term in place of exact exchange, which needs the orbitals that `charge` lacks.

    Without it Hartree-Fock would give both spins the same first levels. Moments that the atoms
    were given are held, since exact exchange sustains many that local exchange would lose.
    """
    exact = [term.exact for term in hamiltonian.terms if isinstance(term, HybridExchange)]
    grid = hamiltonian._space.cell_grid
    if not exact or grid is None or charge.shape[1] == 1:
        return None
    fraction = layout.flat("exchange_fraction", inputs.as_real("fraction", exact[0].fraction), 0)
    share = fraction.detach() * (exact[0].full + max(exact[0].short, 0))
    return _LocalExchange(
        share, moments.any(1).double().clamp(min=_HINT), charge, grid.point_volume
    )


def _favoured_spin(moments: Tensor) -> Tensor:
    """The sign of the sum of the initial `moments`, `(B or 1,)`. It is 0 if they cancel."""
    total = moments.sum(1)
    return torch.where(total.abs() > 1e-6 * moments.abs().sum(1), total.sign(), 0)
