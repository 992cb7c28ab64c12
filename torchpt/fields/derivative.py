"""The slope of a function of time between its edges, and its limits from either side of one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.core import probes
from torchpt.core.batch import tensors
from torchpt.fields.envelope import Envelope

_LAG = 1e-3  # the error of the slope is about (omega lag)^4, and 1e-12 from rounding
_LAGS_IN_PIECE = 50  # at least, between two edges
_NODES = np.arange(-2.0, 3.0)  # in lags
_CLEARANCE = 2.5  # lags from the middle node to an edge, so that no node lies on it
_SAMPLES, _NO_JUMP = 64, 1e-6  # of a function, and the share of their size that counts as nothing
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def resolution(start: float, stop: float) -> float:
    """The distance within which two times of a run are one, as they differ only by rounding."""
    return 64 * math.ulp(max(abs(start), abs(stop), _LAG))


def has_moving_kink(function: Envelope, times: Sequence[float], device: torch.device) -> bool:
    """Whether its slope jumps, within `times`, at a time that depends on a tensor with a gradient.

    Its derivative in that tensor then jumps there.
    """
    moving, start, stop = [x for x in tensors(function) if x.requires_grad], min(times), max(times)
    if not (moving and torch.is_grad_enabled() and start < stop):
        return False
    samples = probes.irregular_times(start, stop, _SAMPLES, device)
    with torch.no_grad():
        edges = function.activity(start, stop, samples.new_full((1,), math.inf)).edges.T
    if not (inside := (start <= edges) & (edges <= stop)).any():
        return False

    def sizes(values: Tensor) -> list[Tensor]:
        weights = probes.pattern(values.numel(), device).real.view(values.shape)
        found = torch.autograd.grad(values, moving, weights, retain_graph=True, allow_unused=True)
        return [x.nan_to_num(0).norm() for x in found if x is not None]

    edges, lag = edges.where(inside, samples[0]), 16 * resolution(start, stop)
    pairs = zip(
        sizes(function(edges + lag) - function(edges - lag)), sizes(function(samples)), strict=True
    )
    return any(jump > _NO_JUMP * usual for jump, usual in pairs)


@dataclass(frozen=True)
class Derivative(Envelope):
    """The slope of `function`, from the polynomial through five values in the same smooth piece.

    That is the central difference of fourth order, except next to one of the `edges`
    `(B or 1, n)`, which are sorted and padded with infinities. So a jump adds nothing to the slope.
    """

    function: Envelope
    edges: Tensor

    @classmethod
    def of(cls, function: Envelope, times: Sequence[float], device: torch.device) -> Self:
        """For a run over `times`. Its ends count as edges, since no search can see beyond them."""
        start, stop = min(times), max(times)
        edges = torch.tensor([[start, stop]], dtype=torch.float64, device=device)
        if start < stop:
            with torch.no_grad():
                found = function.activity(start, stop, edges.new_full((1,), math.inf)).edges
            edges = torch.cat([edges.expand(len(found), -1), found.detach()], 1).sort().values
        repeated = pad(edges.diff() <= resolution(start, stop), (1, 0))
        edges = edges.masked_fill(repeated, math.inf).sort().values
        return cls(function, pad(pad(edges, (1, 0), value=-math.inf), (0, 1), value=math.inf))

    def __call__(self, t: Tensor) -> Tensor:
        coefficients, x, lag = self._polynomial(t, t)
        return sum(n * coefficients[n] * x ** (n - 1) for n in range(1, len(_NODES))) / lag

    def limit(self, t: Tensor, side: float) -> Tensor:
        """The value at `t` of the smooth piece of `function` that holds `t + side`."""
        coefficients, x, _ = self._polynomial(t, t + side)
        return sum((c * x**n for n, c in enumerate(coefficients)), 0 * x)

    def _polynomial(self, t: Tensor, inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its coefficients in the piece that holds `inside`, its argument at `t`, and the lag."""
        inside = inside.detach().expand(*t.shape[:-1], max(t.shape[-1], len(self.edges)))
        rows = inside.reshape(-1, len(self.edges)).T.contiguous()
        after = torch.searchsorted(self.edges, rows, right=True).clamp(1, self.edges.shape[1] - 1)
        left, right = (self.edges.gather(1, i).T.reshape(inside.shape) for i in (after - 1, after))
        lag = ((right - left) / _LAGS_IN_PIECE).clamp(max=_LAG)
        middle = t.clamp(left + _CLEARANCE * lag, right - _CLEARANCE * lag)
        values = self.function(middle + lag * t.new_tensor(_NODES).view(-1, *[1] * t.ndim))
        coefficients = torch.tensordot(t.new_tensor(_TO_POWERS[1:]), values - values[2], 1)
        return torch.cat([values[2:3], coefficients]), (t - middle) / lag, lag
