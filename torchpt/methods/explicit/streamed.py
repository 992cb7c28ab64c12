"""Slopes of many orbitals in a mean field and real potentials, with little traffic through memory.

Once the orbitals outgrow the cache, a stage takes as long as it takes to read them. So nothing of
their size is tabulated here. The potential varies along the points alone and the energies along the
orbitals alone, and each multiplies the real and imaginary parts alike.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import repeat

import torch
from torch import Tensor

from torchpt.methods.explicit.buffers import FEW
from torchpt.methods.explicit.packing import PackedHamiltonian, Source
from torchpt.methods.explicit.slopes import Now
from torchpt.methods.explicit.stacked import StackedSlopes

_LEAST = 1 << 12  # numbers in the orbitals, below which the further calls cost more than they save


def suits(packed: PackedHamiltonian, phi: Tensor) -> bool:
    """Whether H is shared matrices and real potentials, at rest, and the orbitals are many."""
    if packed.diagonal is None or packed.levels is not None or packed.own:
        return False
    if phi.shape[2] < FEW or phi.numel() < _LEAST or not (packed.shared and packed.in_columns):
        return False
    return not any(x.imag.any() for x in (packed.diagonal, *packed.profiles.values()))


class StreamedSlopes(StackedSlopes):
    """A moment holds the factors on the sources, the real potential, and the time."""

    @cached_property
    def _energies(self) -> Tensor:
        """Each orbital's, twice over, to go with its real and imaginary parts."""
        return self.buffers.like.real.new_zeros(*self.buffers.shape[:3], 2)

    def take_out(self, energies: Tensor) -> None:
        self._energies.copy_(energies)

    def _potentials(self, drives: dict[int, Tensor]) -> Iterable[Tensor]:
        assert self.packed.diagonal is not None
        total = self.packed.diagonal.real[:, :, 0]
        for index, profile in self.packed.profiles.items():
            value = drives[index].to(total.dtype)[..., None, None]
            total = total.addcmul(value, profile.real[:, :, 0])
        return total.unbind() if self.packed.profiles else repeat(total)

    def _writer(self) -> Callable[..., None]:
        packed, buffers = self.packed, self.buffers
        assert packed.shared is not None
        matrix, point, energies = packed.shared.matrix, buffers.point, self._energies.flatten(2)
        mean_field = self._mean_field()[0] if self.fields else None
        potential = energies.new_empty(buffers.shape[3], *buffers.shape[:2], 1)
        by_block, unpacked = potential[..., 0].movedim(0, -1), self.unpacked
        one_block = len(self.field_shape) == 2
        # With no drive among the matrices, the one factor can wait, and the sources are spared.
        direct = packed.sources == [Source(None)]
        plain = point if direct else buffers.plain
        operand = buffers.operand_of(packed, point[None]) if direct else buffers.operand
        pairs, views = _pairs(plain), {x.slope: _pairs(x.slope) for x in buffers.stages}

        scaled = {x.slope: x.slope[None] for x in buffers.stages}

        def write(
            slope: Tensor,
            target: Tensor,
            factor: Tensor,
            diagonal: Tensor,
            now: Now,
            orbitals: Tensor = point,
        ) -> None:
            if mean_field:
                field = mean_field(now)
                torch.add(diagonal, field[..., None, :] if one_block else field, out=by_block)
            else:
                by_block.copy_(diagonal)
            source, columns, parts = plain, operand, pairs
            if not direct:
                torch.mul(orbitals, factor, out=buffers.sources)
            elif orbitals is not point:
                source, parts = orbitals, _pairs(orbitals)
                columns = buffers.operand_of(packed, orbitals[None])
            target.addmm_(matrix, columns, beta=0)
            views[slope].addcmul_(parts, potential).addcmul_(parts, energies, value=-1)
            if unpacked:
                slope.add_(self._others(now[0], source))
            if direct:
                scaled[slope].mul_(factor)

        return write


def _pairs(orbitals: Tensor) -> Tensor:
    """Orbitals that are stored in columns, as real `(Ng, B, K, 2 N)`."""
    return torch.view_as_real(orbitals.movedim(-1, 0)).flatten(-2)
