"""One step of exponential collocation by two sweeps, with an estimate of its error.

R is replaced by the polynomial through its values on the nodes, and the rest is integrated exactly.
The first sweep goes from node to node, and predicts R from its last few values. The second one
corrects each node from all the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.algebra import Map, phase
from torchpt.core.batch import Batched, per_member
from torchpt.methods.block import to_device
from torchpt.methods.reduced.oscillator import Oscillator
from torchpt.methods.reduced.scheme import NODAL, NODES, TO_POWERS, Extrapolation

_SLOWEST = 0.9  # the ratio of two sweeps' changes that stands for no convergence
_MIDDLE = len(NODES) // 2


@dataclass(frozen=True)
class Tables(Batched):
    """What each of these adds to d, for steps of one size. All are `(B or 1, K, N, size)`.

    Attributes:
        turns: The start, at each node after the first.
        weights: R on each node, at each node after the first.
        nodal, midway: An R that is `NODAL`, at the end and in the middle.
    """

    turns: tuple[Tensor, ...]
    weights: tuple[tuple[Tensor, ...], ...]
    nodal: Tensor
    midway: Tensor

    @classmethod
    def of(cls, h: Tensor, frequencies: Tensor, state: torch.dtype, work: torch.dtype) -> "Tables":
        """The last turn has the precision of the `state`, since its errors would add up."""
        h, nodes = per_member(h, frequencies), to_device(h.device, NODES[1:, None])
        w = h * frequencies

        def response(coefficients: np.ndarray, at: Tensor) -> tuple[Tensor, ...]:
            forcing = -1j * h * to_device(h.device, coefficients)[:, None, None, None, None]
            return Oscillator.of(w, 0j * w, forcing)(at).to(work).unbind()

        weights = tuple(zip(*(response(x, nodes) for x in TO_POWERS.T), strict=True))
        turns = tuple(phase(-x * w).to(work if x < 1 else state) for x in NODES[1:].tolist())
        return cls(turns, weights, *response(NODAL, nodes[[-1, _MIDDLE - 1]]))


class Step(NamedTuple):
    """d at the `end`, R on the nodes, and the errors of the polynomial and of the sweeps in d.

    The polynomial's error is larger `midway`. Most of that cancels by the end.
    """

    end: Tensor
    rates: list[Tensor]
    errors: tuple[Tensor, Tensor]
    midway: Tensor


def swept(
    space: Space,
    remainders: Sequence[Map],
    tables: Tables,
    extrapolation: Extrapolation,
    d: Tensor,
    past: Sequence[Tensor],
) -> Step:
    """From `d`, where `remainders` take d to R on each node, and R had the values `past`."""
    start = d.to(tables.nodal.dtype)
    free = [x.to(start.dtype) * start for x in tables.turns]
    rates, firsts = [remainders[0](start)], []
    for node, predictor in enumerate(extrapolation.predictors):
        guesses = _combined(predictor, [*past, *rates])
        firsts.append(_added(free[node], tables.weights[node], guesses))
        rates.append(remainders[node + 1](firsts[-1]))
    predicted, seconds = list(rates), []
    for node, weights in enumerate(tables.weights):
        seconds.append(_added(free[node], weights, rates))
        rates[node + 1] = remainders[node + 1](seconds[-1])
    nothing, middle = torch.zeros_like(start), _MIDDLE - 1
    end = tables.turns[-1] * d + _added(nothing, tables.weights[-1], rates)
    with torch.no_grad():
        # A third sweep would change the end by the second one's change times their ratio.
        changes = [new - old for new, old in zip(rates[1:], predicted[1:], strict=True)]
        third = _added(nothing, tables.weights[middle][_MIDDLE:], changes[middle:])
        ratio = (space.norm(third) / space.norm(seconds[middle] - firsts[middle])).nan_to_num(0)
        ratio = per_member(ratio.clamp(max=_SLOWEST), start)
        left = _added(nothing, tables.weights[-1][1:], changes) * (ratio / (1 - ratio))
        excess = _combined(extrapolation.excess, [*past, *rates])[0]
    return Step(end, rates, (tables.nodal * excess, left), tables.midway * excess)


def between(h: Tensor, frequencies: Tensor, d: Tensor, step: Step, shares: Tensor) -> Tensor:
    """d `(Q, B, ...)` at the `shares` `(Q, B or 1)` of a `step` of size `h` from `d`."""
    h, dtype = per_member(h, d), step.rates[0].dtype
    forcing = torch.stack(_combined(TO_POWERS[None], step.rates)) * (-1j * h).to(dtype)
    return Oscillator.of((h * frequencies).to(dtype.to_real()), d.to(dtype), forcing)(shares)


def _added(total: Tensor, weights: Sequence[Tensor], values: Sequence[Tensor]) -> Tensor:
    for weight, value in zip(weights, values, strict=True):
        total = torch.addcmul(total, weight, value)
    return total


def _combined(matrix: np.ndarray, values: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The combinations that the rows of `matrix` `(B or 1, m, n)` give of the last n `values`."""
    parts = torch.view_as_real(torch.stack(list(values[-matrix.shape[2] :]), 1))
    found = to_device(parts.device, matrix).to(parts.dtype) @ parts.flatten(2)
    return torch.view_as_complex(found.unflatten(2, parts.shape[2:])).unbind(1)
