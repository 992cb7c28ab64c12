"""Slopes from the shared matrices side by side, which act on all members in one product.

The drives are tabulated for many steps at once. That leaves a stage with three calls: scale the
orbitals for each matrix, multiply by all matrices, and add the potentials.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torchpt.methods.explicit.slopes import Moment, Now, Slopes


class StackedSlopes(Slopes):
    """A moment holds the factors on the sources, the diagonal, and the time."""

    def moments(self, times: Tensor, taus: Tensor, drives: dict[int, Tensor]) -> Iterator[Moment]:
        packed, buffers, count = self.packed, self.buffers, len(times)
        for table, source in zip(buffers.factors[:count].unbind(1), packed.sources, strict=False):
            # -i times a unit of 1 or i has one part, and the other stays zero.
            part, value = (table.imag, -taus) if source.unit == 1 else (table.real, taus)
            value = value if source.drive is None else value * drives[source.drive]
            part.copy_(value[..., None, None, None])
        potentials, nows = self._potentials(drives), self._times(times, drives)
        return zip(buffers.factor_rows, potentials, nows, strict=False)

    def _potentials(self, drives: dict[int, Tensor]) -> Iterable[Tensor]:
        """The diagonal at each stage, or the drives' part of it if the buffers have no table."""
        buffers, total = self.buffers, None
        for index, profile in self.packed.profiles.items():
            value = drives[index].to(profile.dtype)[..., None, None, None]
            if buffers.potentials is not None:
                before = buffers.diagonal if total is None else total
                total = torch.addcmul(before, value, profile, out=buffers.potentials[: len(value)])
            else:
                total = value * profile if total is None else total.addcmul(value, profile)
        if total is None or buffers.potentials is not None:
            return buffers.potential_rows
        return total.unbind()

    def _writer(self) -> Callable[..., None]:
        packed, buffers, scale = self.packed, self.buffers, torch.mul
        point, sources, plain = buffers.point, buffers.sources, buffers.plain
        matrix, operand = packed.shared.matrix if packed.shared else point, buffers.operand
        shared = packed.shared is not None
        in_columns = shared and packed.in_columns
        local = packed.diagonal is not None or bool(packed.profiles)
        apart = packed.profiles and packed.diagonal is not None and buffers.potentials is None
        own, entries = [(sources[index], x) for index, x in packed.own.items()], []
        if packed.entrywise:
            own, entries = [], [x for source, each in own for x in self._by_column(source, each)]
        mean_field, potential = self._mean_field() if self.fields else (None, point)
        real = potential.real[:, :, 0].view(self.field_shape) if mean_field else point
        unpacked = self.unpacked

        def write(
            slope: Tensor,
            target: Tensor,
            factor: Tensor,
            diagonal: Tensor,
            now: Now,
            orbitals: Tensor = point,
        ) -> None:
            scale(orbitals, factor, out=sources)
            if in_columns:
                target.addmm_(matrix, operand, beta=0)
            elif shared:
                torch.mm(operand, matrix, out=target)
            if not shared:
                scale(plain, diagonal, out=slope)
            elif local:
                slope.addcmul_(plain, diagonal)
            if apart:
                slope.addcmul_(plain, buffers.diagonal)
            for source, each in own:
                slope.add_(source @ each)
            for entry, column in entries:
                slope.addcmul_(entry, column)
            if mean_field:
                real.copy_(mean_field(now))
                slope.addcmul_(plain, potential)
            if unpacked:
                slope.add_(self._others(now[0], plain))

        return write

    def _by_column(self, source: Tensor, matrix: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each entry of the `source`, with the column of H that it multiplies, laid out alike."""
        columns = self.buffers.new(matrix.shape[2]).copy_(matrix.movedim(2, 0)[:, :, :, None])
        return zip(source.split(1, -1), columns, strict=True)
