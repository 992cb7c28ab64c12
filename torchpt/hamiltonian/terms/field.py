"""A uniform electric field, in the length or the velocity gauge."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.core.inputs import Values
from torchpt.fields.envelope import bind_envelope
from torchpt.fields.pulses import Pulse
from torchpt.fields.waveforms import Integral
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import Driven, Ingredient, Term
from torchpt.hamiltonian.vector_potential import VectorPulse


@dataclass(frozen=True, eq=False)
class Field(Term):
    """The field E(t) e in the dipole approximation, which pushes electrons along -e.

    Args:
        pulse: E(t), one of `pulses`. The length gauge also takes any real function of time.
        polarization: The direction e, one value per axis, scaled to unit length. The first axis
            by default.
        gauge: "length" adds the potential E(t) e.x, which along a periodic axis is right only
            while the electrons stay away from the boundary. "velocity" adds A(t) to the momentum,
            where A is -e times the integral of E from the start of the pulse.
    """

    pulse: Pulse | Callable[..., Any]
    polarization: Values | None = None
    gauge: str = "length"

    def _bind(self, binding: Binding) -> Ingredient:
        if self.gauge not in ("length", "velocity"):
            raise ValueError(f"Unknown gauge {self.gauge!r}. Use 'length' or 'velocity'.")
        space, direction = binding.space, self._direction(binding)
        if self.gauge == "length":
            if space.kpoints and direction[:, list(space.basis.periodic)].any():
                raise ValueError(
                    "The length gauge breaks the periodicity that k-points rely on. "
                    "Use Field(pulse, gauge='velocity')."
                )
            envelope = bind_envelope(binding, "The field's pulse", self.pulse)
            return Driven(space.position(direction, binding.dtype), envelope, "field")
        if not space.basis.commutes_with_potentials:
            space.grid("The velocity gauge")
        if not isinstance(self.pulse, Pulse):
            raise ValueError(
                "The velocity gauge needs the integral of the field, which a plain function does "
                "not give. Use one of tp.pulses, such as pulses.Tabulated(times, function(times))."
            )
        waveform = self.pulse._waveform(binding)
        return VectorPulse(-direction, Integral(waveform, waveform.primitive()), waveform)

    def _direction(self, binding: Binding) -> Tensor:
        axes = binding.space.axes("Field")
        if self.polarization is None:
            return torch.eye(1, axes, dtype=torch.float64, device=binding.device)
        vector = binding.vector("polarization", self.polarization, axes)
        length = torch.linalg.vector_norm(vector, dim=1, keepdim=True)
        if not length.all():
            raise ValueError("polarization is zero. Give a direction, and sweep the amplitude.")
        return vector / length
