"""A density functional from PySCF, on its quadrature grid.

The density and the matrix elements are batched torch products. Only the pointwise functional is
left to PySCF. It reads the real part of rho, as the imaginary part carries no density.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.numpy_call import through_numpy
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Context, Term
from torchpt.hamiltonian.xc.libxc import pointwise
from torchpt.molecules.surrogate import CoarseGrid, SurrogateFunctional

_CHUNK_VALUES = 2**21  # in the largest temporary tensor
_BLOCK_POINTS = 4096
_LARGEST_POTENTIAL = 3.0  # hartree, at a density of 0.1, where a finite one is below 1
_REFUSAL = (
    "PySCF's density functionals have no gradient. Use Hartree-Fock, or take finite differences "
    "over a batch."
)


class Functional(Term):
    """The semi-local exchange and correlation of a Kohn-Sham object."""

    def __init__(self, mf: Any, basis: np.ndarray) -> None:
        self.mol, self.numint, self.xc, self.basis = mf.mol, mf._numint, mf.xc, basis
        self.kind = self.numint._xc_type(self.xc)
        used = mf.grids.weights != 0
        self.points, self.weights = mf.grids.coords[used], mf.grids.weights[used]
        megabytes = 8e-6 * (1 if self.kind == "LDA" else 4) * len(self.points) * basis.shape[1]
        # The potential of PBE and its relatives diverges for a spin that has no electrons.
        self.diverges = self.kind == "MGGA"
        if self.kind == "GGA":
            one_spin = np.multiply.outer([0.1, 0], np.ones((4, 1)))
            self.diverges = not abs(self.pointwise(one_spin)[4, 0]) < _LARGEST_POTENTIAL
        self.coarse = CoarseGrid.of(self.mol, basis, self.pointwise, self.kind)
        self.cache = list(self.blocks()) if megabytes <= mf.max_memory / 2 else None

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The basis functions and their gradients `(1 or 4, n, points)`, and the weights."""
        for start in range(0, len(self.points), _BLOCK_POINTS):
            block = slice(start, start + _BLOCK_POINTS)
            derivatives = int(self.kind != "LDA")
            values = self.numint.eval_ao(self.mol, self.points[block], deriv=derivatives)
            values = self.basis.T @ values.reshape(-1, *values.shape[-2:]).swapaxes(1, 2)
            yield torch.from_numpy(values), torch.from_numpy(self.weights[block])

    def pointwise(self, inputs: np.ndarray) -> np.ndarray:
        """For `(spins, variables, points)`, the derivatives, then the energy per electron."""
        found = pointwise(self.numint, self.xc, self.kind, inputs)
        if self.diverges and len(inputs) == 2:  # it acts on nothing, but its noise stalls solvers
            found[:-1] = np.where(np.repeat(inputs[:, 0] == 0, inputs.shape[1], 0), 0, found[:-1])
        return found

    def _bind(self, binding: Binding) -> BoundTerm:
        cache = self.cache and [(binding.cast(x), binding.cast(w)) for x, w in self.cache]
        coarse = CoarseGrid(binding.cast(self.coarse.values), binding.cast(self.coarse.weights))
        return _Functional(self, cache, coarse)


@dataclass(frozen=True)
class _Functional(BoundTerm):
    term: Functional
    cache: list[tuple[Tensor, Tensor]] | None
    coarse: CoarseGrid
    name = "xc"
    nonlinear = True

    @property
    def surrogate(self) -> BoundTerm:
        return SurrogateFunctional(self.coarse)

    def operator(self, context: Context) -> Operator:
        return Operator(matrix=self._integrate(context.density)[0])

    def energy(self, context: Context) -> Tensor:
        return self._integrate(context.density)[1]

    def _integrate(self, density: Density) -> tuple[Tensor, Tensor]:
        rho = density.space.weight * density.matrix.real
        matrix, energy = torch.zeros_like(rho), rho.new_zeros(len(rho))
        for values, weights in self.cache or self.term.blocks():
            chunks = rho.split(max(_CHUNK_VALUES // (rho.shape[1] * values[0].numel()), 1))
            pieces = [self._block(chunk, values.to(rho), weights.to(rho)) for chunk in chunks]
            matrices, energies = map(torch.cat, zip(*pieces, strict=True))
            matrix, energy = matrix + matrices, energy + energies
        return matrix + matrix.mT, energy

    def _block(self, rho: Tensor, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """One block's share of half the matrix `(B, spins, n, n)`, and of the energy `(B,)`."""
        members, spins = rho.shape[:2]
        contracted = rho @ values[0]
        variables = [(contracted * values[0]).sum(2)]
        variables += [2 * (contracted * slope).sum(2) for slope in values[1:]]
        if self.term.kind == "MGGA":
            variables.append(((rho[:, :, None] @ values[1:]) * values[1:]).sum((2, 3)) / 2)
        stacked = torch.stack(variables).permute(2, 0, 1, 3)
        found = through_numpy(self.term.pointwise, stacked.flatten(2), _REFUSAL)
        found = found.unflatten(1, (members, -1)) * weights
        slopes = found[:-1].unflatten(0, (spins, -1)).permute(1, 2, 0, 3)[:, :, :, None]
        weighted = slopes[0] / 2 * values[0]
        for slope, gradient in zip(slopes[1:], values[1:], strict=False):
            weighted = torch.addcmul(weighted, slope, gradient)
        matrix = weighted @ values[0].T
        if self.term.kind == "MGGA":
            matrix = matrix + ((slopes[4, :, :, None] / 4 * values[1:]) @ values[1:].mT).sum(2)
        return matrix, (found[-1] * variables[0].sum(1)).sum(-1)
