"""The coefficients of the explicit Runge-Kutta schemes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Tableau:
    rows: Sequence[Sequence[float]]
    weights: Sequence[float]
    nodes: Sequence[float]


CLASSICAL = Tableau(
    [[], [0.5], [0, 0.5], [0, 0, 1.0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0, 0.5, 0.5, 1]
)

# Order 4, with the nodes and weights of five-point Radau quadrature. In an interaction picture the
# largest error is that of integrating fast phases, and this scheme does that to order 9. The order
# conditions leave two coefficients free, which minimise the 2-norm of the fifth-order error terms.
RADAU = Tableau(
    [
        [],
        [0.1397598643437803],
        [-0.2824866205591086, 0.698896188190192],
        [0.7268147375464663, -0.947595051765932, 0.9439373005813418],
        [-0.7036989947527408, 1.6312714134746689, -0.6469837324053671, 0.6623071175689214],
    ],
    [0.04, 0.2231039010835714, 0.31182652297574043, 0.281356015149462, 0.14371356079122617],
    [0, 0.1397598643437803, 0.41640956763108333, 0.7231569863618762, 0.9428958038854823],
)


@functools.cache
def dormand_prince(order: int) -> Tableau:
    """The scheme of order 5 or 8, with the coefficients that SciPy holds."""
    from scipy.integrate import DOP853, RK45

    known = {5: RK45, 8: DOP853}[order]
    return Tableau(known.A.tolist(), known.B.tolist(), known.C.tolist())
