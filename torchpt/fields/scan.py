"""Finds out, by sampling, how fast a plain function of time changes and where it is not smooth."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

_PIECES = 64
_SAMPLES = 64  # in a piece
_VALUES = 1 << 20  # held at once
_CONTEXT = 8  # samples beyond a piece that the search for edges looks at
_ZOOM = 8
_ZOOMS = 13  # enough to narrow a sample's spacing to rounding

Function = Callable[[Tensor], Tensor]


def scan(
    function: Function, start: float, stop: float, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of an `Activity`, for a function from and to `(..., B or 1)`."""
    count = _PIECES * _SAMPLES
    times = torch.linspace(start, stop, count + 1, dtype=torch.float64, device=device)

    def sample(t: Tensor) -> Tensor:
        return function(t).nan_to_num(0.0, 0.0, 0.0)

    group = _SAMPLES * max(_VALUES // (_SAMPLES * len(function(times[:1]))), 1)
    steepest, highest, rough = [], [], []
    for first in range(0, count, group):
        before = min(first, _CONTEXT)
        values = sample(times[first - before : first + group + _CONTEXT, None])
        own = values[before : before + group + 1]
        steepest.append(own.diff(dim=0).abs().unflatten(0, (-1, _SAMPLES)).amax(1))
        highest.append(own.abs().amax(0))
        rough.append(_is_rough(values.T)[:, before : before + group])
    jumps, size = torch.cat(steepest).T, torch.stack(highest).amax(0)[:, None]
    # The time it takes to cross its whole range; the root gives weak features their due.
    share = jumps.amax(1, keepdim=True) / jumps
    crossing = size / jumps.amax(1, keepdim=True) * share**0.125
    scale = (times[1] - times[0]) * crossing.nan_to_num(torch.inf, torch.inf)
    bounds = times[None, ::_SAMPLES]
    return bounds[:, :-1], bounds[:, 1:], scale, _edges(sample, times, torch.cat(rough, 1))


def _is_rough(values: Tensor) -> Tensor:
    """Whether each four samples in a row hold a jump or a kink: a lone third difference."""
    third = values.diff(3).abs()
    pairs = max_pool1d(pad(third, (4, 4)), 2, 1)
    beside = pairs[:, :-7].maximum(pairs[:, 7:])  # three and four samples away
    noise = 1e-6 * max_pool1d(values.abs(), 4, 1)  # the function may work in float32
    return (third >= max_pool1d(third, 5, 1, 2)) & (third > 8 * beside + noise)


def _edges(function: Function, times: Tensor, rough: Tensor) -> Tensor:
    """Zoom in on each rough place. A member with fewer of them than another gets infinities.

    No scheme samples all of a step, so an edge inside one could escape the error estimate.
    """
    most = int(rough.sum(1).max())
    if not most:
        return times.new_empty(len(rough), 0)
    present, index = rough.to(torch.uint8).topk(most)
    ticks = torch.arange(3 * _ZOOM + 1, device=times.device, dtype=times.dtype)[:, None, None]
    found = []
    for left in times[index].T.split(max(_VALUES // (len(ticks) * len(rough)), 1)):
        spacing = times[1] - times[0]
        for _ in range(_ZOOMS):
            spacing = spacing / _ZOOM
            values = function((left + ticks * spacing).clamp(max=times[-1]))
            left = left + spacing * values.diff(3, 0).abs().argmax(0)
        found.append(left + 1.5 * spacing)
    return torch.cat(found).T.masked_fill(present == 0, torch.inf)
