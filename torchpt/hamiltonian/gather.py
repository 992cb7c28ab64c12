"""Turns many terms that are driven by pulses into a few that are driven by trains.

Each term costs a step some work, whether its pulse is on or not. A train costs only what is on.
So if the operators W_p span few dimensions, some of them serve as a basis, W_p = sum_k c_kp W_k,
and the sum of f_p(t) W_p becomes that of W_k times the trains sum_p c_kp f_p(t). If they span many,
one term holds them all, and looks up those that are on.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.core.batch import map_tensors, member_count, per_member, tensors, tile
from torchpt.fields.derivative import Derivative
from torchpt.fields.envelope import Envelope
from torchpt.fields.trains import FEW, Stack, Train, entries, sorted_groups
from torchpt.fields.waveforms import Carrier, Integral, Waveform
from torchpt.hamiltonian.term import BoundTerm, Context, Driven, Ingredient
from torchpt.hamiltonian.vector_potential import VectorPulse

T = TypeVar("T", bound=Ingredient)
_MOST_TRAINS = 64  # for terms of one kind. The search for a basis takes a pass for each.
_AXES = 3  # trains that a pulse may enter on average, as that of any field does
_ROUNDINGS = 16  # by which an operator may lie outside the span


def gathered(ingredients: Sequence[T]) -> tuple[T, ...]:
    """Those that stay as they are, in their order, and then those with trains."""
    kinds: dict[Hashable, list[T]] = defaultdict(list)
    for ingredient in ingredients if len(ingredients) > FEW else ():
        if (kind := _kind(ingredient)) is not None:
            kinds[kind].append(ingredient)
    trains: list[Any] = []
    replaced: set[int] = set()
    for alike in (x for x in kinds.values() if len(x) > FEW):
        found = _basis(alike)
        sparse = sum(np.count_nonzero(weights) for _, weights in found) <= _AXES * len(alike)
        if found and (sparse or not _can_switch(alike[0])):
            trains += [_driven_by(alike[pivot], alike, weights) for pivot, weights in found]
            replaced |= set(map(id, alike))
            continue
        for term, parts in _switched([x for x in alike if _can_switch(x)]):
            trains.append(term)
            replaced |= set(map(id, parts))
    return (*(x for x in ingredients if id(x) not in replaced), *trains)


@dataclass(frozen=True)
class _Switched(BoundTerm):
    """The sum of f_p(t) W_p, for `pulses` f_p and `shapes` W_p with tensors `(B or 1, P, ...)`."""

    shapes: Operator
    pulses: Stack
    name: str = "drive"
    copies: int = 1

    def tiled(self, copies: int) -> "_Switched":
        return replace(self, copies=self.copies * copies)

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.shapes.is_local

    @property
    def profiles(self) -> tuple[Tensor, ...] | None:
        return tuple(tensors(self.shapes)) if self.local else None

    @property
    def envelopes(self) -> tuple[Envelope, ...]:
        return (tile(self.pulses, self.copies),)

    def operator(self, context: Context) -> Operator:
        t, members = context.t, member_count(self)
        t = t.expand(self.copies * members).reshape(-1, members) if members > 1 else t[:, None]
        numbers, values = self.pulses.each(t)

        def summed(shapes: Tensor) -> Tensor:
            total = shapes.new_zeros(())
            for index, value in zip(numbers.split(1, 2), values.unbind(2), strict=True):
                shape, value = entries(index, shapes).flatten(0, 2), value.flatten()
                total = total + shape * per_member(value.to(shape.dtype.to_real()), shape)
            return total

        return map_tensors(summed, self.shapes)


def _can_switch(term: Any) -> bool:
    return type(term) is Driven and isinstance(term.envelope, Carrier) and not term.shape.actions


def _switched(terms: Sequence[Any]) -> Iterator[tuple[_Switched, list[Driven]]]:
    """One term for each large group of `terms` of which few are on at a time, with that group."""
    for numbers, starts, ends in sorted_groups([term.envelope for term in terms]):
        group = [terms[number] for number in numbers]
        pulses = Stack.of([term.envelope for term in group], starts, ends)
        if len(group) > FEW * pulses.width:
            shapes = map_tensors(lambda *x: torch.stack(x, 1), *(term.shape for term in group))
            yield _Switched(shapes, pulses, group[0].name), group


def _pulse(ingredient: Any) -> Any:
    envelope = ingredient.envelope
    return envelope.slope if isinstance(envelope, Integral) else envelope


def _factors(ingredient: Any) -> list[Tensor]:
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
