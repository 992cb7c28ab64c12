"""The coefficients of the splitting schemes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """Lengths of the drifts and of the kicks between them. The first and last drift may be 0.

    `samples` is the number of evenly spread times that its kicks are worth.
    """

    drifts: tuple[float, ...]
    kicks: tuple[float, ...]
    samples: int

    @property
    def kick_times(self) -> list[float]:
        return list(itertools.accumulate(self.drifts[:-1]))

    @property
    def drift_times(self) -> list[float]:
        return [0.0, *itertools.accumulate(self.kicks)]


def _palindrome(length: int, *first: float) -> tuple[float, ...]:
    """Complete the first coefficients to a symmetric list that sums to one."""
    middle = [1 - 2 * sum(first)] if length % 2 else [0.5 - sum(first)] * 2
    return (*first, *middle, *reversed(first))


def _kick_first(drifts: Sequence[float], kicks: tuple[float, ...], samples: int) -> Scheme:
    return Scheme((0.0, *drifts, 0.0), kicks, samples)


# By order, and then by stages, the number of drifts. The first entry of an order is its default.
# A label (p, q) says that the error linear in the potential has order p, and the quadratic one q.
# Each scheme looks at H only at times inside its step, so a step may end at the edge of a pulse.
SCHEMES = {
    2: {
        # Strang.
        1: _kick_first([1.0], (0.5, 0.5), 1),
        # (8, 2), with kicks at the five Gauss-Lobatto points: SBAB4 of Laskar and Robutel (2001).
        4: _kick_first(
            _palindrome(4, 0.5 - math.sqrt(21) / 14), _palindrome(5, 1 / 20, 49 / 180), 3
        ),
    },
    4: {
        # ABA(10, 6, 4) of Blanes, Casas, Farres, Laskar, Makazaga and Murua (2013).
        9: Scheme(
            _palindrome(
                9,
                0.038094497422412195,
                0.14529871611691375,
                0.20762769572554125,
                0.43590970365152616,
            ),
            _palindrome(8, 0.09585888083707521, 0.20444615314299878, 0.2170703479789911),
            5,
        ),
        # SRKN_6^b of Blanes and Moan (2002).
        6: _kick_first(
            _palindrome(6, 0.245298957184271, 0.604872665711080),
            _palindrome(7, 0.0829844064174052, 0.396309801498368, -0.0390563049223486),
            3,
        ),
    },
    6: {
        # S_10 of Blanes and Moan (2002).
        11: Scheme(
            _palindrome(
                11,
                0.0502627644003922,
                0.413514300428344,
                0.0450798897943977,
                -0.188054853819569,
                0.541960678450780,
            ),
            _palindrome(
                10, 0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175
            ),
            4,
        )
    },
}
