"""Real solid harmonics |q|^l Y_lm up to f. As polynomials, they are smooth at q = 0."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

# Each is sqrt(norm / pi) times a sum of monomials.
_HARMONICS: list[tuple[float, dict[str, int]]] = [
    (1 / 4, {"": 1}),
    *((3 / 4, {axis: 1}) for axis in "xyz"),
    *((15 / 4, {pair: 1}) for pair in ("xy", "xz", "yz")),
    (15 / 16, {"xx": 1, "yy": -1}),
    (5 / 16, {"zz": 2, "xx": -1, "yy": -1}),
    (35 / 32, {"xxy": 3, "yyy": -1}),
    (35 / 32, {"xyy": 3, "xxx": -1}),
    (105 / 4, {"xyz": 1}),
    (105 / 16, {"xxz": 1, "yyz": -1}),
    (21 / 32, {"yzz": 4, "xxy": -1, "yyy": -1}),
    (21 / 32, {"xzz": 4, "xxx": -1, "xyy": -1}),
    (7 / 16, {"zzz": 2, "xxz": -3, "yyz": -3}),
]


def solid_harmonics(q: Tensor, highest: int, along: int | None = None) -> Tensor:
    """For `q` `(..., 3, n)`, the harmonics up to l = `highest`, or their slopes `along` an axis.

    They are `(..., (highest + 1)^2, n)`, and those of l start at row l^2.
    """
    values = {"": torch.ones_like(q[..., 0, :])}
    for name in _monomials(highest)[1:]:
        values[name] = values[name[:-1]] * q[..., "xyz".index(name[-1]), :]
    return q.new_tensor(_coefficients(highest, along)) @ torch.stack(list(values.values()), -2)


def _monomials(highest: int) -> list[str]:
    powers = (itertools.combinations_with_replacement("xyz", n) for n in range(highest + 1))
    return ["".join(letters) for letters in itertools.chain(*powers)]


@functools.cache
def _coefficients(highest: int, along: int | None) -> np.ndarray:
    names = _monomials(highest)
    table = np.zeros(((highest + 1) ** 2, len(names)))
    for row, (norm, polynomial) in zip(table, _HARMONICS, strict=False):
        for name, weight in polynomial.items():
            if along is not None:
                letter = "xyz"[along]
                name, weight = name.replace(letter, "", 1), weight * name.count(letter)
            row[names.index(name)] += math.sqrt(norm / math.pi) * weight
    return table
