"""The numbers of collocation on five Lobatto nodes, where a step also knows two nodes of the last.

Times are in units of the step, and arrays lead with the member axis.
"""

import math
from typing import NamedTuple

import numpy as np

NODES = 0.5 + np.array([-0.5, -math.sqrt(3 / 28), 0, math.sqrt(3 / 28), 0.5])
PAST = slice(2, 4)  # the nodes whose values the next step takes
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
"""From the values on the nodes to the coefficients of their polynomial."""
NODAL = np.polynomial.polynomial.polyfromroots(NODES)
"""The coefficients of the polynomial that vanishes on the nodes, which is the shape of an error."""

_PREDICTED_FROM = 3  # values. More than that make the steps unstable sooner.
_MOST_GROWTH = 4.0  # a step this much longer than the last does without it


class Extrapolation(NamedTuple):
    """Linear maps of the values on the past nodes, followed by those on a step's own.

    Attributes:
        predictors: For each node after the first, from the n values before it to all nodes,
            `(B or 1, 5, n)`.
        excess: From the last six values to the coefficient of `NODAL`, `(B or 1, 1, 6)`.
    """

    predictors: list[np.ndarray]
    excess: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, last: np.ndarray) -> "Extrapolation":
        """For steps of `sizes` after those of the sizes `last`, which are zero at a start."""
        sizes, last = np.broadcast_arrays(sizes, last[:1] if (last == last[0]).all() else last)
        usable = (sizes > 0) & (sizes <= _MOST_GROWTH * last)
        past = np.divide(last, sizes, out=np.ones(len(sizes)), where=usable)[:, None]
        times = np.concatenate([past * (NODES[PAST] - 1), np.tile(NODES, (len(past), 1))], 1)
        predictors, usable = [], usable[:, None, None]
        for node in range(1, len(NODES)):
            count = max(node, _PREDICTED_FROM)
            alone = np.pad(_lagrange(NODES[None, :node]), ((0, 0), (0, 0), (count - node, 0)))
            known = _lagrange(times[:, : node - len(NODES)][:, -count:])
            predictors.append(np.where(usable, known, alone))
        # With no past, the next coefficient is taken to be as large as the last.
        excess = _to_powers(times[:, 1:])[:, -1:]
        return cls(predictors, np.where(usable, excess, np.pad(TO_POWERS[-1], (1, 0))))


def _to_powers(points: np.ndarray) -> np.ndarray:
    return np.linalg.inv(points[..., None] ** np.arange(points.shape[1]))


def _lagrange(points: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of `points` `(B, n)` on the nodes, `(B, 5, n)`."""
    return np.asarray(NODES[:, None] ** np.arange(points.shape[1]) @ _to_powers(points))
