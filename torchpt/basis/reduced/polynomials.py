"""Vectors that are polynomials in q, with an even real part and an odd imaginary one."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import Batched


@functools.cache
def exponents(degree: int, parity: int) -> np.ndarray:
    """The powers `(3, terms)` of x, y and z in the even or the odd monomials up to `degree`."""
    powers = itertools.product(range(degree + 1), repeat=3)
    return np.array([x for x in powers if sum(x) <= degree and sum(x) % 2 == parity]).T


def monomials(x: Tensor, degree: int, parity: int, along: int | None = None) -> Tensor:
    """Their values `(..., terms)` at `x` `(..., 3)`, or their slopes `along` an axis."""
    ladder = [torch.ones_like(x)]
    for _ in range(degree):
        ladder.append(ladder[-1] * x)
    powers, table = (
        torch.stack(ladder, -1),
        torch.as_tensor(exponents(degree, parity), device=x.device),
    )
    factors = [
        powers[..., axis, :].index_select(-1, n)
        if axis != along
        else n * powers[..., axis, :].index_select(-1, (n - 1).clamp(min=0))
        for axis, n in enumerate(table)
    ]
    return factors[0] * factors[1] * factors[2]


@dataclass(frozen=True)
class Polynomials(Batched):
    """P vectors as polynomials of a `degree` in q / `radius`.

    `parts` has the coefficients `(B or 1, terms, P, size)` of their real and imaginary parts.
    """

    parts: tuple[Tensor, ...]
    degree: int
    radius: float

    def terms(self, q: Tensor, along: int | None = None) -> list[Tensor]:
        """The even and the odd monomials at `q` `(B or 1, 1, L, 3)`, or their slopes in q."""
        scale = 1 if along is None else 1 / self.radius
        return [scale * monomials(q / self.radius, self.degree, n, along) for n in (0, 1)]

    def __call__(self, terms: list[Tensor]) -> Tensor:
        """The vectors `(B or 1, 1, L, P, size)` for the values of the `terms`."""
        pairs = zip(terms, self.parts, strict=True)
        real, imaginary = (x.to(y.dtype) @ y.flatten(2)[:, None] for x, y in pairs)
        return torch.complex(real, imaginary).unflatten(-1, self.parts[0].shape[2:])

    def projections(self, vectors: Tensor) -> list[Tensor]:
        """Re <coefficients|vectors> `(B, spins, L, terms)` for each of the `parts`."""
        pairs = zip((vectors.real, vectors.imag), self.parts, strict=True)
        return [x.flatten(3) @ y.flatten(2).mT[:, None] for x, y in pairs]
