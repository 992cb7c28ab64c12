"""Slopes from each member's whole matrix -i tau H(t), which is tabulated for many stages at once.

A stage is then one product, and one more call if there are several orbitals, since each has an
energy of its own. This wins where matrices are small, or where they act on many orbitals.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpt.methods.explicit.scheme import STAGES
from torchpt.methods.explicit.slopes import Moment, Now, Slopes

_TABLE_BYTES = 1 << 19  # at most, so that a table is still in the cache when it is read


class _Tables(NamedTuple):
    """For some stages: the matrices as real vectors `(blocks, stages, 2 Ng^2)`, and -i tau (V - e).

    The `rows` are those two at each stage, as its calls take them.
    """

    matrices: Tensor
    potentials: Tensor
    rows: list[tuple[Tensor, Tensor | None]]


class AssembledSlopes(Slopes):
    """A moment holds the matrices, the potentials unless those are in them, -tau, and the time."""

    def moments(self, times: Tensor, taus: Tensor, drives: dict[int, Tensor]) -> Iterator[Moment]:
        packed, buffers, parts = self.packed, self.buffers, self.packed.assembled
        assert parts is not None
        scaled = {None: taus} | {index: taus * x for index, x in drives.items()}
        local: dict[Any, Tensor] = {} if packed.diagonal is None else {None: buffers.diagonal}
        local, order = local | packed.profiles, [source.drive for source in packed.sources]
        if local and buffers.shape[2] == 1:
            parts = parts.expand(*buffers.shape[:2], -1, -1, -1).clone()
            for drive, potential in local.items():
                parts[:, :, order.index(drive)].diagonal(0, 2, 3).sub_(potential[:, :, 0], alpha=1j)
            local = {}
        weights = torch.stack(torch.broadcast_tensors(*(scaled[x].T for x in order)), -1)
        each = (1, 1) if len(weights) == parts.shape[:2].numel() == 1 else buffers.shape[:2]
        weights = weights.to(buffers.real)[:, None].expand(*each, -1, -1).flatten(0, 1)
        parts = torch.view_as_real(parts).flatten(3).expand(*each, -1, -1).flatten(0, 1)
        factors = [(-1j * scaled[x]).to(buffers.like)[..., None, None, None] for x in local]
        lengths: Iterable[Tensor | None] = repeat(None)
        if self.fields or self.unpacked:
            spread = (-taus).to(buffers.real).view(*taus.shape, *[1] * (len(self.field_shape) - 1))
            lengths = spread.expand(-1, *self.field_shape).unbind()
        matrices, potentials, rows = self._tables(len(parts), bool(local))
        rest = zip(lengths, self._times(times, drives), strict=False)
        for some, *own in zip(
            weights.split(len(rows), 1), *(x.split(len(rows)) for x in factors), strict=True
        ):
            if (count := some.shape[1]) < len(rows):
                matrices, potentials, rows = matrices[:, :count], potentials[:count], rows[:count]
            torch.bmm(some, parts, out=matrices)
            for index, (factor, potential) in enumerate(zip(own, local.values(), strict=True)):
                if index:
                    potentials.addcmul_(factor, potential)
                else:
                    torch.mul(factor, potential.expand_as(potentials), out=potentials)
            yield from map(operator.add, rows, rest)

    @torch.inference_mode(False)  # They are kept, and are also written outside of that mode.
    def _tables(self, blocks: int, local: bool) -> _Tables:
        """For so many `blocks`: one for all, or those of every member."""
        buffers, size = self.buffers, self.buffers.shape[3]
        if blocks not in buffers.tables:
            room = _TABLE_BYTES // (blocks * size**2 * buffers.like.element_size())
            depth = min(max(room, 1), STAGES * buffers.steps)
            matrices = buffers.like.new_empty(blocks, depth, size, size)
            every = matrices.expand(buffers.shape[:2].numel(), -1, -1, -1).unbind(1)
            potentials = buffers.new(depth * local)
            rows = list(zip(every, potentials if local else repeat(None), strict=False))
            real = torch.view_as_real(matrices).flatten(2)
            buffers.tables[blocks] = _Tables(real, potentials, rows)
        tables: _Tables = buffers.tables[blocks]
        return tables

    def _writer(self) -> Callable[..., None]:
        point, product = self.buffers.point, torch.bmm
        mean_field, potential = self._mean_field() if self.fields else (None, point)
        blocks, imaginary = point.flatten(0, 1), potential.imag[:, :, 0].view(self.field_shape)
        unpacked, size = self.unpacked, point.shape[3]

        def write(
            slope: Tensor,
            target: Tensor,
            matrices: Tensor,
            potentials: Tensor | None,
            length: Tensor,
            now: Now,
            orbitals: Tensor = point,
        ) -> None:
            product(blocks if orbitals is point else orbitals.flatten(0, 1), matrices, out=target)
            if potentials is not None:
                slope.addcmul_(orbitals, potentials)
            if mean_field:
                torch.mul(length, mean_field(now), out=imaginary)
                slope.addcmul_(orbitals, potential)
            if unpacked:
                applied = self._others(now[0], orbitals)
                slope.addcmul_(length.view(len(length), -1, 1, size), applied, value=1j)

        return write
