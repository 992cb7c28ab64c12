"""How rho is held in the steps, and its slope in that form.

A form packs rho into real `(C, B, spins, k-points, X)`, with C and X of its own choice. A
relaxation is -damping rho + S, with damping = 1 / T1 + 1 / T2. The *source* S puts back the
populations, and the coherences of levels that are too close to dephase.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.bloch_sums import BlochSums
from torchpt.core.algebra import squared_norm
from torchpt.hamiltonian.bound import BoundHamiltonian

Addend = Callable[[Tensor, Tensor], Tensor | None]
"""Takes rho, adds S / 2 to a matrix whose sum with its adjoint is the slope, and may return it."""


class Form(ABC):
    """For the `members` of a `system`."""

    weight = 1.0  # The squared Frobenius norm of rho over that of its packed form.
    table_size: int  # The real numbers for each k-point that the making of one table takes.

    def __init__(self, system: BoundHamiltonian, members: int) -> None:
        self.size, self.spins, self.members = system.space.size, system.space.spins, members
        self.across = system.space.across
        self.real, self.relaxes, self.occupations = system.dtype.to_real(), False, None
        if relaxation := system.relaxation:
            rates = relaxation.decay, relaxation.dephasing, relaxation.width
            self.decay, self.dephasing, self.width = (x.to(self.real)[:, None, None] for x in rates)
            self.damping = self.decay + self.dephasing
            self.relaxes = bool(self.damping.any())
            if relaxation.occupations is not None:
                filling = relaxation.occupations.expand(-1, system.space.stored, -1)
                filling = system.space.counted(filling)
                self.occupations = filling.unflatten(1, (self.spins, -1))

    @abstractmethod
    def pack(self, rho: Tensor) -> Tensor:
        """`rho` `(B, K, n, n)` in this form."""

    @abstractmethod
    def unpack(self, packed: Tensor) -> Tensor:
        """Several `(Q, C, B, spins, k-points, X)` as `(Q, B, K, n, n)`."""

    @abstractmethod
    def view(self, packed: Tensor) -> Any:
        """The views of `packed` that `slope` reads or writes."""

    @abstractmethod
    def tables(
        self, sums: BlochSums, bands: Tensor, generator: Tensor, rows: slice, points: slice
    ) -> Iterator[Any]:
        """What `slope` needs at each time of `Equation.terms`, for the `points` of some `rows`."""

    @abstractmethod
    def slope(self, table: Any, point: Any, target: Any, addend: Addend | None) -> Tensor | None:
        """Write d rho/dt at `point` into `target`, and give the source in it, if it was found."""

    @abstractmethod
    def squares(self, source: Tensor) -> Tensor:
        """The squared norms `(B,)` of what `slope` gives, as if it were packed."""


class BlochVector(Form):
    """Two bands, with rho = b_0 + b.sigma and H = h_0 + h.sigma. It needs no eigenvectors.

    The levels lie along u = h / |h|, and db/dt = 2 h x b - damping b + S. If d is the dephasing
    that acts at the gap 2 |h|, S is d u (u.b) + (1 / T2 - d) b + the pull to the occupations.
    """

    weight, table_size = 2.0, 16

    def pack(self, rho: Tensor) -> Tensor:
        first, second, coherence = rho[..., 0, 0].real, rho[..., 1, 1].real, rho[..., 1, 0]
        parts = coherence.real, coherence.imag, (first - second) / 2, (first + second) / 2
        return torch.stack(parts).unflatten(2, (self.spins, -1))[..., None]

    def unpack(self, packed: Tensor) -> Tensor:
        x, y, z, mean = packed.flatten(3).unbind(1)
        rho = x.new_zeros(*x.shape[:2], 2, 2, x.shape[2], 2)
        torch.add(mean, z, out=rho[:, :, 0, 0, :, 0])
        torch.sub(mean, z, out=rho[:, :, 1, 1, :, 0])
        rho[:, :, 0, 1, :, 0], rho[:, :, 0, 1, :, 1] = x, -y
        rho[:, :, 1, 0, :, 0], rho[:, :, 1, 0, :, 1] = x, y
        return torch.view_as_complex(rho).movedim(4, 2)

    def view(self, packed: Tensor) -> tuple[Tensor, ...]:
        return packed[:3, ..., 0], *packed[..., 0]

    def tables(
        self, sums: BlochSums, bands: Tensor, generator: Tensor, rows: slice, points: slice
    ) -> Iterator[Any]:
        def doubled(terms: Tensor) -> Tensor:
            (a, b), (c, d) = (x.unbind(4) for x in terms.unbind(4))
            vector = torch.stack([b + c, 1j * (b - c), a - d], 1)
            return sums.on_mesh(vector, rows, real=True)

        turns = (x.unbind() for x in doubled(generator))
        if not self.relaxes:
            return ((x, None) for x in turns)
        axis = doubled(bands)
        squares = torch.linalg.vecdot(axis, axis, dim=1)
        spared = fading(squares / self.width**2) * self.dephasing
        inverse = squares.clamp_(min=torch.finfo(self.real).tiny ** 0.5).rsqrt_()
        pulls: Any = [None] * len(axis)
        if self.occupations is not None:
            low, high = (self.decay[..., None] / 2 * self.occupations[:, :, points]).unbind(3)
            pulls = zip(axis * ((high - low) * inverse)[:, None], repeat(low + high))
        axis = axis * (self.dephasing - spared).sqrt_().mul(inverse)[:, None]
        return zip(turns, zip(axis, spared, pulls, strict=True), strict=True)

    def slope(self, table: Any, point: Any, target: Any, addend: Addend | None) -> Tensor | None:
        (turn, feeding), (vector, *b, mean), (change, *each, of_mean) = table, point, target
        for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            torch.mul(turn[j], b[k], out=each[i]).addcmul_(turn[k], b[j], value=-1)
        if feeding is None:
            return None  # The slope of the mean stays zero.
        axis, spared, pull = feeding
        source: Tensor = (spared * vector).addcmul_(axis, (axis * vector).sum(0))
        if pull is not None:
            source += pull[0]
            torch.addcmul(pull[1], self.decay, mean, value=-1, out=of_mean)
        change.add_(source).addcmul_(self.damping, vector, value=-1)
        return source

    def squares(self, source: Tensor) -> Tensor:
        return source.square().sum((0, 2, 3))


class Matrices(Form):
    """Any number of bands, as complex matrices. A relaxation also needs a `Source` to add."""

    def __init__(self, system: BoundHamiltonian, members: int) -> None:
        super().__init__(system, members)
        self.table_size = 4 * self.size**2

    def pack(self, rho: Tensor) -> Tensor:
        entries = torch.view_as_real(rho.contiguous()).unflatten(1, (self.spins, -1))
        return entries.flatten(3)[None]

    def unpack(self, packed: Tensor) -> Tensor:
        entries = packed[:, 0].flatten(2, 3).unflatten(3, (self.size, self.size, 2))
        return torch.view_as_complex(entries).clone()

    def view(self, packed: Tensor) -> Tensor:
        return torch.view_as_complex(packed.view(-1, self.size, self.size, 2))

    def spread(self, values: Tensor) -> Tensor:
        """`(M, B or 1, spins or 1, k-points, n, n)` as one batch of matrices for each M."""
        return values.expand(-1, self.members, self.spins, -1, -1, -1).flatten(1, 3).contiguous()

    def tables(
        self, sums: BlochSums, bands: Tensor, generator: Tensor, rows: slice, points: slice
    ) -> Iterator[Any]:
        terms = -1j * generator
        if self.relaxes:
            damping = self.damping / 2
            terms = terms.expand(-1, max(len(damping), terms.shape[1]), -1, -1, -1, -1).clone()
            terms[:, :, :, sums.home].diagonal(dim1=-2, dim2=-1).sub_(damping)
        return iter(self.spread(sums.matrices(terms, rows)))

    def slope(
        self, table: Any, point: Tensor, target: Tensor, addend: Addend | None
    ) -> Tensor | None:
        half = torch.bmm(table, point)
        source = None if addend is None else addend(point, half)
        torch.add(half, half.mH, out=target)
        return source

    def squares(self, source: Tensor) -> Tensor:
        return 4 * squared_norm(source.view(self.members, -1), 1)  # It holds half of S.


def fading(squares: Tensor) -> Tensor:
    """exp(-`squares`), in their memory. It stops far below rounding, as an underflow is slow."""
    return squares.clamp_(max=50).neg_().exp_()
