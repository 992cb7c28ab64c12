"""Functions of time inside the engine."""

import contextlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched, distinct, take, tensors, with_tensors
from torchpt.core.bulk import Tally, in_bulk, takes_bulk
from torchpt.core.errors import GradientError
from torchpt.core.layout import BatchLayout
from torchpt.core.probes import GOLDEN
from torchpt.core.user_function import UserFunction
from torchpt.fields.activity import Activity
from torchpt.fields.faint import Faint
from torchpt.fields.pointwise import for_entries
from torchpt.fields.scan import Scan, merged, scan
from torchpt.fields.waves import is_wave

_NOT_FOR_FLOATS = ArithmeticError, AttributeError, IndexError, RuntimeError, TypeError, ValueError
_MANY_CALLS = 50_000  # with a tensor for one time, which take about a second
_WORTH_SHARING = 1 << 14  # values, from which it pays to find the members that need the same
_REMEDY = "Write it with torch operations on t, and torch.where in place of an `if`."
_GIVE_REAL = "Give real values."


class Envelope(Batched, ABC):
    """A real function of time, bound to a flat batch."""

    @property
    def analytic(self) -> bool:
        """Whether it is known to be smooth to every order between its edges."""
        return self.stepwise

    @property
    def closed_form(self) -> bool:
        """Whether its `activity` is known from its parameters, whatever the tolerance."""
        return self.analytic

    @property
    def indivisible(self) -> bool:
        """Whether a call for some members costs as much as one for all."""
        return False

    @property
    def scanned(self) -> "Envelope | None":
        """The function whose samples give its `activity`, unless its parameters do."""
        return None

    stepwise = False  # It is constant between its edges, whatever its parameters are.

    @abstractmethod
    def __call__(self, t: Tensor) -> Tensor:
        """Values at float64 times `(..., B or 1)`, as `(..., B or 1)`."""

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        """The time scales and edges of f(t) from `start` to `stop`, by default from samples.

        An error of `slight` `(B or 1,)` in the integral of f is too small to matter to rho.
        """
        return judged(scan(self, start, stop, slight.device), slight)

    def tiled(self, copies: int) -> "Envelope":
        return _Tiled(self, copies)


def judged(found: Scan, slight: Tensor, members: Tensor | None = None) -> Activity:
    """With the faint features that matter, where they are at least twice as fast as the rest."""
    activity, bounds = take(Activity(*found[:4]), members), found.bounds[0]
    amplitude, rate, plain = take((*found.features, found.plain), members)
    scale = Faint(amplitude, rate).scale(slight, (bounds[-1] - bounds[0]).item())
    if not (faster := 2 * scale < plain).any():
        return activity
    faint = Activity(*merged(bounds, scale.where(faster, math.inf)), bounds[None, :0])
    return Activity.joined([activity, faint])


@dataclass(frozen=True)
class _Tiled(Envelope):
    """An envelope for `copies` of its members."""

    envelope: Envelope
    copies: int

    def __call__(self, t: Tensor) -> Tensor:
        if t.shape[-1] > 1:
            return self.envelope(t.unflatten(-1, (self.copies, -1))).flatten(-2)
        values = self.envelope(t)
        return values if values.shape[-1] == 1 else values.tile(self.copies)


@dataclass(frozen=True)
class FunctionEnvelope(Envelope):
    """A plain function of time.

    If it closes over a batch of parameters its values have their `shape`, and each member reads its
    entry by its place in `members`. Unless it is `pointwise` it can only be called for all entries,
    and those that no member needs are given the time `rest`.
    """

    function: UserFunction
    elementwise: bool
    shape: tuple[int, ...]
    members: Tensor
    rest: float
    tally: Tally
    wave: bool = False
    """It is made of sines and polynomials alone, so it has no edges and no narrow features."""
    floats: bool = False
    """It takes one time at once, and gives the same for a Python float, which is far faster."""
    bulk: bool = False
    """It is written for one time, and `torch.vmap` makes it take many."""
    pointwise: bool = False
    part: Literal["real", "imag"] | None = None
    """That which it takes of a complex function. Without one, complex values are refused."""
    if_complex: str = _GIVE_REAL  # The remedy that is then named.
    latest: list[Tensor] = field(default_factory=list)
    """The times, members and values of the real part's last call, for the imaginary part."""

    @property
    def scanned(self) -> Envelope:
        return self

    @property
    def analytic(self) -> bool:
        return self.wave

    @property
    def closed_form(self) -> bool:
        return False

    @property
    def indivisible(self) -> bool:
        return math.prod(self.shape) > 1 and not self.pointwise

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        entries, members = self.members.unique(return_inverse=True)
        found = scan(replace(self, members=entries), start, stop, slight.device, self.wave)
        return judged(found, slight, members if len(entries) > 1 else None)

    def __call__(self, t: Tensor) -> Tensor:
        if self.part is None or torch.is_grad_enabled():
            return self._real(self._values(t))
        latest, self.latest[:] = self.latest[:], []
        if self.part == "imag" and latest and latest[0] is t and latest[1].equal(self.members):
            return self._real(latest[2])
        values = self._values(t)
        if self.part == "real":
            self.latest[:] = t, self.members, values
        return self._real(values)

    def _values(self, t: Tensor) -> Tensor:
        if not self.elementwise:
            return self._for_each(t)
        if t.shape[-1] < 4 * math.prod(self.shape) or t.numel() < _WORTH_SHARING:
            return self._of(t)
        # Members that read one entry, as the k-points of one intensity do, often take equal steps.
        first, kinds = distinct((t.movedim(-1, 0), self.members))
        if first is None or kinds is None:
            return self._of(t)
        values = take(self, first)._of(t[..., first])
        return _picked(values.expand(*t.shape[:-1], len(first)), kinds)

    def _of(self, t: Tensor) -> Tensor:
        size, count = math.prod(self.shape), len(self.members)
        # An entry that is not needed may be NaN by now, which would spoil its gradient.
        some = torch.is_grad_enabled() or (self.pointwise and 2 * count < size)
        if size == 1 or (t.shape[-1] == 1 and not some):
            values = self._at(t.reshape(*t.shape, *[1] * len(self.shape)))
            return values[..., 0] if size == 1 else _picked(values[..., 0, :], self.members)
        if self.pointwise:
            picking = partial(for_entries, self.function.function, self.shape, self.members)
            values = replace(self.function, function=picking)(t)
            return values.expand(*t.shape[:-1], max(count, t.shape[-1]))
        times, places = in_rows(t, self.members, size, self.rest)
        return self._at(times.unflatten(-1, self.shape)).flatten(-2)[..., places]

    def _at(self, times: Tensor) -> Tensor:
        """All entries `(..., size)`, at `times` whose last axes broadcast to `shape`."""
        lead = times.shape[: times.ndim - len(self.shape)]
        return self.function(times).expand(*lead, *self.shape).reshape(*lead, -1)

    def _for_each(self, t: Tensor) -> Tensor:
        """At each distinct time, for a function that is written for one, as with `math` or `if`."""
        times, where = t.unique(return_inverse=True)
        if self.floats and not torch.is_grad_enabled():
            values = None
            with contextlib.suppress(*_NOT_FOR_FLOATS):
                values = np.array([complex(self.function.function(x)) for x in times.tolist()])
            if values is not None:
                return torch.from_numpy(values).to(t.device)[where]
        if self.bulk:
            table = in_bulk(self.function, [times])
        else:
            self.tally.add(len(times))
            table = torch.stack([self.function(time) for time in times])
        return table.reshape(len(times), -1)[where, self.members]

    def _real(self, values: Tensor) -> Tensor:
        """Its `part` of the function's `values`, in double precision."""
        if not values.is_complex():
            return (torch.zeros_like(values) if self.part == "imag" else values).double()
        if self.part is None and (values.imag.abs() > 0).any():
            raise ValueError(_complex_message(self.function.name, self.if_complex))
        return (values.imag if self.part == "imag" else values.real).double().contiguous()


def _complex_message(name: str, remedy: str) -> str:
    return f"{name} is complex, which would make H non-Hermitian. {remedy}"


def in_rows(t: Tensor, members: Tensor, size: int, rest: float) -> tuple[Tensor, Tensor]:
    """`t` `(..., B or 1)` as `(..., rows, size)`, and each member's place in the last two axes.

    Its column is its entry among the `members`. Those that read one entry take a row each, and the
    places that are left have the time `rest`.
    """
    entries, order = members.sort(stable=True)
    ranks = torch.arange(len(order), device=t.device) - torch.searchsorted(entries, entries)
    places = torch.empty_like(order).scatter_(0, order, ranks * size + entries)
    times = t.new_full((*t.shape[:-1], (int(ranks.max()) + 1) * size), rest)
    times = times.index_copy(-1, places, t.expand(*t.shape[:-1], len(members)))
    return times.unflatten(-1, (-1, size)), places


def _picked(values: Tensor, index: Tensor) -> Tensor:
    """`values[..., index]`, in a third of the time."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


class TimeFunction(ABC):
    """A function of time with parameters of its own, such as a pulse."""

    @abstractmethod
    def _bind(self, layout: BatchLayout) -> Envelope:
        """Check the parameters and lay them out for one batch and device."""


@dataclass(frozen=True)
class Quadratures:
    """A complex function of time, by its two real ones."""

    real: TimeFunction
    imag: TimeFunction


def bind_envelope(
    layout: BatchLayout, name: str, envelope: Any, if_complex: str = _GIVE_REAL
) -> Envelope:
    """Lay out a pulse, or any real function of time. `if_complex` is the remedy for another."""
    if isinstance(envelope, TimeFunction):
        return envelope._bind(layout)
    if isinstance(envelope, Quadratures):
        raise ValueError(_complex_message(name, if_complex))
    bound = _bind_function(layout, name, envelope, if_complex)
    refuse_moving_jumps(name, bound, layout)
    return bound


def bind_quadratures(layout: BatchLayout, name: str, envelope: Any) -> list[Envelope]:
    """The real and the imaginary part of a function of time. A pulse has only the first."""
    if isinstance(envelope, TimeFunction):
        return [envelope._bind(layout)]
    if isinstance(envelope, Quadratures):
        return [envelope.real._bind(layout), envelope.imag._bind(layout)]
    real = _bind_function(layout, name, envelope, None)
    parts: list[Envelope] = [real, replace(real, part="imag")]
    for part in parts:
        refuse_moving_jumps(name, part, layout)
    return parts


def _bind_function(
    layout: BatchLayout, name: str, envelope: Any, if_complex: str | None
) -> FunctionEnvelope:
    """With no remedy `if_complex`, it is the real part of the function."""
    if not callable(envelope):
        raise ValueError(f"{name} is {envelope!r}. Give a pulse or a function of time.")
    times = torch.tensor(layout.times, dtype=torch.float64, device=layout.device)
    function = UserFunction.probe(name, envelope, *((time,) for time in times))
    with torch.no_grad():
        first = inputs.as_finite(label := f"{name} at t={layout.times[0]:g}", function(times[0]))
        if if_complex and first.is_complex():
            raise ValueError(_complex_message(label, if_complex))
        elementwise = _is_elementwise(function, times, first.ndim)
    tally = Tally(name, _MANY_CALLS, _REMEDY)
    members = layout.flat(
        name, torch.arange(first.numel(), device=first.device).view(*first.shape, 1), 1
    )[:, 0]
    bound = FunctionEnvelope(
        function, elementwise, tuple(first.shape), members, layout.times[0], tally
    )
    bound = replace(bound, if_complex=if_complex) if if_complex else replace(bound, part="real")
    if layout.batch is None or len(times) == 1:
        return bound
    inside = torch.lerp(times[0], times[-1], GOLDEN)
    if elementwise:
        bound = replace(bound, wave=is_wave(envelope, inside))
        bound = replace(bound, pointwise=first.numel() > 1 and _is_pointwise(bound, times))
    elif takes_bulk(function, [times]):
        bound = replace(bound, bulk=True, wave=is_wave(envelope, inside))
    elif not (function.captured or first.ndim):
        bound = replace(bound, floats=_takes_floats(function, times))
    return bound


@torch.no_grad()
def _is_pointwise(envelope: FunctionEnvelope, times: Tensor) -> bool:
    """Whether it can be called for single entries, and then gives the same."""
    some = replace(envelope, members=envelope.members[[0, len(envelope.members) // 2, -1]])
    times = times[[0, len(times) // 2, -1]].roll(1)[None]
    try:
        return torch.allclose(replace(some, pointwise=True)(times), some(times), equal_nan=True)
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False


@torch.no_grad()
def _takes_floats(function: UserFunction, times: Tensor) -> bool:
    try:
        plain = [complex(function.function(time)) for time in times.tolist()]
    except _NOT_FOR_FLOATS:
        return False
    given = torch.stack([function(time).to(torch.complex128) for time in times])
    return torch.allclose(given, given.new_tensor(plain), 1e-14, 0)


def refuse_moving_jumps(name: str, envelope: Envelope, layout: BatchLayout) -> None:
    """Raise GradientError if nudging a parameter moves a jump, which autograd would miss."""
    start, stop, device, own = layout.times[0], layout.times[-1], layout.device, tensors(envelope)
    parameters = [index for index, x in enumerate(own) if x.requires_grad]
    if not parameters or envelope.analytic or start == stop:
        return
    with torch.no_grad():
        edges = scan(envelope, start, stop, device).edges
        size = envelope(torch.linspace(start, stop, 97, dtype=edges.dtype, device=device)[:, None])
    if not edges.numel():
        return
    lag = 1e-11 * (abs(start) + abs(stop))
    around = edges.T.nan_to_num(start, start) + edges.new_tensor([-lag, lag])[:, None, None]

    def nudged(x: Tensor) -> Tensor:
        index = torch.arange(x.numel(), device=x.device).view(x.shape)
        share = max(1e-7, 100 * torch.finfo(x.dtype).eps) * (1 + index * 0.618 % 1)
        return (x.detach() + share * (x.detach().abs() + 1e-2 * (stop - start))).to(x.dtype)

    jump = envelope(around).detach().diff(dim=0).abs()
    for which in parameters:  # one by one, or their shifts may cancel
        moved = with_tensors(envelope, [*own[:which], nudged(own[which]), *own[which + 1 :]])
        left = moved(around).detach().diff(dim=0).abs()
        if ((jump > 1e-5 * size.abs().amax(0)) & (left < jump / 2)).any():
            raise GradientError(
                f"{name} jumps at a time that depends on a tensor that needs a gradient, and time "
                "steps cannot give the gradient in the time of a jump. Switch smoothly, as "
                "torch.sigmoid does, or detach that tensor."
            )


def _is_elementwise(function: UserFunction, times: Tensor, batch_dims: int) -> bool:
    """Whether one call on a tensor of times gives what a call on each time gives."""
    times = times[[0, len(times) // 2, -1]]
    singly = torch.stack([function(time) for time in times])
    try:
        together = function(times.reshape(-1, *[1] * batch_dims))
    except (RuntimeError, TypeError, ValueError, IndexError):
        return False
    if together.shape != singly.shape:
        return False
    # Beside float32 parameters a single time is rounded to float32, and a tensor of them is not.
    return torch.allclose(
        together.to(torch.complex128), singly.to(torch.complex128), 1e-3, 1e-4, equal_nan=True
    )
