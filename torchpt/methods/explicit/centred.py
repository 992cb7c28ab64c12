"""Explicit steps with an energy taken out of H for each orbital, so that they can be long.

The error of a step goes as a high power of the frequencies. So the best centre is not the mean
energy: it lies towards whatever is excited, where a high moment of the orbital's spectrum is least.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import phase
from torchpt.methods.block import to_device
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.slopes import Moment, Slopes

_PRODUCTS = 4  # by H, which give the moments up to the eighth
_SHIFTS = np.linspace(-1.5, 1.5, 49)  # that are tried, in units of the root of that moment


class CentredMarch(March):
    """The orbitals lack the phase that their `energies` would have given them since the `origin`.

    Those are chosen anew after every `period` calls of `take`.
    """

    def __init__(
        self, slopes: Slopes, phi: Tensor, copies: int, radius: Tensor, period: int
    ) -> None:
        super().__init__(slopes, phi, copies, radius)
        self.period, self._calls = period, 0
        self.energies, self.origin = phi.real.new_zeros(1, 1, 1, 1), np.zeros((1, 1))

    def prepare(
        self, starts: np.ndarray, times: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> np.ndarray:
        if self._calls % self.period == 0:
            self._centre(starts[:, 0], times, taus, drives)
        self._calls += 1
        return self.origin.repeat(starts.shape[1], 1)

    def arrived(self, phi: Tensor, clock: np.ndarray) -> Tensor:
        lag = self.moved(self.origin - clock[:, None]).view(-1, 1, 1, 1)
        return phi * phase(lag * self.rates).to(phi.dtype)

    def _centre(
        self, clock: np.ndarray, times: Tensor, taus: Tensor, drives: dict[int, Tensor]
    ) -> None:
        """Choose the `energies` at `clock`, for the mean of the coming `drives`."""
        buffers, slopes = self.buffers, self.slopes
        if self._calls:
            self.orbitals.copy_(self.arrived(self.orbitals, clock))
        else:
            slopes.take_out(self.energies)
        buffers.point.copy_(self.orbitals)
        weights, tau = taus / taus.sum(0).clamp(min=1e-300), 1 / self.radius
        means = {index: (weights * x).sum(0, keepdim=True) for index, x in drives.items()}
        angles = _offsets(slopes, next(slopes.moments(times[:1], tau[None], means)))
        self.energies = (self.energies + (angles / tau[:, None, None])[..., None]).to(buffers.real)
        slopes.take_out(self.energies)
        self.origin = clock[:, None]

    def _applied(self, time: Tensor, drives: dict[int, Tensor]) -> Tensor:
        _, _, slope, target = self.buffers.stages[0]
        self.buffers.point.copy_(self.orbitals)
        moment = next(self.slopes.moments(time, torch.ones_like(time), drives))
        self.slopes.write(slope, target, *moment)
        return slope.mul_(1j)

    def _step(
        self, sizes: np.ndarray, moments: Iterator[Moment], needed: list[bool], dense: DenseOutput
    ) -> None:
        buffers, write, mv = self.buffers, self.slopes.write, torch.mv
        (*stages, last), point = buffers.stages, buffers.flat_point
        for wanted, (errors, error) in zip(needed, buffers.error_rows, strict=False):
            for (known, weights, slope, target), moment in zip(stages, moments, strict=False):
                mv(known, weights, out=point)
                write(slope, target, *moment)
            torch.mm(*buffers.embedded, out=errors)
            mv(last.known, last.weights, out=point)
            if wanted:
                write(last.slope, last.target, *moment)
                dense.collect(buffers.terms)
            self.orbitals.copy_(buffers.point)
            if self.copies > 1:
                self._push(error)


@functools.cache
def _expansion() -> np.ndarray:
    """The matrix from the moments about the mean to the highest one about each of the shifts."""
    top = 2 * _PRODUCTS
    return np.array([math.comb(top, k) * (-_SHIFTS) ** (top - k) for k in range(top + 1)])


def _offsets(slopes: Slopes, moment: Moment) -> Tensor:
    """From the present centres to the best ones at the buffers' `point`, `(B, K, N or 1)`.

    They are angles, for the tau of the `moment`. A mean field sees the relative phases of orbitals
    between which sigma has a coherence, so then they all get one.
    """
    buffers = slopes.buffers
    powers, stages = buffers.terms[1 : 2 * _PRODUCTS + 2], buffers.stages[3:]
    together = slopes.occupations is None and slopes.system.nonlinear
    last, mean = powers[0].copy_(buffers.point), None
    for _, _, slope, target in stages[:_PRODUCTS]:  # (-i (H - mean))^k Phi
        slopes.write(slope, target, *moment, last)
        if mean is None:
            torch.add(last, slope, alpha=1j, out=powers[2])
            norm, square, mixed = buffers.squares(powers[:3]).unbind()
            mean = (mixed - norm - square) / (2 * norm.clamp(min=1e-30))
            mean = mean.mean(-1, keepdim=True) if together else mean
            turn = 1j * mean[..., None]
        last = slope.addcmul_(turn, last)
    # The odd moments come from the norms of sums, which are quicker than inner products.
    torch.add(powers[:_PRODUCTS], powers[1 : _PRODUCTS + 1], alpha=1j, out=powers[_PRODUCTS + 1 :])
    even, sums = buffers.squares(powers).double().split([_PRODUCTS + 1, _PRODUCTS])
    odd = (sums - even[:-1] - even[1:]) / 2
    odd = odd.clamp(-(bound := (even[:-1] * even[1:]).sqrt()), bound)  # but for rounding
    moments = torch.cat([torch.stack([even[:-1], odd], 1).flatten(0, 1), even[-1:]]).movedim(0, -1)
    moments = moments.sum(2, keepdim=True) if together else moments
    unit = (moments[..., -1:] / moments[..., :1]) ** (0.5 / _PRODUCTS)
    scaled = moments / unit ** torch.arange(2 * _PRODUCTS + 1, device=unit.device)
    best = (scaled @ to_device(unit.device, _expansion())).argmin(-1)
    shift = to_device(unit.device, _SHIFTS)[best] * unit[..., 0]
    assert mean is not None
    return (mean + shift.nan_to_num(0, 0, 0)).nan_to_num(0, 0, 0)
