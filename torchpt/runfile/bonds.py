"""The `bonds` of a tight-binding model, and the matrices <0m|H|Rn> that they add up to."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PlainValidator
from torch import Tensor

from torchpt.core import inputs, memory
from torchpt.runfile.toml_table import PerAxis, Spec, build
from torchpt.runfile.values import Angle, Scope, Value, value_of

_Orbital = Annotated[Value, value_of("number", fixed=True, whole=True, key="An orbital")]
_Step = Annotated[Value, value_of("number", fixed=True, whole=True, key="A translation")]
_Element = tuple[tuple[int, ...], int, int]  # R, m and n, with the orbitals counted from 0
_IMAGINARY = re.compile(r"(?<![\w.])[\d.]+(?:[eEdD][-+]?\d+)?(?:J| ?[ij])(?![\w.])")


def _hopping(given: Any) -> Value:
    if isinstance(given, dict) or is_imaginary(given):
        raise ValueError('Give a real hopping, and for a complex one a phase, such as "90 deg".')
    return Value.parse(given, "energy", key="hopping")


def is_imaginary(given: Any) -> bool:
    """Whether an entry has a number such as 0.1j, which would pass for one in joules."""
    if isinstance(given, dict | list):
        return any(map(is_imaginary, given.values() if isinstance(given, dict) else given))
    return isinstance(given, str) and bool(_IMAGINARY.search(given))


class Bond(Spec):
    """<0m|H|Rn> = hopping exp(i phase), for the `orbitals` m and n and the `translation` R."""

    orbitals: Annotated[list[_Orbital], Field(min_length=2, max_length=2)]
    translation: PerAxis[_Step] | None = None
    hopping: Annotated[Value, PlainValidator(_hopping)]
    phase: Angle | None = None

    def element(self, scope: Scope, axes: int) -> _Element:
        m, n = build(self.orbitals, scope)
        step = (0,) * axes if self.translation is None else build(self.translation, scope)
        if len(step) != axes:
            raise ValueError(
                f"Its translation has {len(step)} entries, and the cell {axes} vector(s). Give one "
                "whole number for each."
            )
        if min(m, n) < 1:
            raise ValueError(f"It has the orbital {min(m, n)}. Count the orbitals from 1.")
        if m == n and not any(step):
            raise ValueError(
                f"It joins orbital {m} to itself in one cell. Give it a translation, or put that "
                "energy in onsite."
            )
        return step, m - 1, n - 1

    def value(self, scope: Scope) -> Tensor:
        phase = scope.tensor(self.phase or Value.parse(0))
        return scope.tensor(self.hopping) * torch.exp(1j * phase)


def matrices(
    bonds: Sequence[Bond], onsite: Tensor | None, size: int | None, axes: int, scope: Scope
) -> tuple[np.ndarray, Tensor]:
    """The translations and their matrices.

    Each bond brings its Hermitian partner. `size` is the number of orbitals, if it is known.
    """
    elements = _elements(bonds, size, axes, scope)
    size = size or _count(elements)
    steps = sorted({(0,) * axes, *(step for step, _, _ in elements)})
    rows = {step: row for row, step in enumerate(steps)}
    values = [bond.value(scope) for bond in bonds]
    diagonal = torch.zeros(size, device=inputs.CPU) if onsite is None else onsite
    batch = torch.broadcast_shapes(diagonal.shape[:-1], *(x.shape for x in values))
    shape = *batch, len(steps), size, size
    remedy = "Use fewer orbitals, or fewer members in a chunk."
    memory.require(16 * np.prod(shape, dtype=float), inputs.CPU, "The hoppings", remedy)
    hoppings = torch.zeros(shape, dtype=torch.complex128, device=inputs.CPU)
    hoppings[..., rows[(0,) * axes], :, :].diagonal(dim1=-2, dim2=-1).copy_(diagonal)
    for (step, m, n), (index, partner) in elements.items():
        value = values[index]
        hoppings[..., rows[step], m, n] = value.conj() if partner else value
    return np.array(steps), hoppings


def _elements(
    bonds: Sequence[Bond], size: int | None, axes: int, scope: Scope
) -> dict[_Element, tuple[int, bool]]:
    """For each element of H, the index of its bond and whether it is that bond's partner."""
    found: dict[_Element, tuple[int, bool]] = {}
    for index, bond in enumerate(bonds):
        try:
            step, m, n = bond.element(scope, axes)
        except ValueError as error:
            raise ValueError(f"bonds[{index + 1}]: {error}") from None
        if size is not None and max(m, n) >= size:
            raise ValueError(
                f"bonds[{index + 1}] has the orbital {max(m, n) + 1}, and centres or onsite give "
                f"only {size}. Give those one entry for each orbital."
            )
        if (step, m, n) in found:
            earlier, reversed_ = found[step, m, n]
            cause = "Give it once, with the sum of the hoppings."
            if reversed_:
                cause = "Give it in one direction only: its Hermitian partner is added."
            raise ValueError(
                f"bonds[{index + 1}] is bonds[{earlier + 1}] "
                f"{'in reverse' if reversed_ else 'again'}. {cause}"
            )
        found[step, m, n] = index, False
        found[tuple(-x for x in step), n, m] = index, True
    return found


def _count(elements: dict[_Element, tuple[int, bool]]) -> int:
    """The number of orbitals, where only the bonds tell it."""
    orbitals = {m for _, m, _ in elements}
    for missing in sorted(set(range(len(orbitals))) - orbitals)[:1]:
        raise ValueError(
            f"No bond has the orbital {missing + 1}. Number them 1, 2, 3 and so on, or give "
            "centres or onsite for all of them."
        )
    return len(orbitals)
