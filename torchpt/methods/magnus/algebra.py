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

Element: TypeAlias = tuple[Tensor, ...]  # A propagator U, by its components.
Generator: TypeAlias = tuple[Tensor | None, ...]  # Likewise a generator A.

FEW = 1 << 11  # numbers, below which an operation costs the same whatever its size


class Matrices:
    """Hermitian generators A and propagators U as dense matrices `(..., n, n)`."""

    def generator(self, matrix: Tensor, constant: bool = False) -> Generator:
        """Dense matrices, which may be `constant` in time, as generators of this algebra."""
        return (matrix,)

    def bracket(self, a: Generator, b: Generator) -> Generator:
        """-i [A, B], for Hermitian A and B."""
        assert a[0] is not None
        assert b[0] is not None
        product = a[0] @ b[0]
        return ((product - product.mH).mul_(-1j),)

    def exp(self, a: Generator, like: Tensor) -> Element:
        """exp(-iA), with the leading axes of `like`, by a Taylor polynomial and squarings.

        `torch.linalg.matrix_exp` is several times slower on many small matrices.
        """
        assert a[0] is not None
        moduli = torch.view_as_real(a[0].detach().resolve_conj()).unbind(-1)
        norms = torch.hypot(*moduli).sum(-1).amax(-1).nan_to_num(0, 0)
        # At a norm of 0.65 the first term left out is 5e-17.
        squarings = (norms.max() / 0.65).log2().ceil().clamp(0, 60).item()
        x = a[0] * (-1j * 0.5**squarings)
        square = x @ x
        cube, fourth = square @ x, square @ square
        total = torch.zeros_like(x)
        for first in (12, 8, 4, 0):  # Paterson and Stockmeyer
            total = fourth @ total if first < 12 else total
            total.diagonal(dim1=-2, dim2=-1).add_(_FACTORS[first])
            for power, values in enumerate((x, square, cube), 1):
                total.add_(values, alpha=_FACTORS[first + power])
        for _ in range(int(squarings)):
            total = total @ total
        return (total.expand(*like.shape, -1, -1),)

    def product(self, later: Element, earlier: Element) -> Element:
        return (later[0] @ earlier[0],)

    def unit(self, like: Element) -> Element:
        return (identity(like[0].shape[-1], like[0]).expand(1, *like[0].shape[1:]),)

    def apply(self, u: Element, phi: Tensor) -> Tensor:
        """U Phi, for orbitals `(B, K, N, n)`."""
        return phi @ u[0].mT


class LossyMatrices(Matrices):
    """Dense matrices whose generators need not be Hermitian, as under an absorber."""

    def bracket(self, a: Generator, b: Generator) -> Generator:
        assert a[0] is not None
        assert b[0] is not None
        return ((a[0] @ b[0] - b[0] @ a[0]) * -1j,)


class Spins(Matrices):
    """Two levels: the generator (x, y, z, e) is A = e + (x, y, z) . Pauli's matrices / 2.

    A component that is zero throughout is `None`, and costs nothing. A propagator is the first
    column (a, b) of a matrix in SU(2), and then the angle of any common phase.
    """

    def generator(self, matrix: Tensor, constant: bool = False) -> Generator:
        upper, lower, off = matrix[..., 0, 0].real, matrix[..., 1, 1].real, 2 * matrix[..., 1, 0]
        parts = off.real.contiguous(), off.imag.contiguous(), upper - lower, (upper + lower) / 2
        return tuple(x if not constant or x.requires_grad or x.any() else None for x in parts)

    def bracket(self, a: Generator, b: Generator) -> Generator:
        """-i [A, B], which for two levels is the cross product of their vectors."""
        return *(_minor(a[i], b[j], a[j], b[i]) for i, j in ((1, 2), (2, 0), (0, 1))), None

    def exp(self, a: Generator, like: Tensor) -> Element:
        # The floor keeps the gradient of the root finite where the generator vanishes.
        square = like.new_full((), torch.finfo(like.dtype).tiny ** 0.25)
        for component in a[:3]:
            square = square if component is None else square.addcmul(component, component)
        length = square.expand_as(like).sqrt()
        angle = length * 0.5
        sine, zero = angle.sin() / length, like.new_zeros(()).expand_as(like)
        minus = -sine
        x, y, z = (
            zero if c is None else c * s for c, s in zip(a, (minus, sine, minus), strict=False)
        )
        column = torch.complex(angle.cos(), z), torch.complex(y, x)
        return column if a[3] is None else (*column, a[3].expand_as(like))

    def product(self, later: Element, earlier: Element) -> Element:
        (a, b), (c, d) = later[:2], earlier[:2]
        column = torch.addcmul(a * c, b.conj(), d, value=-1), torch.addcmul(b * c, a.conj(), d)
        return (*column, *(x + y for x, y in zip(later[2:], earlier[2:], strict=True)))

    def unit(self, like: Element) -> Element:
        return torch.ones_like(like[0][:1]), *(torch.zeros_like(x[:1]) for x in like[1:])

    def apply(self, u: Element, phi: Tensor) -> Tensor:
        column = self.product(tuple(x[..., None] for x in u[:2]), phi.unbind(-1))
        moved = torch.stack(column, -1)
        return moved if len(u) == 2 else moved * phase(-u[2])[..., None, None]


_FACTORS = [1 / math.factorial(k) for k in range(16)]


def _minor(a: Tensor | None, b: Tensor | None, c: Tensor | None, d: Tensor | None) -> Tensor | None:
    """a b - c d."""
    first = None if a is None or b is None else a * b
    if c is None or d is None:
        return first
    return (c.new_zeros(()) if first is None else first).addcmul(c, d, value=-1)


def combination(*terms: tuple[float, Generator]) -> Generator:
    """The sum of weight times generator."""
    total: list[Tensor | None] = [None] * len(terms[0][1])
    for weight, generator in terms:
        for index, (old, new) in enumerate(zip(total, generator, strict=True)):
            if new is not None and old is not None:
                total[index] = old.add(new, alpha=weight)
            elif new is not None:
                total[index] = new if weight == 1 else weight * new
    return tuple(total)


def running_products(algebra: Matrices, steps: Element) -> Element:
    """U_1, U_2 U_1, U_3 U_2 U_1 and so on, in 2 log2(S) products of many pairs."""
    count = len(steps[0])
    if steps[0].numel() <= FEW or count == 1:  # more arithmetic, in half the operations
        for reach in (1 << power for power in range((count - 1).bit_length())):
            late, early = _sliced(steps, slice(reach, None)), _sliced(steps, slice(-reach))
            longer = algebra.product(late, early)
            steps = tuple(torch.cat([x[:reach], y]) for x, y in zip(steps, longer, strict=True))
        return steps
    odd, even = _sliced(steps, slice(1, None, 2)), _sliced(steps, slice(0, count - 1, 2))
    pairs = algebra.product(odd, even)
    odd = running_products(algebra, pairs)
    even = algebra.product(_sliced(steps, slice(2, None, 2)), _sliced(odd, slice((count - 1) // 2)))
    totals = tuple(torch.empty_like(x) for x in steps)
    for total, step, of_odd, of_even in zip(totals, steps, odd, even, strict=True):
        total[0], total[1::2], total[2::2] = step[0], of_odd, of_even
    return totals


def _sliced(element: Sequence[Tensor], steps: slice) -> Element:
    return tuple(component[steps] for component in element)
