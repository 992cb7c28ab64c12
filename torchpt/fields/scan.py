"""Finds out, by sampling, how fast a plain function of time changes and where it is not smooth."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchpt.core.errors import AccuracyWarning
from torchpt.core.probes import GOLDEN
from torchpt.fields import faint
from torchpt.fields.faint import Faint

_PIECES = 32  # of the run, each with its own time scale
_SAMPLES = 4096  # at first; a narrower feature needs max_step, as `Auto` documents
_WAVE_SAMPLES = 32  # enough to come near the largest value and slope of a few sines
_MOST_SAMPLES = 1 << 18  # after which crowded edges draw a warning
_MOST_VALUES = 1 << 26  # of all members together
_VALUES = 1 << 20  # held at once
_CONTEXT = 8  # samples beyond a piece that the search for edges looks at
_PROBES = 3  # slopes in each piece that are taken between the samples
_NOISE = 1e-6  # the function may work in float32
_ZOOM = 8  # by which each pass narrows the place of an edge
_ZOOMS = 13  # enough to narrow a sample's spacing to rounding
_GRADES = 12  # edges on each side of a cusp, each four times as close as the last
_THINNED = 1024  # samples that are kept to find the faint features that are slower

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class _Survey:
    """What even samples at `times` show, for each member.

    Attributes:
        size, slopes: The largest value `(B, 1)`, and the largest slope in each piece.
        rough: Whether an edge lies among the four samples from each one on.
        unresolved: Whether the rest is rougher than a smooth function would be, `(B,)`.
        features: The faint ones of each piece, at several spacings of the samples.
    """

    times: Tensor
    size: Tensor
    slopes: Tensor
    rough: Tensor
    unresolved: Tensor
    features: list[Faint]


class Scan(NamedTuple):
    """The fields of an `Activity`, and the faint `features` in the pieces between `bounds`."""

    start: Tensor
    stop: Tensor
    scale: Tensor
    edges: Tensor
    bounds: Tensor
    features: Faint
    plain: Tensor  # The time scale in each of those pieces.


def scan(
    function: Function, start: float, stop: float, device: torch.device, wave: bool = False
) -> Scan:
    """Sample a function from and to `(..., B or 1)`.

    A `wave` is known to have no edges and no narrow features, and needs few samples.
    """

    def sample(t: Tensor) -> Tensor:
        return function(t).nan_to_num(0.0, 0.0, 0.0)

    bounds = torch.linspace(start, stop, _PIECES + 1, dtype=torch.float64, device=device)
    if wave:
        size, slopes = _probe(sample, bounds[[0, -1]], _WAVE_SAMPLES)
        scale = (size / slopes.amax(-1)).nan_to_num(torch.inf, torch.inf)
        ends, (lasting, _) = bounds[None, [0, -1]], faint.throughout(sample, start, stop, size)
        return Scan(ends[:, :1], ends[:, 1:], scale, ends[:, :0], ends, lasting, scale)
    size, slopes = _probe(sample, bounds, _PROBES)
    slopes = slopes.median(-1).values  # one probe may straddle a jump
    count, (lasting, noise) = _SAMPLES, faint.throughout(sample, start, stop, size)
    while True:
        survey = _survey(sample, start, stop, count, size, noise)
        # Probes measure a fast but smooth function. Edges that are close need finer samples.
        steep = survey.slopes.amax(1) > 0.1 * survey.size[:, 0] / (stop - start)
        crowded = survey.unresolved & steep
        crowded &= slopes.median(1).values * (stop - start) < count * survey.size[:, 0]
        if not crowded.any() or count * 4 > min(_MOST_SAMPLES, _MOST_VALUES // len(size)):
            break
        count *= 4
    if (crowded & (survey.slopes.amax(1) > 30 * slopes.median(1).values)).any():
        warnings.warn(
            AccuracyWarning(
                f"A function of time has jumps closer than 1/{count // 8} of the run, and steps "
                "may miss some. Give it as pulses.PiecewiseConstant, or run in shorter parts."
            ),
            stacklevel=2,
        )
    slopes = slopes.maximum(survey.slopes)
    steepest = slopes.amax(1, keepdim=True)
    # The time it takes to cross its whole range; the root gives weak features their due.
    scale = (survey.size / steepest * (steepest / slopes) ** 0.125).nan_to_num(torch.inf, torch.inf)
    edges = _edges(sample, survey.times, survey.rough)
    kinds = zip(*survey.features, lasting, strict=True)
    features = Faint(*(torch.cat([x.expand(-1, -1, _PIECES) for x in each], 1) for each in kinds))
    return Scan(
        *merged(bounds, scale), _graded(sample, survey, edges), bounds[None], features, scale
    )


def _probe(function: Function, bounds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest value `(B, 1)` and the slopes `(B, pieces, count)` at irregular times.

    Even samples can fall in step with a wave and take it for a constant. These cannot.
    """
    index = torch.arange(count * (len(bounds) - 1), dtype=bounds.dtype, device=bounds.device)
    span = bounds[-1] - bounds[0]
    times = bounds[0] + span * (index + (index + 1) * GOLDEN % 1) / len(index)
    lag = span / (1 << 20)
    values = function(torch.stack([times, times + lag])[..., None])
    slopes = (values[1] - values[0]).abs() / lag
    return values[0].abs().amax(0)[:, None], slopes.T.unflatten(1, (-1, count))


def _survey(
    function: Function, start: float, stop: float, count: int, size: Tensor, noise: Tensor
) -> _Survey:
    times = torch.linspace(start, stop, count + 1, dtype=torch.float64, device=size.device)
    piece = count // _PIECES
    group = piece * max(_VALUES // (piece * len(size)), 1)
    steepest, rough, fine, coarse = [], [], 0 * size[:, 0], 0 * size[:, 0]
    spacing, stride, finest, thinned = (stop - start) / count, count // _THINNED, [], []
    for first in range(0, count, group):
        before = min(first, _CONTEXT)
        values = function(times[first - before : first + group + _CONTEXT, None]).T
        size = size.maximum(values.abs().amax(1, keepdim=True))
        noise, found = noise.maximum(faint.ROUNDING * size), _is_rough(values)
        rough.append(found[:, before : before + group])
        changes = values.diff()
        fourths = changes.diff(3).abs(), values[:, ::2].diff(4).abs()
        near = torch.zeros_like(values, dtype=torch.bool)
        if found.any():  # what the edges explain is left out
            near = max_pool1d(pad(found.to(values.dtype), (0, 3)), 17, 1, 8) > 0
            edge = max_pool1d(pad(found.to(values.dtype), (2, 2)), 3, 1).bool()
            changes = changes.masked_fill(near[:, :-1] & edge, 0)
            masks = near[:, 2:-2], near[:, ::2][:, 2:-2]
            fourths = fourths[0].masked_fill(masks[0], 0), fourths[1].masked_fill(masks[1], 0)
        own = min(group, count - first)
        thinned.append(values[:, before : before + own + (first + own == count) : stride].clone())
        # Beyond the run's ends there are no samples, so the differences there are hidden too.
        padded, hidden = pad(values, (3, 3)), pad(near[:, 3:-3], (3, 3), value=True)
        window = padded[:, before : before + own + 6], spacing, own // piece, noise
        finest.append(faint.in_samples(*window, hidden[:, before : before + own]))
        steepest.append(changes[:, before : before + group].abs().unflatten(1, (-1, piece)).amax(2))
        fine = fine + (fourths[0] - 8 * _NOISE * size).clamp(min=0).sum(1)
        coarse = coarse + fourths[1].sum(1)
    # Twice the spacing gives these sums 8 times the size if it is smooth, 2 at kinks, 1 at jumps.
    slopes = torch.cat(steepest, 1) / (times[1] - times[0])
    features, kept = (
        [Faint(*(torch.cat(x, 2) for x in zip(*finest, strict=True)))],
        torch.cat(thinned, 1),
    )
    features += [
        faint.in_thinned(kept[:, ::n], n * stride * spacing, _PIECES, noise) for n in (1, 4)
    ]
    return _Survey(times, size, slopes, torch.cat(rough, 1), 3 * fine > coarse, features)


def _is_rough(values: Tensor) -> Tensor:
    """Whether each four samples in a row hold a jump or a kink: a lone third difference."""
    third = values.diff(3).abs()
    wide = pad(third, (4, 4))
    beside = wide[:, :-8].maximum(wide[:, 1:-7]).maximum(wide[:, 7:-1]).maximum(wide[:, 8:])
    lone = third > 8 * beside  # three and four samples away
    if not lone.any():
        return lone
    noise = _NOISE * max_pool1d(values.abs(), 4, 1)
    return (third >= max_pool1d(third, 5, 1, 2)) & (third > 8 * beside + noise)


def merged(bounds: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Starts, stops and time scales, with neighbouring pieces of a similar scale merged."""
    level = scale.log2().floor()
    new = pad(level[:, 1:] != level[:, :-1], (1, 0), value=True)
    run = new.cumsum(1) - 1

    def over_runs(values: Tensor, reduce: str) -> Tensor:
        values = values.expand_as(scale)
        return values.scatter_reduce(1, run, values, reduce, include_self=False).gather(1, run)

    return over_runs(bounds[:-1], "amin"), over_runs(bounds[1:], "amax"), over_runs(scale, "amin")


def _edges(function: Function, times: Tensor, rough: Tensor) -> Tensor:
    """The times `(B or 1, edges)` of jumps and kinks, by zooming in. Infinities are padding.

    No scheme samples all of a step, so an edge inside one could escape the error estimate.
    """
    most = int(rough.sum(1).max())
    if not most:
        return times.new_empty(1, 0)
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


def _graded(function: Function, survey: _Survey, edges: Tensor) -> Tensor:
    """`edges`, and a geometric mesh of further ones towards each cusp among them or at an end.

    A step that ends on a cusp |t - t_0|^a has an error of order 1 + a, whatever the order of its
    scheme, and the estimate would be far too low. Steps between the graded edges keep their order.
    """
    times, members = survey.times, len(survey.size)
    if edges.numel() > _VALUES // 16:
        return edges
    places = torch.cat([times[[0, -1], None].expand(-1, members), edges.T.expand(-1, members)])
    sides = (times[1] - times[0]) * times.new_tensor([-1 / 32, 1 / 32])[:, None, None]
    ticks = times.new_tensor([[1, 2, 3, 4], [4, 8, 12, 16], [16, 32, 48, 64]])
    beside = places + sides * ticks.view(3, 4, 1, 1, 1)  # (spacings, ticks, sides, places, B)
    inside = beside.clamp(times[0], times[-1])
    values = function(inside if edges.numel() else inside[..., :1])
    third = values.diff(3, 1)[:, 0].abs()
    noise = 8 * _NOISE * values[0].abs().amax(0) + 1e-12 * survey.size.T
    # Four times the spacing multiplies a third difference by 4^a, or by 64 if it is smooth.
    cusps = (third[0] > noise) & (third[1:] < 40 * third[:-1]).all(0) & (inside == beside)[-1, -1]
    if not cusps.any():
        return edges
    grades = torch.arange(1, _GRADES + 1, dtype=times.dtype, device=times.device)
    distances = (times[-1] - times[0]) * 0.25 ** grades[:, None, None, None]
    mesh = (places + sides.sign() * distances).masked_fill(~cusps, torch.inf)
    return torch.cat([edges.expand(members, -1), mesh[:, cusps.any(-1)].flatten(0, 1).T], 1)
