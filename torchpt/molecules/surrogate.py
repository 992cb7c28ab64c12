"""A stand-in for a functional that responds to the density nearly as it does, for far less work.

It is Slater's exchange, v = -s n^(1/3), on a few hundred points for each atom. The strength s is
that of the functional's own response in a uniform gas. Methods correct for what it misses.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.hamiltonian.term import BoundTerm, Context

_GRID, _HYDROGEN_GRID = (14, 26), (7, 14)  # radial and angular points
_NEGLIGIBLE = 1e-5  # a point's share of the basis functions' squared norms
_VALENCE = np.array([0.03, 0.3])  # densities
_VACUUM = 1e-8  # added to the density, so that its root stays smooth
_BLOCK_VALUES = 2**20
_KEPT_VALUES = 2**25


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """The basis functions `values` `(n, points)`, and the `weights` times -s."""

    values: Tensor
    weights: Tensor

    @classmethod
    def of(
        cls, mol: Any, basis: np.ndarray, pointwise: Callable[[np.ndarray], np.ndarray], kind: str
    ) -> "CoarseGrid":
        from pyscf.dft.gen_grid import Grids

        grid = Grids(mol)
        grid.prune = None
        light = {
            mol.atom_symbol(atom): mol.atom_pure_symbol(atom) == "H" for atom in range(mol.natm)
        }
        grid.atom_grid = {symbol: _HYDROGEN_GRID if x else _GRID for symbol, x in light.items()}
        grid.build(sort_grids=False)
        values = basis.T @ mol.eval_gto("GTOval", grid.coords).T
        used = np.abs(grid.weights) * np.square(values).sum(0) > _NEGLIGIBLE
        gas = np.zeros((1, 5, len(_VALENCE)))
        gas[0, 0], gas[0, 4] = _VALENCE, 0.3 * (3 * np.pi**2) ** (2 / 3) * _VALENCE ** (5 / 3)
        potential = pointwise(gas[:, : {"LDA": 1, "GGA": 4, "MGGA": 5}[kind]].copy())[0]
        slope = np.diff(potential) / np.diff(np.cbrt(_VALENCE))
        values = np.ascontiguousarray(values[:, used])
        return cls(torch.from_numpy(values), torch.from_numpy(slope * grid.weights[used]))

    @cached_property
    def lower(self) -> Tensor:
        """The pairs i >= j, `(2, pairs)`."""
        return torch.tril_indices(len(self.values), len(self.values), device=self.values.device)

    @cached_property
    def packing(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's place in a flat matrix and its weight in 2 n, and each entry's pair."""
        (i, j), size = self.lower, len(self.values)
        pair = i.new_empty(size, size)
        pair[i, j] = pair[j, i] = torch.arange(len(i), device=i.device)
        return i * size + j, torch.where(i == j, 2, 4).to(self.values.dtype), pair.flatten()

    @cached_property
    def kept(self) -> list[tuple[Tensor, Tensor]] | None:
        small = self.lower.shape[1] * len(self.weights) <= _KEPT_VALUES
        return list(self.blocks()) if small else None

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The products of the pairs of basis functions `(pairs, points)`, and the weights."""
        (i, j), points = self.lower, max(_BLOCK_VALUES // self.lower.shape[1], 16)
        for values, weights in zip(
            self.values.split(points, 1), self.weights.split(points), strict=True
        ):
            yield values[i] * values[j], weights


@dataclass(frozen=True)
class SurrogateFunctional(BoundTerm):
    """Each spin feels the exchange of its own density."""

    grid: CoarseGrid
    name = "xc"
    nonlinear = True

    def operator(self, context: Context) -> Operator:
        rho, (places, copies, pair) = context.density.matrix, self.grid.packing
        packed = rho.reshape(-1, len(pair)).real.index_select(1, places) * copies
        lower = torch.zeros_like(packed)
        for products, weights in self.grid.kept or self.grid.blocks():
            root = (packed @ products).abs_().add_(_VACUUM).log_().div_(3).exp_()
            lower.addmm_(root.mul_(weights), products.T)
        return Operator(matrix=lower.index_select(1, pair).view(rho.shape))
