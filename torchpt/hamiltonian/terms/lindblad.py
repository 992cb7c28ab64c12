"""Dissipation by a jump operator."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.core.inputs import Values
from torchpt.core.probes import irregular_times
from torchpt.fields.envelope import Envelope, bind_envelope
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.jump import Jump, negative_rate
from torchpt.hamiltonian.term import Term

_SAMPLES = 64  # of a rate over the run, so that most negative ones are found before any step


@dataclass(frozen=True, eq=False)
class Lindblad(Term):
    """Adds rate (L rho L^H - {L^H L, rho} / 2) to d rho/dt.

    Args:
        operator: The jump operator L, `(*batch, Ng, Ng)` or one sparse matrix. It acts on each
            k-point and spin alike, unless it is a dict with one for "up" and one for "down".
        rate: At least zero. It may be swept, or be a pulse or a function of time.
    """

    operator: Values
    rate: Values | Callable[..., Any] = 1.0

    def __post_init__(self) -> None:
        listed = self.operator if isinstance(self.operator, list | tuple) else ()
        if len(listed) > 1 and all(len(getattr(x, "shape", ())) == 2 for x in listed):
            warnings.warn(
                f"The Lindblad operator is a list of {len(listed)} matrices, which is a batch of "
                "systems with one jump each. For one system with all of them, add a Lindblad term "
                "for each. For the batch, stack them into one array.",
                InputWarning,
                stacklevel=3,
            )

    def _bind(self, binding: Binding) -> Jump:
        if not binding.space.basis.pointwise:
            raise ValueError(
                "Lindblad takes a matrix, and a crystal has other plane waves at each k-point. "
                "Use it with from_matrices, from_pyscf or a Grid."
            )
        if inputs.is_function(self.operator):
            raise ValueError(
                "The Lindblad operator is a function. Give a matrix, and the function as its rate."
            )
        operator = binding.matrix("The Lindblad operator", self.operator, hermitian=False)
        jump = Jump(operator, operator.adjoint(), self._rate(binding), id(self.rate))
        if isinstance(jump.rate, Envelope) and binding.batch is not None:
            with torch.no_grad():
                first, last = binding.times[0], binding.times[-1]
                times = irregular_times(first, last, _SAMPLES, binding.device)
                rates = jump.rate(times)
                largest = rates.nan_to_num(0, 0).max().item()
                jump = replace(jump, pace=max(largest, 1 / (last - first or 1)))
                jump.refuse_negative(rates, times)
        return jump

    def _rate(self, binding: Binding) -> Tensor | Envelope:
        if inputs.is_function(self.rate):
            return bind_envelope(binding, "The Lindblad rate", self.rate)
        rates = inputs.as_finite("The Lindblad rate", self.rate)
        if rates.is_complex():
            raise ValueError("The Lindblad rate is complex. Give a real one, of at least zero.")
        if (rates < 0).any():
            raise negative_rate(f"{rates.min().item():g}")
        return binding.scalar("rate", rates)
