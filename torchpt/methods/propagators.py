"""The algebra of small propagators U = exp(-iA), for whole blocks of steps at once.

`Matrices` serves any size. `Spins` serves two levels, whose Hermitian generators are real
3-vectors and whose propagators are pairs of complex numbers, with no matrix product at all.
Every tensor leads with the steps, `(S, B, K, ...)`.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchpt.core.algebra import identity, phase

Element: TypeAlias = tuple[Tensor, ...]
"""A generator A or a propagator U, by its components."""


class Matrices:
    """Elements have one component, `(..., n, n)`."""

    def generator(self, matrix: Tensor) -> Element:
        return (matrix,)

    def bracket(self, a: Element, b: Element) -> Element:
        """-i [A, B], for Hermitian A and B."""
        product = a[0] @ b[0]
        return ((product - product.mH) * -1j,)

    def exp(self, a: Element) -> Element:
        """exp(-iA), by a Taylor polynomial of degree 15 and squarings.

        `torch.linalg.matrix_exp` is several times slower on many small matrices.
        """
        norms = a[0].detach().abs().sum(-1).amax(-1).nan_to_num(0, 0)
        # At a norm of 0.65 the first term left out is 5e-17.
        squarings = (norms.max() / 0.65).log2().ceil().clamp(0, 60).item()
        x = a[0] * (-1j * 0.5**squarings)
        square = x @ x
        powers = identity(x.shape[-1], x), x, square, square @ x
        fourth, total = square @ square, None
        for first in (12, 8, 4, 0):  # Paterson and Stockmeyer
            total = (
                _FACTORS[first] * powers[0]
                if total is None
                else (fourth @ total).add(powers[0], alpha=_FACTORS[first])
            )
            for power in (1, 2, 3):
                total = total.add(powers[power], alpha=_FACTORS[first + power])
        assert total is not None
        for _ in range(int(squarings)):
            total = total @ total
        return (total,)

    def product(self, later: Element, earlier: Element) -> Element:
        return (later[0] @ earlier[0],)

    def unit(self, like: Element) -> Element:
        return (identity(like[0].shape[-1], like[0]).expand(1, *like[0].shape[1:]),)

    def apply(self, u: Element, phi: Tensor) -> Tensor:
        """U Phi, for orbitals `(B, K, N, n)`."""
        return phi @ u[0].mT


class LossyMatrices(Matrices):
    """The same for generators that need not be Hermitian."""

    def bracket(self, a: Element, b: Element) -> Element:
        return ((a[0] @ b[0] - b[0] @ a[0]) * -1j,)


class Spins(Matrices):
    """A generator is (x, y, z) / 2 in Pauli's matrices, and then its mean eigenvalue if it has one.

    A propagator is the first column (a, b) of a matrix in SU(2), and then the common phase angle.
    """

    def __init__(self, traceless: bool) -> None:
        self.traceless = traceless

    def generator(self, matrix: Tensor) -> Element:
        upper, lower, off = matrix[..., 0, 0].real, matrix[..., 1, 1].real, 2 * matrix[..., 1, 0]
        vector = off.real.contiguous(), off.imag.contiguous(), upper - lower
        return vector if self.traceless else (*vector, (upper + lower) / 2)

    def bracket(self, a: Element, b: Element) -> Element:
        """The cross product."""
        return tuple(
            torch.addcmul(a[i - 2] * b[i - 1], a[i - 1], b[i - 2], value=-1)
            for a, b in [(a[:3], b[:3])]
            for i in range(3)
        )

    def exp(self, a: Element) -> Element:
        x, y, z = torch.broadcast_tensors(*a[:3])
        # The floor keeps the gradient of the root finite where the generator vanishes.
        length = (
            (x * x).addcmul(y, y).addcmul(z, z).clamp(min=torch.finfo(x.dtype).tiny ** 0.25).sqrt()
        )
        angle = length * -0.5
        sine = angle.sin() / length
        column = torch.complex(angle.cos(), sine * z), torch.complex(-(sine * y), sine * x)
        return (*column, *(mean.expand_as(x) for mean in a[3:]))

    def product(self, later: Element, earlier: Element) -> Element:
        (a, b), (c, d) = later[:2], earlier[:2]
        column = torch.addcmul(a * c, b.conj(), d, value=-1), torch.addcmul(b * c, a.conj(), d)
        return (*column, *(x + y for x, y in zip(later[2:], earlier[2:], strict=True)))

    def unit(self, like: Element) -> Element:
        return torch.ones_like(like[0][:1]), *(torch.zeros_like(x[:1]) for x in like[1:])

    def apply(self, u: Element, phi: Tensor) -> Tensor:
        column = self.product(tuple(x[..., None] for x in u[:2]), phi.unbind(-1))
        moved = torch.stack(column, -1)
        return moved if self.traceless else moved * phase(-u[2])[..., None, None]


_FACTORS = [1 / math.factorial(k) for k in range(16)]


def combination(*terms: tuple[float, Element]) -> Element:
    """The sum of weight times element, where the first weight is 1. Missing components are zero."""
    total = list(terms[0][1])
    for weight, element in terms[1:]:
        for index, component in enumerate(element[: len(total)]):
            total[index] = torch.add(total[index], component, alpha=weight)
    return tuple(total)


def running_products(algebra: Matrices, steps: Element) -> Element:
    """U_1, U_2 U_1, U_3 U_2 U_1 and so on, in 2 log2(S) products of many pairs."""
    count = len(steps[0])
    if count == 1:
        return steps
    pairs = algebra.product(
        _sliced(steps, slice(1, None, 2)), _sliced(steps, slice(0, count - 1, 2))
    )
    odd = running_products(algebra, pairs)
    even = algebra.product(_sliced(steps, slice(2, None, 2)), _sliced(odd, slice((count - 1) // 2)))
    totals = tuple(torch.empty_like(x) for x in steps)
    for total, step, of_odd, of_even in zip(totals, steps, odd, even, strict=True):
        total[0], total[1::2], total[2::2] = step[0], of_odd, of_even
    return totals


def _sliced(element: Sequence[Tensor], steps: slice) -> Element:
    return tuple(component[steps] for component in element)
