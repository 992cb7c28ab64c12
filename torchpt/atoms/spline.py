"""Radial functions as cubic splines that torch can evaluate and differentiate."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchpt.core.batch import Batched


def spline_coefficients(values: np.ndarray) -> np.ndarray:
    """For evenly spaced `values` `(functions, knots)`, the table `(4, functions, knots)`.

    Its last piece is zero, and stands for everything beyond the knots.
    """
    pieces = CubicSpline(np.arange(values.shape[1]), values, axis=1).c.swapaxes(1, 2)
    return np.pad(pieces, ((0, 0), (0, 0), (0, 1)))


@dataclass(frozen=True)
class RadialSplines(Batched):
    """Splines with knots `step` apart, from 0. `coefficients` is `(1, 4, functions, knots)`."""

    coefficients: Tensor
    step: float

    def __call__(self, x: Tensor, *, slope: bool = False) -> Tensor:
        """The values `(functions, *x.shape)` at x >= 0, or their first derivatives."""
        x = x / self.step
        piece = x.detach().nan_to_num(0).clamp(0, self.coefficients.shape[-1] - 1).long()
        table, past = self.coefficients[0], x - piece
        rows = table.flatten(0, 1).gather(1, piece.flatten().expand(4 * table.shape[1], -1))
        a, b, c, d = rows.view(4, -1, *x.shape)
        if slope:
            return torch.addcmul(c, torch.addcmul(2 * b, a, past, value=3), past) / self.step
        return torch.addcmul(d, torch.addcmul(c, torch.addcmul(b, a, past), past), past)
