"""The density from which a crystal's self-consistent loop starts."""

import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.basis.space import Space
from torchpt.core.layout import BatchLayout
from torchpt.equilibrium.occupations import Reservoir

_POLARIZATION = 0.4  # of an atom without a moment of its own, or equal spins would stay equal
_MOMENT = 3.0  # the most that this gives, as semicore shells take no part


@torch.no_grad()
def atomic_guess(ions: Ions, space: Space, layout: BatchLayout, reservoir: Reservoir) -> Tensor:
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
    charge = torch.stack(channels, 1).clamp(min=0)
    electrons = space.weight * reservoir.count.sum(1)
    return charge * (electrons / charge.sum((1, 2)))[:, None, None]
