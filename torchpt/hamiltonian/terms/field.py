"""A uniform electric field, in the length or the velocity gauge."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.errors import GradientError
from torchpt.core.inputs import Values
from torchpt.fields.calculus import SwitchedOn, primitive
from torchpt.fields.derivative import Derivative, has_moving_kink
from torchpt.fields.envelope import bind_envelope
from torchpt.fields.pulses import Pulse
from torchpt.fields.waveforms import Integral, Waveform
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import Context, Driven, Ingredient, Term
from torchpt.hamiltonian.vector_potential import VectorPulse

_NAME = "The field's pulse"


@dataclass(frozen=True, eq=False)
class Field(Term):
    """The field E(t) e in the dipole approximation, which pushes electrons along -e.

    Args:
        pulse: E(t), as one of `pulses` or any real function of time.
        polarization: The direction e, one value per axis, scaled to unit length. The first axis
            by default.
        gauge: "length" adds the potential E(t) e.x, which along a periodic axis is right only
            while the electrons stay away from the boundary. "velocity" adds A(t) to the momentum,
            where A is -e times the integral of E from the start of the pulse. In a
            tight-binding model the two are the same, and both act through A.
        given: "A" reads `pulse` as the vector potential A(t) e, so that E = -dA/dt. It needs the
            velocity gauge.
        start: When a plain function E(t) is switched on in the velocity gauge. By default at 0.
    """

    pulse: Pulse | Callable[..., Any]
    polarization: Values | None = None
    gauge: str = "length"
    _: KW_ONLY
    given: str = "E"
    start: float | None = None

    def _bind(self, binding: Binding) -> Ingredient:
        space = binding.space
        self._check_options(velocity := self.gauge == "velocity" or space.basis.comoving)
        direction = self._direction(binding)
        if not velocity:
            if space.kpoints and direction[:, list(space.basis.periodic)].any():
                raise ValueError(
                    "The length gauge breaks the periodicity that k-points rely on. "
                    "Use Field(pulse, gauge='velocity')."
                )
            shape = space.position(direction, binding.dtype, binding.centres)
            envelope = bind_envelope(binding, _NAME, self.pulse)
            return _LengthGauge(shape, envelope, "field", direction=direction)
        if space.basis.discrete and not space.basis.comoving:
            space.grid("The velocity gauge")
        pulse, model = self._potential(binding, direction), space.tight_binding
        if model and model.centres is not None and self._has_moving_jump(binding, pulse):
            raise GradientError(
                "The field has a jump that moves with a tensor that needs a gradient, and a "
                "tight-binding model cannot give that. Let E start and end at zero, give a jump of "
                "A as a Kick, or detach that tensor."
            )
        return pulse

    def _has_moving_jump(self, binding: Binding, pulse: VectorPulse) -> bool:
        """Whether E has one. A plain function E(t) was checked as it was bound."""
        if self.given == "A":
            return has_moving_kink(pulse.envelope, binding.times, binding.device)
        return isinstance(pulse.rate, Waveform) and pulse.rate.has_moving_jump(binding.times[0])

    def _potential(self, binding: Binding, direction: Tensor) -> VectorPulse:
        if self.given == "A":
            envelope = bind_envelope(binding, _NAME, self.pulse)
            rate = Derivative.of(envelope, binding.times, binding.device)
            return VectorPulse(direction, envelope, rate)
        if isinstance(self.pulse, Pulse):
            waveform = self.pulse._waveform(binding)
            return VectorPulse(-direction, Integral(waveform, waveform.primitive()), waveform)
        start = self._start(binding)
        field = SwitchedOn(bind_envelope(binding, _NAME, self.pulse), start)
        area = primitive(field, start, max(binding.times), binding.device)
        return VectorPulse(-direction, Integral(field, area), field)

    def _check_options(self, velocity: bool) -> None:
        if self.gauge not in ("length", "velocity"):
            raise ValueError(f"Unknown gauge {self.gauge!r}. Use 'length' or 'velocity'.")
        if self.given not in ("E", "A"):
            raise ValueError(f"given is {self.given!r}. Use 'E' for a field or 'A'.")
        if self.given == "A" and not velocity:
            raise ValueError("A pulse that is given as A(t) needs gauge='velocity'.")
        integrated = velocity and self.given == "E"
        if self.start is not None and (isinstance(self.pulse, Pulse) or not integrated):
            raise ValueError(
                "start applies only to a plain function E(t) in the velocity gauge. Leave it out, "
                "and give a pulse a delay."
            )

    def _start(self, binding: Binding) -> float:
        """The lower limit of the integral. It is not the run's start, so that runs can chain."""
        if self.start is not None:
            start = inputs.as_real("start", self.start)
            if start.ndim or start.requires_grad:
                raise ValueError("start must be one plain number, for all members.")
            return start.item()
        if (first := min(binding.times)) < 0:
            raise ValueError(
                f"The velocity gauge integrates a plain function from t=0, and t={first:g} is "
                f"before that. Say when it is switched on, as in Field(..., start={first:g})."
            )
        return 0.0

    def _direction(self, binding: Binding) -> Tensor:
        axes = binding.space.axes("Field")
        if self.polarization is None:
            return torch.eye(1, axes, dtype=torch.float64, device=binding.device)
        vector = binding.vector("polarization", self.polarization, axes)
        length = torch.linalg.vector_norm(vector, dim=1, keepdim=True)
        if not length.all():
            raise ValueError("polarization is zero. Give a direction, and sweep the amplitude.")
        return vector / length


@dataclass(frozen=True, kw_only=True)
class _LengthGauge(Driven):
    """E(t) e.x, where the `direction` e is `(B or 1, axes)`."""

    direction: Tensor

    of_field = True

    def electric_field(self, context: Context) -> Tensor:
        return self.direction * self.envelope(context.t)[:, None]
