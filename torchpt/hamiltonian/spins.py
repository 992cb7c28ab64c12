"""Operators that differ between the two spins, which users give as {"up": ..., "down": ...}.

A leading axis of length 2 would not do, since that is a batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from torchpt.basis.operator import Action, Operator
from torchpt.basis.space import Space
from torchpt.basis.sparse import Sparse

T = TypeVar("T")
BySpin: TypeAlias = T | Mapping[str, T]

_SPINS = ("up", "down")


def check_keys(name: str, values: Mapping[str, Any]) -> None:
    if set(values) != set(_SPINS) or any(isinstance(x, Mapping) for x in values.values()):
        raise ValueError(
            f"{name} is a dict with the keys {list(values)}. Give one value for each spin, as in "
            "{'up': ..., 'down': ...}."
        )


def parts(name: str, values: Any, space: Space) -> list[tuple[str, Any, int | None]]:
    """What messages call each of the `values`, that value, and its spin, with up first.

    What is not a dict is one part, for all blocks.
    """
    if not isinstance(values, Mapping):
        return [(name, values, None)]
    check_keys(name, values)
    if space.spins != 2:
        raise ValueError(
            f"{name} is given for each spin, and spin is {space.spin!r}. Use spin='polarized'."
        )
    return [(f"{name} for spin {key}", values[key], spin) for spin, key in enumerate(_SPINS)]


def joined(space: Space, up: Operator, down: Operator) -> Operator:
    """`up` on the blocks of one spin and `down` on the others. Neither has a kinetic energy."""
    local, matrix = _stacked(up.local, down.local), _stacked(up.matrix, down.matrix)
    operator = Operator(matrix=None if matrix is None else space.per_block(matrix))
    operator += Operator() if local is None else space.potential(local)
    if _same(up.actions, down.actions):  # as when only a Zeeman field tells them apart
        return operator + Operator(actions=up.actions)
    sides = Operator(actions=up.actions), Operator(actions=down.actions)
    return operator + Operator(actions=(_OnEachSpin(*sides),))


def only(space: Space, spin: int | None, operator: Operator) -> Operator:
    """`operator` on the blocks of one `spin`, 0 or 1, and zero on the others. `None` is both."""
    if spin is None:
        return operator
    return joined(space, Operator(), operator) if spin else joined(space, operator, Operator())


def actions_of(operator: Operator, spin: int) -> tuple[Action, ...]:
    """Those of its actions that act on one `spin`."""
    each = (
        (x.up, x.down)[spin].actions if isinstance(x, _OnEachSpin) else (x,)
        for x in operator.actions
    )
    return tuple(action for actions in each for action in actions)


def actions_differ(operator: Operator) -> bool:
    return any(isinstance(action, _OnEachSpin) for action in operator.actions)


@dataclass(frozen=True)
class _OnEachSpin(Action):
    up: Operator
    down: Operator

    def __call__(self, orbitals: Tensor) -> Tensor:
        up, down = orbitals.chunk(2, 1) if orbitals.shape[1] > 1 else (orbitals, orbitals)
        return torch.cat(torch.broadcast_tensors(self.up(up), self.down(down)), 1)

    def adjoint(self) -> "_OnEachSpin":
        return _OnEachSpin(self.up.adjoint(), self.down.adjoint())


def _stacked(up: Tensor | None, down: Tensor | None) -> Tensor | None:
    """`(B or 1, 2, ...)`, from two of `(B or 1, 1, ...)`. `None` is zero."""
    if (given := down if up is None else up) is None:
        return None
    sides = (given.new_zeros(()) if x is None else x for x in (up, down))
    return torch.cat(torch.broadcast_tensors(*sides), 1)


def _same(ours: tuple[Action, ...], theirs: tuple[Action, ...]) -> bool:
    """Whether they are equal sparse matrices, of which one can stand for both."""

    def equal(one: Action, other: Action) -> bool:
        if not (isinstance(one, Sparse) and isinstance(other, Sparse)):
            return False
        parts = (
            (x.pattern.rows, x.pattern.columns, x.values.to(torch.complex128)) for x in (one, other)
        )
        constant = not (one.values.requires_grad or other.values.requires_grad)
        return constant and all(map(torch.equal, *parts))

    return len(ours) == len(theirs) and all(map(equal, ours, theirs))
