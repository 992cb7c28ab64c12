"""H on a clock s of which each member has its own zero and rate: t = start + duration (s - origin).

One run from s = origin to origin + 1 then takes each member through an interval of its own. The
equation keeps its form, with epsilon over the duration in the place of epsilon.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched, member_count
from torchpt.fields.activity import Activity
from torchpt.fields.derivative import Derivative
from torchpt.fields.envelope import Envelope, judged
from torchpt.fields.scan import scan
from torchpt.fields.waveforms import Integral
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import BoundTerm, Context, Coupling, Driven
from torchpt.hamiltonian.vector_potential import VectorPulse

_SPREAD = 2  # times the longest duration, up to which one scan of a function serves all members


@dataclass(frozen=True)
class Clock(Batched):
    """`start` and the positive `duration` are float64 `(B or 1,)`, and have no gradient."""

    start: Tensor
    duration: Tensor
    origin: float

    @classmethod
    def of(cls, start: Tensor, duration: Tensor) -> "Clock":
        """Its origin makes s round as coarsely as t does, so steps keep to their side of a jump."""
        return cls(start, duration, (start.abs().max() / duration.max()).floor().item())

    @property
    def span(self) -> tuple[float, float]:
        return self.origin, self.origin + 1

    def __call__(self, s: Tensor) -> Tensor:
        return torch.addcmul(self.start, self.duration, s - self.origin)

    def reading(self, t: Tensor) -> Tensor:
        """s at the times `t` `(B or 1, n)`."""
        return self.origin + (t - self.start[:, None]) / self.duration[:, None]

    def applied_to(self, system: BoundHamiltonian) -> BoundHamiltonian:
        """A linear `system` as a function of s, without its kicks."""
        if (potential := system.vector_potential) is not None:
            potential = replace(potential, pulses=tuple(map(self._pulse, potential.pulses)))
        return replace(
            system,
            terms=tuple(map(self._term, system.terms)),
            kicks=(),
            epsilon=system.epsilon / self.duration,
            vector_potential=potential,
            given=None,
        )

    def _pulse(self, pulse: VectorPulse) -> VectorPulse:
        envelope = self._envelope(pulse.envelope)
        edges = (
            pulse.rate.edges if isinstance(pulse.rate, Derivative) else self.start[:1, None][:, :0]
        )
        rate = _ClockedRate(envelope, self.reading(edges), pulse.rate, self)
        return VectorPulse(pulse.direction, envelope, rate)

    def _envelope(self, envelope: Envelope) -> Envelope:
        if not isinstance(envelope, Integral):
            return _ClockedEnvelope(envelope, self)
        return Integral(self._envelope(envelope.slope), _ClockedFunction(envelope.primitive, self))

    def _term(self, term: BoundTerm) -> BoundTerm:
        if term.static:
            return term
        if term.modulation is not None and term.hermitian:
            return Driven(term.modulation[0], self._envelope(term.modulation[1]), term.name)
        return _ClockedTerm(term, self)


@dataclass(frozen=True)
class _ClockedFunction(Batched):
    function: Callable[[Tensor], Tensor]
    clock: Clock

    def __call__(self, s: Tensor) -> Tensor:
        return self.function(self.clock(s))


@dataclass(frozen=True)
class _ClockedRate(Derivative):
    """The slope in s of a `function` whose slope in t is `rate`."""

    rate: Envelope
    clock: Clock

    def __call__(self, t: Tensor) -> Tensor:
        return self.clock.duration * self.rate(self.clock(t))

    def limit(self, t: Tensor, side: float) -> Tensor:
        if not isinstance(self.rate, Derivative):
            return self.function(t)
        return self.rate.limit(self.clock(t), side * self.clock.duration.max().item())


@dataclass(frozen=True)
class _ClockedEnvelope(Envelope):
    envelope: Envelope
    clock: Clock

    @property
    def analytic(self) -> bool:
        return self.envelope.analytic

    @property
    def closed_form(self) -> bool:
        return self.envelope.closed_form

    @property
    def indivisible(self) -> bool:
        return self.envelope.indivisible

    @property
    def stepwise(self) -> bool:  # type: ignore[override]
        return self.envelope.stepwise

    def __call__(self, s: Tensor) -> Tensor:
        return self.envelope(self.clock(s))

    def activity(self, start: float, stop: float, slight: Tensor) -> Activity:
        """From one scan of all times, unless members have their own functions or are far apart."""
        clock, scanned = self.clock, self.envelope.scanned
        ends = clock(clock.start.new_tensor([[start], [stop]]))
        first, last = ends[0].min().item(), ends[1].max().item()
        apart = last - first > _SPREAD * (ends[1] - ends[0]).max()
        if scanned is not None and (apart or member_count(scanned) > 1):
            own = _ClockedFunction(scanned, clock)
            return judged(scan(own, start, stop, slight.device, self.analytic), slight)
        found = self.envelope.activity(first, last, (slight * clock.duration).amin(0, True))
        begins, ends, edges = map(clock.reading, (found.start, found.stop, found.edges))
        scale = found.scale / clock.duration[:, None]
        begins, ends, scale = torch.broadcast_tensors(begins, ends, scale)
        return Activity(begins, ends, scale, edges)


@dataclass(frozen=True)
class _ClockedTerm(BoundTerm):
    term: BoundTerm
    clock: Clock

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.term.name

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.term.local

    @property
    def hermitian(self) -> bool:  # type: ignore[override]
        return self.term.hermitian

    @property
    def coupling(self) -> Coupling:
        return self.term.coupling

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return tuple(map(self.clock._envelope, self.term.envelopes))

    def operator(self, context: Context) -> Operator:
        return self.term.operator(replace(context, t=self.clock(context.t)))
