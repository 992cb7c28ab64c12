"""The scheme of order 8 by Dormand and Prince, with its error estimate and an interpolant.

The coefficients are those that SciPy holds, from Hairer, Nørsett and Wanner, *Solving Ordinary
Differential Equations I*, section II.10. Slope 12 is that at the end of the step.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts2
from numpy.polynomial.polynomial import polyfit
from torch import Tensor

from torchpt.methods.block import to_device

STAGES, ORDER = 12, 8
DEGREE = 7  # of the interpolant, which has order 6 and takes no stage but the slope at the end
TERMS = [0, 1, *range(4, STAGES + 2)]  # Slopes 1 and 2 have no weight after stage 4.
# For one mode that turns by z in a step, the embedded errors have the ratio z^2 / 300. The step's
# own error is then 0.005 z^3 times the first of them, and the interpolant's 0.05 z times. Drives
# give more, which these factors allow for. In a mixture of modes the ratio tells the z of the large
# ones, while the error comes from the fast ones. So one factor of z is at least a large share of
# that of the highest frequency.
_RATIO, _AT_END, _INSIDE, _SHARE = 300, 0.01, 0.1, 0.7
_FASTEST = 6  # the z up to which the scheme is stable
# What rounding makes of an embedded error, in machine epsilons. The stages have weights up to 43.
_NOISE = 10
STABLE = 5.2  # the z that steps keep to, as the highest frequency is known only to a tenth

Tree = tuple[np.ndarray, int]  # Its elementary weight at each stage, and its density.


@dataclass(frozen=True)
class Scheme:
    """Weights on the start of a step, followed by its 13 slopes.

    Attributes:
        stages: `(13, 14)`, for the point of each stage. The last is the end of the step.
        errors: `(2, 14)`, for the distances to the embedded solutions of orders 5 and 3.
        interpolant: `(8, 12)`, for the powers of a time from -1 to 1, on the `TERMS` alone.
    """

    nodes: np.ndarray
    stages: np.ndarray
    errors: np.ndarray
    interpolant: np.ndarray


@functools.cache
def scheme() -> Scheme:
    from scipy.integrate import DOP853

    matrix = np.zeros((STAGES + 1, STAGES + 1))
    matrix[:STAGES, :STAGES], matrix[STAGES, :STAGES] = DOP853.A, DOP853.B
    errors = np.pad(np.stack([DOP853.E5, DOP853.E3]), ((0, 0), (1, 0)))
    stages = np.pad(matrix, ((0, 0), (1, 0)), constant_values=1)
    interpolant = np.column_stack([np.eye(DEGREE + 1, 1), _interpolant(matrix)])[:, TERMS]
    return Scheme(DOP853.C, stages, errors, interpolant)


@functools.cache
def stage_weights(real: torch.dtype) -> np.ndarray:
    """The scheme's `stages` in this precision.

    Plain rounding would change the rate of each mode, and so add the same error in every step. The
    smallest weights of the end, which are rounded most finely, make up for that.
    """
    exact = scheme().stages
    stages = torch.tensor(exact, device="cpu").to(real).double().numpy()
    fine = 1 + np.argsort(np.where(exact[-1, 1:] == 0, np.inf, abs(exact[-1, 1:])))[:4]

    def powers(weights: np.ndarray) -> np.ndarray:  # of z in each stage, for y' = z y
        return np.array([np.linalg.matrix_power(weights[:, 1:], k).sum(1) for k in range(5)])

    found, wanted = powers(stages), powers(exact)
    stages[-1, fine] += np.linalg.solve(found[:-1, fine - 1], (wanted - found)[1:, -1])
    return stages


def stored_sums(rows: Tensor) -> tuple[list[tuple[Tensor, Tensor, int]], tuple[Tensor, Tensor]]:
    """The views by which steps work in place, in real `rows` `(14, n)`.

    Those hold slopes 1 and 2, and then the `TERMS`, so every late sum reads one stretch of memory.
    For each stage it gives the matrix and the weights whose product is its point, and the row of
    its slope. The two embedded errors are the product of the last pair.
    """
    stored, stages = [2, 3, *TERMS], []
    every = np.concatenate([stage_weights(rows.dtype), scheme().errors])[:, stored]
    weights = to_device(rows.device, every).to(rows.dtype)
    for stage in range(STAGES + 1):
        used = slice(0 if 2 <= stage <= 4 else 2, max(stage + 1, 3 + bool(stage)))
        stages.append((rows[used].T, weights[stage, used], stored.index(stage + 1)))
    return stages, (weights[STAGES + 1 :, 2:-1], rows[2:-1])


def interpolation(shares: Tensor) -> Tensor:
    """The weights `(..., 12)` on the `TERMS` of a step, for the states at `shares` of it."""
    x, powers = (2 * shares.flatten() - 1).clamp(-1, 1), shares.new_ones(DEGREE + 1, shares.numel())
    for lower, power in pairwise(powers):
        torch.mul(lower, x, out=power)
    return (powers.T @ to_device(shares.device, scheme().interpolant)).unflatten(0, shares.shape)


def step_errors(squares: Tensor, weights: Tensor, highest: Tensor, jitter: Tensor) -> Tensor:
    """The squared errors `(2, S, ...)` at the ends of steps and inside them.

    `squares` `(S, 2, ...)` are those of the two embedded errors of each orbital, which count with
    their `weights`. Rounding is left out of them, as no shorter step would lessen it. `highest` is
    the angle by which the highest frequency turns in each step, and `jitter` that by which it
    turns in the rounding of the clock.
    """
    five, three = squares.double().unbind(1)
    five = (five - (_NOISE * torch.finfo(squares.dtype).eps + jitter) ** 2).clamp(min=0)
    angle = (five * _RATIO**2 / (three + 1e-300)).sqrt().clamp(max=_FASTEST**2)  # z^2
    inside = five * angle * weights
    fastest = angle.maximum((_SHARE * highest.clamp(max=_FASTEST)).square())
    return torch.stack([inside * (_AT_END**2 * angle * fastest), _INSIDE**2 * inside])


def error_of_jumps(squares: Tensor) -> Tensor:
    """That of steps whose slopes may jump: the first embedded error itself, from its `squares`.

    `step_errors` takes the slopes for smooth, and then finds as little as a hundredth of that.
    """
    return (squares.double().sqrt() - _NOISE * torch.finfo(squares.dtype).eps).clamp(min=0)


def ratio_for(highest: Tensor) -> Tensor:
    """The error of a step over its first embedded one, if all is as fast as its `highest` angle."""
    return _AT_END * (_SHARE * highest.clamp(max=_FASTEST)) ** 3


def _interpolant(matrix: np.ndarray) -> np.ndarray:
    """Solve the conditions up to order 6. The one free direction minimises those of order 7."""
    shares, trees = (1 + chebpts2(DEGREE + 1)) / 2, _trees(matrix, DEGREE)

    def conditions(orders: range) -> tuple[np.ndarray, np.ndarray]:
        pairs = [(x, shares**order / density) for order in orders for x, density in trees[order]]
        return np.array([x for x, _ in pairs]), np.array([x for _, x in pairs])

    (exact, wanted), (near, aim) = conditions(range(1, DEGREE)), conditions(range(7, 8))
    weights = np.linalg.lstsq(exact, wanted, rcond=1e-11)[0]
    free = np.linalg.svd(exact)[2][-1:].T
    weights += free @ np.linalg.lstsq(near @ free, aim - near @ weights, rcond=None)[0]
    weights[:, 0], weights[:, -1], weights[1:3] = 0, matrix[-1], 0  # as they are, but for rounding
    return polyfit(2 * shares - 1, weights.T, DEGREE)


def _trees(matrix: np.ndarray, most: int) -> dict[int, list[Tree]]:
    """Butcher's rooted trees with up to `most` vertices, by that number."""
    trees: dict[int, list[Tree]] = {}

    def forests(vertices: int, largest: tuple[int, int]) -> Iterator[Tree]:
        if not vertices:
            yield np.ones(len(matrix)), 1
        for order in range(1, min(vertices, largest[0]) + 1):
            for index, (weight, density) in enumerate(trees[order]):
                if (order, index) <= largest:
                    for others, product in forests(vertices - order, (order, index)):
                        yield (matrix @ weight) * others, density * product

    for order in range(1, most + 1):
        trees[order] = [(x, order * density) for x, density in forests(order - 1, (order, 0))]
    return trees
