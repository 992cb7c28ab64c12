"""The populations of the instantaneous bands of a crystal.

While A is not zero, an electron that stays in its band has moved to k + A, and a projection on the
initial orbitals would count it as excited. The levels of H(t, rho(t)) move with it. They are the
Houston states: Phys. Rev. 57, 184 (1940).
"""

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import combine, overlap
from torchpt.core.batch import map_tensors, tensors
from torchpt.equilibrium.eigenstates import lowest, norm_bound
from torchpt.equilibrium.sternheimer import Complement
from torchpt.hamiltonian.bound import BoundHamiltonian

_ACCURACY = 1e-7  # of the levels' residuals; a population p is then right to about 1e-6 sqrt(p)
_DEGENERATE = 1e-6


def houston_states(system: BoundHamiltonian, t: Tensor, density: Density, rank: int) -> Tensor:
    """The lowest levels `(B, K, rank, Ng)` of H without its drives. They are differentiable."""
    operator = system.static + system.background(t, density)
    with torch.no_grad():
        fixed, phi = map_tensors(Tensor.detach, operator), density.phi.nan_to_num(0, 0, 0)
        fixed = map_tensors(lambda x: x.nan_to_num(0, 0, 0), fixed)  # a member may have failed
        rounding = 10 * torch.finfo(phi.dtype).eps * norm_bound(system.space, fixed, phi)
        usable = phi.shape[2] == rank and density.phi.isfinite().all()
        start = phi if usable else phi[:, :, :0]
        levels = lowest(fixed, start, rank, rounding.clamp(min=_ACCURACY), 200, space=system.space)
    vectors, energies = levels.vectors[:, :, :rank], levels.energies[..., :rank]
    if torch.is_grad_enabled() and any(x.requires_grad for x in tensors(operator)):
        return vectors + _first_order(system.space, operator, fixed, vectors, energies)
    return vectors


def _first_order(
    space: Space, operator: Operator, fixed: Operator, vectors: Tensor, energies: Tensor
) -> Tensor:
    """A zero that carries the derivative of `vectors`, with no mixing in a degenerate level."""
    applied = operator(vectors)
    change, width = applied - applied.detach(), energies.new_full((1,), _DEGENERATE)
    complement = Complement.of(space, fixed, vectors, energies, torch.zeros_like(energies), width)
    gaps = energies[..., None, :] - energies[..., None]
    turn = overlap(vectors, change) / torch.where(gaps.abs() > _DEGENERATE, gaps, torch.inf)
    return complement.shift(change) + combine(vectors, turn)
