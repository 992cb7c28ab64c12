"""Turns many terms that are driven by pulses into a few that are driven by trains.

Each term costs a step some work, whether its pulse is on or not. A train costs only what is on.
So if the operators W_p span few dimensions, some of them serve as a basis, W_p = sum_k c_kp W_k,
and the sum of f_p(t) W_p becomes that of W_k times the trains sum_p c_kp f_p(t).
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from torchpt.basis.sparse import Sparse
from torchpt.core.batch import tensors
from torchpt.fields.derivative import Derivative
from torchpt.fields.trains import FEW, Train
from torchpt.fields.waveforms import Integral, Waveform
from torchpt.hamiltonian.term import Driven, Ingredient
from torchpt.hamiltonian.vector_potential import VectorPulse

T = TypeVar("T", bound=Ingredient)
_MOST_TRAINS = 64  # for terms of one kind. The search for a basis takes a pass for each.
_ROUNDINGS = 16  # by which an operator may lie outside the span


def gathered(ingredients: Sequence[T]) -> tuple[T, ...]:
    """Those that stay as they are, in their order, and then those with trains."""
    kinds: dict[Hashable, list[T]] = defaultdict(list)
    for ingredient in ingredients if len(ingredients) > FEW else ():
        if (kind := _kind(ingredient)) is not None:
            kinds[kind].append(ingredient)
    trains, replaced = [], set()
    for alike in kinds.values():
        if len(alike) > FEW and (found := _basis(alike)):
            trains += [_driven_by(alike[pivot], alike, weights) for pivot, weights in found]
            replaced |= set(map(id, alike))
    return (*(x for x in ingredients if id(x) not in replaced), *trains)


def _pulse(ingredient: Any) -> Any:
    envelope = ingredient.envelope
    return envelope.slope if isinstance(envelope, Integral) else envelope


def _factors(ingredient: Any) -> list[torch.Tensor]:
    """The tensors in which it is linear."""
    if isinstance(ingredient, VectorPulse):
        return [ingredient.direction]
    return tensors(replace(ingredient, envelope=None))


def _kind(ingredient: Ingredient) -> Hashable:
    """What those share that can be added, or `None` for one that must stay alone."""
    if not isinstance(ingredient, Driven | VectorPulse):
        return None
    factors = _factors(ingredient)
    if not isinstance(_pulse(ingredient), Waveform) or any(x.requires_grad for x in factors):
        return None
    kind: list[Any] = [type(ingredient), *((x.shape, x.dtype) for x in factors)]
    if isinstance(ingredient, VectorPulse):
        return (*kind, isinstance(ingredient.envelope, Integral))
    for action in ingredient.shape.actions:
        if not isinstance(action, Sparse):
            return None
        places = action.pattern.rows, action.pattern.columns
        kind += [x.numpy(force=True).tobytes() for x in places]
    return (*kind, ingredient.name) if ingredient.shape.kinetic is None else None


def _basis(alike: Sequence[Ingredient]) -> list[tuple[int, np.ndarray]]:
    """The number of each of a few that span all, with its weights in those. It may find none."""
    factors = [_factors(x) for x in alike]
    eps = max(torch.finfo(x.dtype).eps for x in factors[0])
    parts = ((torch.view_as_real(x) if x.is_complex() else x for x in own) for own in factors)
    rows = np.stack([np.concatenate([x.numpy(force=True).ravel() for x in own]) for own in parts])
    rest, pivots = rows.astype(float), list[int]()
    sizes = np.maximum(np.linalg.norm(rest, axis=1), 1e-300)
    while (lengths := np.linalg.norm(rest, axis=1) / sizes).max() > _ROUNDINGS * eps:
        if len(pivots) >= min(len(alike) // 2, _MOST_TRAINS):
            return []
        pivots.append(int(lengths.argmax()))
        unit = rest[pivots[-1]] / np.linalg.norm(rest[pivots[-1]])
        for _ in range(2):  # once would leave the rounding of a long sum
            rest -= np.outer(rest @ unit, unit)
    units = rows[pivots] / sizes[pivots, None]
    weights = np.linalg.lstsq(units.T, rows.T / sizes, rcond=None)[0] if pivots else units
    pairs = zip(pivots, weights * (abs(weights) > _ROUNDINGS * eps), strict=True)
    return [(pivot, row * sizes / sizes[pivot]) for pivot, row in pairs]


def _driven_by(one: Any, alike: Sequence[Any], weights: np.ndarray) -> Any:
    """`one` with the train of the pulses of `alike`, each times its weight."""
    pairs = zip(alike, weights.tolist(), strict=True)
    parts = ((x, weight) for each, weight in pairs if weight for x in _pulse(each).parts())
    train = Train.of(replace(x, amplitude=weight * x.amplitude) for x, weight in parts)
    if isinstance(one.envelope, Integral):
        return replace(one, envelope=Integral(train, train.primitive()), rate=train)
    if not isinstance(one, VectorPulse):
        return replace(one, envelope=train)
    edges = torch.cat([x.rate.edges.flatten() for x in alike])
    span = [x.item() for x in edges[edges.isfinite()].aminmax()]
    return replace(one, envelope=train, rate=Derivative.of(train, span, edges.device))
