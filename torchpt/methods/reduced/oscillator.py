"""The exact solution of dy/dx = -i w y + f(x) for 0 <= x <= 1, where f is a polynomial."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.core.algebra import phase


@dataclass(frozen=True)
class Oscillator:
    """y = `amplitude` exp(-i w x) + the polynomial with the `coefficients` `(powers, ...)`.

    Where |w| < 1 those two would cancel. There the polynomial is the Taylor series of all of y.
    """

    w: Tensor
    amplitude: Tensor
    coefficients: Tensor

    @classmethod
    def of(cls, w: Tensor, start: Tensor, forcing: Tensor) -> "Oscillator":
        """From y(0) as `start`, and the coefficients `(powers, ...)` of f."""
        slow, eps = w.abs() < 1, torch.finfo(w.dtype).eps
        inverse, rate = 1j * w.where(~slow, torch.inf).reciprocal(), -1j * w * slow
        following = [-inverse * forcing[-1]]
        for power in reversed(range(len(forcing) - 1)):
            following.insert(0, inverse * ((power + 1) * following[0] - forcing[power]))
        series = [start * slow]
        while eps * math.factorial(len(series)) < 1:
            power, change = len(series), rate * series[-1]
            series.append(
                (change + forcing[power - 1] * slow if power <= len(forcing) else change) / power
            )
        both = [x + y for x, y in zip(series, following, strict=False)] + series[len(following) :]
        return cls(w, start * ~slow - following[0], torch.stack(torch.broadcast_tensors(*both)))

    def __call__(self, x: Tensor) -> Tensor:
        """y `(Q, B, ...)` at the float64 `x` `(Q, B or 1)`, if `w` leads with the member axis."""
        count, members, *rest = self.coefficients.shape
        powers = (x.T[..., None] ** torch.arange(count, device=x.device)).to(self.w.dtype)
        parts = torch.view_as_real(self.coefficients).flatten(2).transpose(0, 1)
        values = torch.view_as_complex((powers @ parts).view(members, len(x), *rest, 2))
        angles = -x.to(self.w.dtype)[(..., *[None] * len(rest))] * self.w
        return torch.addcmul(values.transpose(0, 1), self.amplitude, phase(angles))
