"""The matrices H(k) and r(k) of a tight-binding model, and what light does through them.

X(k) is the sum over R of exp(i k.R) <0m|X|Rn>. Under a uniform field E = -dA/dt the generator is
H(k + A) + E.r(k + A), and the velocity is dH/dk + i [H, r].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.bloch_sums import BlochSums
from torchpt.core import memory
from torchpt.core.algebra import phase, transform
from torchpt.core.batch import Batched
from torchpt.solvers.small import ENTRYWISE, product

_TURN = 0.1  # by which the farthest element of r changes its phase in one piece of a step in A
_GAUSS = 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6


@dataclass(frozen=True)
class BlochMatrices(Batched):
    """Those on the mesh are `(B, K, n, n)`.

    Attributes:
        hoppings: <0m|H|Rn>, `(B or 1, spins or 1, R, n, n)`.
        position: <0m|r|Rn>, `(1, d, R, n, n)`, or `None` if all orbitals are at the origin.
        reach: The length of the longest R at which r has an element.
        spins: The spin channels that are stored.
    """

    sums: BlochSums
    hoppings: Tensor
    position: Tensor | None
    reach: float
    spins: int

    def at(self, shift: Tensor | None, field: Tensor | None = None) -> Tensor:
        """H + `field`.r at k + `shift`, for float64 vectors `(B or 1, d)`."""
        total = self.hoppings
        if field is not None and self.position is not None:
            total = total + self.along(field)
        return self._on_mesh(total * self.phases(shift))

    def off_mesh(self, momenta: Tensor) -> Tensor:
        """H `(B or 1, spins or 1, M, n, n)` at any Cartesian `momenta` `(B or 1, M, d)`."""
        angles = momenta @ momenta.new_tensor(self.sums.vectors.T)
        phases = phase(angles).to(self.hoppings.dtype)[:, None]
        return (phases @ self.hoppings.flatten(3)).unflatten(3, self.hoppings.shape[3:])

    def velocity(self, shift: Tensor | None, rho: Tensor, hamiltonian: Tensor) -> Tensor:
        """Tr rho (dH/dk + i [H, r]), summed over the blocks, `(B, d)`.

        `hamiltonian` is H with its terms within the cell. Each trace is taken as a sum over R, so
        that no matrix of the velocity is formed.
        """
        phases = self.phases(shift)
        each = (self._moments(rho) * self.hoppings * phases).sum((1, 3, 4))
        total = -each.imag @ each.real.new_tensor(self.sums.vectors)
        if self.position is None:
            return total
        moments = self._moments(product(rho, hamiltonian)).sum(1, keepdim=True) * phases
        return total - 2 * (moments.flatten(1) @ self.position[0].flatten(1).T).imag

    def stepped(self, orbitals: Tensor, shift: Tensor, step: Tensor) -> Tensor:
        """`orbitals` after A has gone from `shift` to `shift` + `step` at once.

        That is the ordered exponential of i r(k + A).dA, here by Magnus steps of order four.
        """
        if self.position is None:
            return orbitals
        count = max(math.ceil(step.detach().norm(dim=1).max().item() * self.reach / _TURN), 1)
        along = self.along(step / count)
        for piece in range(count):
            nodes = (shift + step * ((piece + node) / count) for node in _GAUSS)
            first, second = (self._on_mesh(along * self.phases(x)) for x in nodes)
            twist = product(first, second) * (3**0.5 / 12)
            exponent = 0.5j * (first + second) + twist - twist.mH
            orbitals = transform(torch.linalg.matrix_exp(exponent.contiguous()), orbitals)
        return orbitals

    def along(self, vector: Tensor) -> Tensor:
        """`vector`.r `(..., 1, R, n, n)`, for float64 `(..., d)`."""
        assert self.position is not None
        return torch.tensordot(vector.to(self.position.dtype), self.position[0], 1).unsqueeze(-4)

    def phases(self, shift: Tensor | None) -> Tensor:
        """The factors `(..., 1, R, 1, 1)` that move a sum to k + `shift` `(..., d)`."""
        if shift is None:
            shift = torch.as_tensor(self.sums.vectors[:1] * 0, device=self.hoppings.device)
        return self.sums.phases(shift).to(self.hoppings.dtype)[..., None, :, None, None]

    def _on_mesh(self, terms: Tensor) -> Tensor:
        terms = terms.expand(-1, self.spins, -1, -1, -1)
        need = terms[:, :, 0].numel() * terms.element_size() * self.sums.points
        remedy = "Use fewer k-points, or fewer members at once."
        memory.require(need, terms.device, f"H on {self.sums.points:,} k-points", remedy)
        if terms.shape[-1] > ENTRYWISE:
            return self.sums.matrices(terms).flatten(1, 2)
        return self.sums.on_mesh(terms.permute(0, 3, 4, 1, 2)).flatten(3).movedim(3, 1)

    def _moments(self, matrices: Tensor) -> Tensor:
        """Sums over k, laid out like the `hoppings`. Their product with those is a trace."""
        by_spin = matrices.movedim(1, 3).unflatten(3, (self.spins, -1))
        return self.sums.from_mesh(by_spin).permute(0, 3, 4, 2, 1)
