"""The times at which a fingerprint samples a function of time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.core import notes
from torchpt.core.batch import collapse, member_count
from torchpt.core.errors import AccuracyWarning
from torchpt.core.probes import irregular_times
from torchpt.fields.activity import Activity
from torchpt.fields.envelope import Envelope
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem

_FEWEST = 256  # samples over the whole run
_ADAPTIVE = 8192  # twice as many as adaptive steps take to look for the features of a function
_PER_STEP = 3
_VALUES = 1 << 22  # of all members together, beyond which a large batch gets fewer samples
_STRETCHES = 1 << 16  # likewise, of which a checkpoint holds two numbers each
_PLACED = 1e-6  # of the span, by which another machine may place the kink of a function elsewhere
_SHARES = (1e-9, 0.13, 0.31, 0.47, 0.62, 0.83, 1 - 1e-9)  # of a stretch, at which it is sampled


class SampleTimes(NamedTuple):
    """`number` times all over the `span`, and some in each of the `stretches` `(2, P, B or 1)`.

    A stretch is a pulse, or the time between two jumps or kinks, so it may be far shorter than the
    spacing of the other samples. Unless they are `complete`, only some are held.
    """

    span: tuple[float, float]
    number: int
    stretches: Tensor
    complete: bool

    @classmethod
    def of(
        cls, envelope: Envelope, saves: Tensor, method: Method, problem: InitialProblem
    ) -> "SampleTimes":
        """Those for a run of `method` over the times `saves`, as dense as its steps can resolve."""
        start, stop = span = saves[0].item(), saves[-1].item()
        allowed = max(_VALUES // member_count(envelope), _FEWEST)
        steps = (stop - start) / (method.step or method.max_step or math.inf)
        wanted = _PER_STEP * (steps + len(saves)) if method.step else _PER_STEP * steps + _ADAPTIVE
        searched = start < stop and (envelope.closed_form or allowed >= _ADAPTIVE)
        found = problem.time.new_zeros(2, 0, 1)
        if searched:
            with notes.collecting() as given:  # whether steps resolve it is for them to say
                activity = envelope.activity(start, stop, torch.full_like(problem.time, math.inf))
            notes.repeat(x for x in given if x.category is not AccuracyWarning)
            found = _stretches(collapse(activity), span)
        elif not method.step:  # to search the function of a large batch again would take too long
            found = _stretches(problem.activity, span)
        most = max(_STRETCHES // found.shape[2], 8)
        number = int(min(max(wanted, _FEWEST), allowed))
        return cls(span, number, found[:, :most].clone(), searched and found.shape[1] <= most)

    def slabs(self, members: int, device: torch.device) -> Iterator[Tensor]:
        """All the times, as tensors `(samples, B or 1)` that are small enough for `members`."""
        for times in self._spread(device), self._inside(device):
            yield from times.split(max(_VALUES // 4 // members, 1)) if len(times) else ()

    @property
    def samples(self) -> int:
        """How many times each member has."""
        return self.number + len(_SHARES) * self.stretches.shape[1]

    def miss(self, other: "SampleTimes") -> bool:
        """Whether `other`, over the same span, has a stretch with none of these in its middle.

        The function that these were laid out for then had no such stretch, and no sample says so.
        """
        if not self.complete:
            return False
        device = other.stretches.device
        first, last = other.stretches
        margin = (last - first) / 4 - _PLACED * (self.span[1] - self.span[0])
        middle = torch.cat([first + margin, last - margin])
        inside = self._inside(device).T.sort().values.contiguous()
        middle = middle.T.expand(max(len(inside), middle.shape[1]), -1).contiguous()
        before = torch.searchsorted(self._spread(device)[:, 0], middle)
        before += torch.searchsorted(inside[0] if len(inside) == 1 else inside, middle)
        return bool((before[:, : len(first)] == before[:, len(first) :]).any())

    def _spread(self, device: torch.device) -> Tensor:
        return irregular_times(*self.span, self.number, device)

    def _inside(self, device: torch.device) -> Tensor:
        first, last = self.stretches.to(device)
        return (first + (last - first) * first.new_tensor(_SHARES)[:, None, None]).flatten(0, 1)


def _stretches(found: Activity, span: tuple[float, float]) -> Tensor:
    """Their first and last times `(2, P, B or 1)`, with the shortest first.

    A member that has fewer than another is given the whole span for the rest.
    """
    whole = found.start.new_tensor([span])
    edges = found.thinned_edges(_STRETCHES // 2)
    edges = torch.cat([whole.expand(len(edges), -1), edges], 1)
    edges = edges.nan_to_num(span[0]).clamp(*span).sort().values
    pieces = torch.stack(torch.broadcast_tensors(found.start, found.stop)).clamp(*span)
    parts = torch.stack([edges[:, :-1], edges[:, 1:]]), pieces
    members = max(x.shape[1] for x in parts)
    ends = torch.cat([x.expand(-1, members, -1) for x in parts], 2).mT
    real = ends[1] - ends[0] > 1e-12 * whole.abs().max()
    ends = ends.where(real, whole.T[..., None])
    lengths, order = (ends[1] - ends[0]).sort(dim=0, stable=True)
    shorter = int((lengths < span[1] - span[0]).any(1).sum())
    return ends.gather(1, order[:shorter].expand(2, -1, -1))
