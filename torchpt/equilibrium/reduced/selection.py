"""Picks the functions of a reduced basis, and their number, from weighted levels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpt.basis.crystal_basis import Operation
from torchpt.basis.plane_waves import PlaneWaves
from torchpt.basis.reduced import span
from torchpt.core.inputs import CPU

# The weight that may be left out, per filled band. Under a pulse the current is then off by 20 to
# 100 times as much. A weak field is as a rule a kick, which excites all energies and needs more.
_LEFT_OUT, _PER_REACH = (5e-7, 1e-5), 1e-4
_SOFT = 0.5
"""The kinetic energy of a level, in hartree, above which less is left out. The current of an
insulator is what remains of two large parts, and falls with the square of the binding."""
_NEGLIGIBLE = 1e-10  # the weight of one function, per filled band, that is dropped on the way


def leading_functions(
    sphere: PlaneWaves,
    group: Sequence[Operation],
    levels: Tensor,
    filled: int,
    reach: float,
    size: int | None,
) -> tuple[Tensor, Tensor]:
    """The orthonormal rows that best hold the `levels` and their images: `size`, or a few less.

    With them comes the root of the levels' covariance among those rows. Each wave counts with
    1 + G^2 / 2, so that what is left out is about the error of the energy.
    """
    energies = sphere.momenta(CPU)[0].square().sum(0) / 2
    metric = (1 + energies).sqrt()
    rows = span.symmetrised(sphere, group, levels * metric, _NEGLIGIBLE * filled)
    weights = rows.square().sum(1)
    if size is None:
        left = weights.flip(0).cumsum(0).flip(0) / filled
        kinetic = (levels.square() @ energies).sum() / levels.square().sum()
        most = min(_PER_REACH * reach, _LEFT_OUT[1]) * min(_SOFT / kinetic.item(), 1) ** 2
        enough = int((left > max(most, _LEFT_OUT[0])).sum())
        count = span.after_gap(weights, enough)
    else:
        count = span.before_gap(weights, min(size, len(rows)))
    found = span.invariant(sphere, group, rows[:count] / metric)
    if size is not None and size > len(rows):
        found = span.invariant(sphere, group, _completed(found, energies, size))
    found = span.in_fixed_order(found, energies)
    held = rows / metric @ found.T * weights[:, None] ** -0.25
    return found, held.T @ held + _NEGLIGIBLE**0.5 * found / (1 + energies) @ found.T


def _completed(rows: Tensor, energies: Tensor, size: int) -> Tensor:
    """`rows`, and up to `size` in all of the smoothest functions that they lack."""
    lowest = span.after_gap(1 / (1 + energies), size)
    waves = torch.eye(lowest, len(energies), dtype=rows.dtype, device=CPU) / (1 + energies)
    others = span.principal(waves - waves @ rows.T @ rows, 0)
    count = span.before_gap(others.square().sum(1), min(size - len(rows), len(others)))
    return torch.cat([rows, others[:count]])
