"""A jump operator with its rate, bound to a flat batch."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.term import Ingredient

_POWERS = 6
_ROUNDING = 1e-12  # of the largest rate, or of the `pace`, by which another may be below zero
_DIPS = " A spline can dip below the values of its table: take its maximum with zero."


@dataclass(frozen=True)
class Jump(Ingredient):
    """rate (L rho L^H - {L^H L, rho} / 2) in d rho/dt. It is no part of H.

    Attributes:
        rate: float64 `(B or 1,)`, or a function of time.
        origin: Jumps that were given the same function as their rate share this number.
        pace: A rate that matters in the run, in whatever unit its times are.
    """

    operator: Operator
    adjoint: Operator
    rate: Tensor | Envelope
    origin: int
    pace: float = 1

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return (self.rate,) if isinstance(self.rate, Envelope) else ()

    def rates(self, times: Tensor) -> Tensor:
        """At `times` `(M, B or 1)`, as `(M, B or 1)`. A negative one raises an error."""
        if isinstance(self.rate, Tensor):
            return self.rate.expand(len(times), -1)
        rates = self.rate(times)
        self.refuse_negative(rates, times)
        return rates

    def refuse_negative(self, rates: Tensor, times: Tensor) -> None:
        """Raise an error if any of its `rates` at these `times` is below zero beyond rounding."""
        values = rates.detach().nan_to_num(0.0)
        if values.min() < -_ROUNDING * max(values.max().item(), self.pace):
            time = times.expand_as(values).flatten()[values.argmin()]
            raise negative_rate(f"{values.min():g} at t={time:g}", _DIPS)

    @torch.no_grad()
    def strength(self, like: Tensor) -> Tensor:
        """About the norm of L^H L, `(B or 1,)`, from below. It acts on orbitals `like` these."""
        vector = probes.chirp(like.shape[3:], like)[None, None, None]
        for _ in range(_POWERS):
            vector = self.adjoint(self.operator(vector))
            length = squared_norm(vector, 1).sqrt()[..., None]
            vector = vector / length.clamp(min=1e-30)
        return length.amax((1, 2, 3)).double()


def negative_rate(value: str, hint: str = "") -> ValueError:
    return ValueError(
        f"The Lindblad rate is negative, {value}, so rho would not stay positive. Give a rate "
        f"of at least zero. For gain, use the adjoint as the jump operator.{hint}"
    )
