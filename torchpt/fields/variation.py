"""One real function of time that stands for all entries of a matrix or potential that changes.

It is their change since the start, summed with weights that have no pattern. So it has the jumps,
pulses and waves of every entry, and adaptive steps and checkpoints treat it as any envelope.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchpt.core import probes
from torchpt.core.batch import Batched, tensors
from torchpt.fields.activity import Activity
from torchpt.fields.arrays import ArrayFunction
from torchpt.fields.envelope import Envelope, judged
from torchpt.fields.scan import Scan, scan

# Roundings of the entries that are added to the samples. A scan takes what is below a millionth of
# a function for noise, and a small change of a large entry has the noise of the whole entry.
_FLOOR = 2e7

Check = Callable[[Tensor, Tensor], None]
"""Raises an error for bad values `(M, entries, *event)` at times `(M, entries or 1)`."""


def weights(places: Tensor) -> Tensor:
    """Those of the real and imaginary parts `(n, 2)` of the entries at `places` `(n,)`.

    Their size is from 1 to 2. Checkpoints rely on their values.
    """
    index = (2 * places[:, None] + torch.arange(1, 3, device=places.device)).double()
    signs = 1 - 2 * (index * probes.GOLDEN % 1 * index % 1 < 0.5).double()
    return signs * (1 + index * math.sqrt(2) % 1)


def weighted_sum(values: Tensor, table: Tensor) -> Tensor:
    """That of real or complex `values` `(..., n)`, for a `table` of weights `(n, 2)`."""
    if not values.is_complex():
        return values @ table[:, 0]
    return torch.view_as_real(values.resolve_conj()).flatten(-2) @ table.flatten()


@dataclass(frozen=True)
class Variation(Envelope):
    """The function `weighted`, plus an `offset` that is zero but for a scan.

    `noise` `(B or 1,)` is about the rounding of its values. A `wave` is known to be smooth.
    """

    weighted: Callable[[Tensor], Tensor]
    noise: Tensor
    wave: bool = False
    offset: float = 0.0
    scans: list[tuple[tuple[float, float], list[Tensor], Scan]] = field(default_factory=list)
    """The last scan, which is costly, with its span and the tensors that this then had."""

    @classmethod
    @torch.no_grad()
    def of(cls, function: ArrayFunction, check: Check, hermitian: bool) -> "Variation":
        """That of `function`. Of `hermitian` matrices it reads one triangle."""
        first = function.first().detach()
        table = weights(torch.arange(first.shape[2:].numel(), device=first.device))
        table = table.view(*function.event, 2)
        table = table.movedim(-1, 0).triu().movedim(0, -1) if hermitian else table
        eps = torch.finfo(torch.float32 if function.single else torch.float64).eps
        sizes = torch.linalg.vector_norm(first[0].flatten(1), dim=1)[function.members]
        weighted = _Weighted(function, first, table.reshape(1, -1, 2), check)
        return cls(weighted, eps * sizes, function.wave)

    @property
    def analytic(self) -> bool:
        return self.wave

    @property
    def closed_form(self) -> bool:
        return False

    @property
    def scanned(self) -> Envelope:
        return replace(self, offset=0.0 if self.wave else _FLOOR)

    def tiled(self, copies: int) -> Envelope:
        return Batched.tiled(self, copies)

    def __call__(self, t: Tensor) -> Tensor:
        values = self.weighted(t)
        return values + self.offset * self.noise if self.offset else values

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        own = tensors(self)
        for span, theirs, found in self.scans:
            if span == (start, stop) and all(map(operator.is_, own, theirs)):
                return judged(found, slight)
        found = scan(self.scanned, start, stop, slight.device, self.wave)
        self.scans[:] = [((start, stop), own, found)]
        return judged(found, slight)


@dataclass(frozen=True)
class _Weighted(Batched):
    """The change from `first` `(1, entries, *event)`, summed with the `table` `(1, n, 2)`."""

    function: ArrayFunction
    first: Tensor
    table: Tensor
    check: Check

    def __call__(self, t: Tensor) -> Tensor:
        return self.function(t, self._summed)

    def _summed(self, values: Tensor, times: Tensor) -> Tensor:
        if not torch.is_grad_enabled():  # with a graph, parameters are nudged entry by entry
            self.check(values, times)
        return weighted_sum((values - self.first).flatten(2), self.table[0])
