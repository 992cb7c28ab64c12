"""The classical interaction of the electron density with itself."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.convolution import Convolution
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.interaction import AnyKernel, Interaction
from torchpt.basis.kernels import Coulomb
from torchpt.basis.operator import Operator
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term

_FEW_POINTS = 256  # up to which a product by the matrix is quicker than the calls of two FFTs


@dataclass(frozen=True, eq=False)
class Hartree(Term):
    """The potential given by the integral of K(|x - y|) n(y) over y.

    Args:
        kernel: One of `kernels`, or a function that takes distances `(n,)` to `(*batch, n)`.
        images: Which periodic images interact: "nearest", "none" or "all". The default is "all"
            for `kernels.Coulomb`, with a neutralising background, and otherwise "nearest".
            Open axes never have images.
    """

    kernel: AnyKernel
    images: str | None = None

    def _bind(self, binding: Binding) -> BoundTerm:
        if grid := binding.space.cell_grid:
            if not isinstance(self.kernel, Coulomb) or self.images not in (None, "all"):
                raise ValueError("In a crystal, Hartree takes kernels.Coulomb() with all images.")
            strength = binding.scalar("strength", self.kernel.strength)
            return _Hartree(_periodic_coulomb(grid, strength, binding.dtype))
        interaction = Interaction.of(binding, binding.space, "Hartree", self.kernel, self.images)
        convolution, size = Convolution.of(interaction, binding.dtype.to_real()), binding.space.size
        if size > _FEW_POINTS or len(convolution.symbol) > 1 or binding.batch is None:
            return _Hartree(convolution)
        unit = torch.eye(size, dtype=binding.dtype.to_real(), device=binding.device)
        return _Hartree(convolution, convolution(unit[None]))


def _periodic_coulomb(grid: CellGrid, strength: Tensor, dtype: torch.dtype) -> Convolution:
    """strength 4 pi / G^2, without G = 0."""
    vectors, inside = grid.modes
    squares = np.square(vectors).sum(0)
    kernel = np.divide(4 * np.pi * inside, squares, out=np.zeros_like(squares), where=squares > 0)
    symbol = strength[:, None, None, None] * strength.new_tensor(kernel / grid.cell.volume)
    return Convolution(symbol.to(dtype), grid.shape, grid.shape, [[-3, -2, -1]])


@dataclass(frozen=True)
class _Hartree(BoundTerm):
    convolution: Convolution
    matrix: Tensor | None = None  # The same, `(1, points, points)`.
    name = "hartree"
    nonlinear = True
    local = True
    long_range = True
    profiles = ()

    @property
    def of_charge(self) -> Callable[[Tensor], Tensor]:
        return self.convolution if self.matrix is None else partial(torch.mm, mat2=self.matrix[0])

    def operator(self, context: Context) -> Operator:
        return context.density.space.potential(self.of_charge(context.density.total)[:, None])

    def energy(self, context: Context) -> Tensor:
        charge = context.density.total
        return (charge * self.convolution(charge)).sum(1) / 2
