"""How rho is held in the steps, and its slope in that form.

A form packs rho into real `(C, B, spins, k-points, X)`, with C and X of its own choice.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.bloch_sums import BlochSums
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.solvers import small


class Form(ABC):
    """For the `members` of a `system`."""

    weight = 1.0  # The squared Frobenius norm of rho over that of its packed form.
    table_size: int  # The real numbers for each k-point that the making of one table takes.

    def __init__(self, system: BoundHamiltonian, members: int) -> None:
        self.size, self.spins, self.members = system.space.size, system.space.spins, members
        self.real, self.relaxes, self.occupations = system.dtype.to_real(), False, None
        if relaxation := system.relaxation:
            rates = relaxation.decay, relaxation.dephasing, relaxation.width
            self.decay, self.dephasing, self.width = (x.to(self.real)[:, None, None] for x in rates)
            self.relaxes = bool(self.decay.any() or self.dephasing.any())
            if relaxation.occupations is not None:
                filling = relaxation.occupations.expand(-1, system.space.stored, -1)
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
    def slope(self, table: Any, point: Any, target: Any) -> None:
        """Write d rho/dt at `point` into `target`."""


class BlochVector(Form):
    """Two bands, with rho = b_0 + b.sigma and H = h_0 + h.sigma. It needs no eigenvectors.

    The levels lie along u = h / |h|, so db/dt = 2 h x b - (decay + d) b + d u (u.b) + the pull
    towards the occupations, where d is the dephasing rate at the gap 2 |h|.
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
            (a, b), (c, d) = (x.unbind(3) for x in terms.unbind(3))
            vector = torch.stack([b + c, 1j * (b - c), a - d], 1)
            return sums.on_mesh(sums.gathered(vector), rows, real=True)

        turns = (x.unbind() for x in doubled(generator))
        if not self.relaxes:
            return ((x, None) for x in turns)
        axis = doubled(bands)
        squares = torch.linalg.vecdot(axis, axis, dim=1)
        # Beyond 40, exp(-x) is lost in the rounding of 1, and is slow where it underflows.
        fade = torch.expm1((squares * -(self.width**-2)).clamp_(min=-40))
        dephasing, tiny = -self.dephasing * fade, torch.finfo(self.real).tiny
        inverse = squares.clamp_(min=tiny**0.5).rsqrt_()
        pulls: Any = [None] * len(axis)
        if self.occupations is not None:
            low, high = (self.decay[..., None] / 2 * self.occupations[:, :, points]).unbind(3)
            pulls = ((x, low + high) for x in axis * ((high - low) * inverse)[:, None])
        damping = axis * (dephasing.sqrt() * inverse)[:, None], -self.decay - dephasing, pulls
        return zip(turns, zip(*damping, strict=True), strict=True)

    def slope(self, table: Any, point: Any, target: Any) -> None:
        (turn, damping), (vector, *b, mean), (change, *each, of_mean) = table, point, target
        for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
            torch.mul(turn[j], b[k], out=each[i]).addcmul_(turn[k], b[j], value=-1)
        if damping is None:
            return  # the slope of the mean stays zero
        axis, rate, pull = damping
        change.addcmul_(rate, vector).addcmul_(axis, (axis * vector).sum(0))
        if pull is not None:
            change.add_(pull[0])
            torch.addcmul(pull[1], self.decay, mean, value=-1, out=of_mean)


class Matrices(Form):
    """Any number of bands, as complex matrices, which are planar if they are small."""

    def __init__(self, system: BoundHamiltonian, members: int) -> None:
        super().__init__(system, members)
        self.planar = self.size <= small.LARGEST
        self.table_size = self.size**2 * (16 if self.relaxes else 4)

    def pack(self, rho: Tensor) -> Tensor:
        entries = torch.view_as_real(rho.flatten(2).unflatten(1, (self.spins, -1)))
        return (entries.movedim(3, 0) if self.planar else entries.flatten(3)[None]).contiguous()

    def unpack(self, packed: Tensor) -> Tensor:
        entries = torch.view_as_complex(packed.unflatten(-1, (-1, 2))).flatten(3, 4)
        entries = entries[..., 0].movedim(1, 3) if self.planar else entries[:, 0]
        return entries.unflatten(3, (self.size, self.size))

    def view(self, packed: Tensor) -> Tensor:
        return self.unpack(packed[None])[0].flatten(0, 1)

    def tables(
        self, sums: BlochSums, bands: Tensor, generator: Tensor, rows: slice, points: slice
    ) -> Iterator[Any]:
        def summed(terms: Tensor) -> Tensor:
            """As `(M, B or 1, spins or 1, k-points, n, n)`."""
            values = sums.on_mesh(sums.gathered(terms.permute(0, 3, 4, 1, 2, 5)), rows)
            return values.permute(0, 3, 4, 5, 1, 2)

        def spread(values: Tensor) -> Tensor:
            whole = values.expand(-1, self.members, self.spins, -1, -1, -1)
            return small.planar(whole.flatten(1, 3))

        turns = spread(summed(-1j * generator))
        if not self.relaxes:
            return ((x, None) for x in turns)
        matrices = summed(bands)
        energies, vectors = (
            x.unflatten(1, matrices.shape[1:4]) for x in small.eigh(matrices.flatten(1, 3))
        )
        decay, dephasing, width = (
            x[..., None, None] for x in (self.decay, self.dephasing, self.width)
        )
        apart = ((energies[..., None] - energies[..., None, :]) / width).square_()
        rates = spread((dephasing * torch.expm1(apart.clamp_(max=40).neg_()) - decay) / 2)
        vectors, pull = spread(vectors), None
        if self.occupations is not None:
            pull = decay[..., 0] / 2 * self.occupations[:, :, points]
            pull = pull.expand(self.members, -1, -1, -1).flatten(0, 2)
        damping = zip(
            vectors,
            small.planar(vectors.mH.resolve_conj()),
            rates,
            [pull] * len(rates),
            strict=True,
        )
        return zip(turns, damping, strict=True)

    def slope(self, table: Any, point: Tensor, target: Tensor) -> None:
        turn, damping = table
        half = small.product(turn, point)
        if damping is not None:
            vectors, adjoint, rates, pull = damping
            inside = small.product(adjoint, small.product(point, vectors)).mul_(rates)
            if pull is not None:
                inside.diagonal(dim1=1, dim2=2).add_(pull)
            half += small.product(vectors, small.product(inside, adjoint))
        torch.add(half, half.mH, out=target)
