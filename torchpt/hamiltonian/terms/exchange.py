"""Fock exchange."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.density import Density
from torchpt.hamiltonian.operator import Operator
from torchpt.hamiltonian.term import Part, Term
from torchpt.inputs import Values


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """-fraction K(|x - y|) rho(x, y)."""

    kernel: Callable[[Tensor], Tensor]
    fraction: Values = 1.0
    images: str = "nearest"

    def _bind(self, binding: Binding) -> Part:
        grid = binding.space.grid("Exchange")
        (x,) = grid.coordinates
        distance = (x[:, None] - x).abs()
        if self.images == "nearest" and grid.periodic[0]:
            distance = distance.minimum(grid.upper[0] - grid.lower[0] - distance)
        values = binding.evaluate("The kernel", self.kernel, distance.reshape(-1))
        kernel = binding.flat("The kernel", values, 1).unflatten(1, distance.shape)
        fraction = binding.scalar("fraction", self.fraction)
        return _Dense((-fraction[:, None, None] * kernel).to(binding.dtype)[:, None])


@dataclass(frozen=True)
class _Dense(Part):
    kernel: Tensor
    name = "exchange"
    nonlinear = True

    def operator(self, t: Tensor, density: Density) -> Operator:
        # The kernel is symmetric, and its transpose has the memory layout of rho.
        return Operator(matrix=self.kernel.mT * density.matrix)

    def energy(self, t: Tensor, density: Density) -> Tensor:
        return super().energy(t, density) / 2
