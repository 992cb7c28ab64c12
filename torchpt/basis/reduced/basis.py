"""The reduced basis at a set of k-points."""

import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.crystal_basis import CrystalBasis, Operation
from torchpt.basis.reduced.functions import Functions
from torchpt.basis.reduced.images import Images
from torchpt.basis.sphere_transform import Constants
from torchpt.basis.wave_numerics import IN_WAVES
from torchpt.core.algebra import combine, transform
from torchpt.core.inputs import CPU


class ReducedBasis(CrystalBasis):
    """The periodic parts of all orbitals are combinations of the same `functions`.

    On the zone's boundary there are fewer, as `Images` says, and the rest is padding.
    The kinetic energy of `dispersion` is only the diagonal at A = 0. A term adds the rest.
    """

    numerics = replace(IN_WAVES, resolvent=None)
    description = "in a reduced basis"

    def __init__(self, functions: Functions, kpoints: np.ndarray, spins: int) -> None:
        self.functions, self.kpoints, self.spins = functions, kpoints, spins
        self.size, self.density_grid = functions.size, functions.sphere.density_grid
        self._recent: deque[tuple[weakref.ref[Tensor], int, Tensor]] = deque(maxlen=2)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": deque(maxlen=2)}

    def at(self, kpoints: np.ndarray) -> "ReducedBasis":
        return ReducedBasis(self.functions, kpoints, self.spins)

    @cached_property
    def images(self) -> Images:
        return Images(self.functions, self.kpoints)

    @cached_property
    def _facets(self) -> Constants:
        """Each k-point's `facet` and q^2 / 2, and each facet's `mask` and kinetic `levels`."""
        functions, images = self.functions, self.images
        kinetic, masks, levels = functions.kinetic[0] + 0j, [], []
        facets, squares = np.zeros(len(self.kpoints), int), np.zeros(len(self.kpoints))
        for number, facet in enumerate(images.facets):
            columns = torch.eye(self.size, dtype=kinetic.dtype, device=CPU)[None]
            columns[..., functions.count :] = 0
            if not facet.inside:
                columns = functions.isometry(facet.offsets, kinetic)
            facets[facet.points] = number
            masks.append(columns.any(1).any(0).numpy())
            levels.append((columns.conj() * (kinetic @ columns)).sum((0, 1)).real.numpy())
        squares[images.owners] = np.square(images.table.arrays["momenta"]).sum(1) / 2
        tiled = {"facet": np.tile(facets, self.spins), "squares": np.tile(squares, self.spins)}
        return Constants(mask=np.stack(masks), levels=np.stack(levels), **tiled)

    @property
    def max_rank(self) -> int:
        return int(self._facets.arrays["mask"].sum(1).min())

    @property
    def rounding(self) -> float:
        """Its functions come from converged levels, and another machine's differ by as much."""
        return 1e-6

    def mask(self, device: torch.device) -> Tensor:
        return self._facets("mask", device)[self._facets("facet", device)]

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        return torch.as_tensor(self.kpoints @ self.cell.reciprocal.vectors, device=device)

    def diagonal(self, device: torch.device) -> Tensor:
        """The kinetic energy of each function without q.p, `(K, size)`, and zero on the padding."""
        table = self._facets
        levels = table("levels", device)[table("facet", device)]
        return (levels + table("squares", device)[:, None]) * self.mask(device)

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        levels, padding = self.diagonal(shift.device)[None], 2 * self.density_grid.cutoff + 2
        return 0 * levels if along else levels.where(self.mask(shift.device), padding)

    def expand(self, orbitals: Tensor) -> Tensor:
        """Orbitals `(B, K or 1, N, size)` at their images, `(B, spins, L, N, size)`."""
        blocks = orbitals.expand(-1, self.spins * len(self.kpoints), -1, -1)
        return self.images.expand(blocks.unflatten(1, (self.spins, -1)))

    def contract(self, images: Tensor) -> Tensor:
        """The adjoint of `expand`."""
        return self.images.contract(images).flatten(1, 2)

    def to_points(self, orbitals: Tensor) -> Tensor:
        raise ValueError("A reduced basis has no orbitals on a grid. Use the plane waves for that.")

    def from_points(self, amplitudes: Tensor) -> Tensor:
        return self.to_points(amplitudes)

    def multiply(self, potential: Tensor, orbitals: Tensor) -> Tensor:
        images = self.expand(orbitals)
        applied = transform(self._matrix(potential.to(orbitals.real.dtype)), images.flatten(2, 3))
        return self.contract(applied.unflatten(2, images.shape[2:4]))

    def _matrix(self, potential: Tensor) -> Tensor:
        """That among the functions, `(B, spins, size, size)`. An eigensolver asks for it often."""
        if potential.is_inference() or potential.requires_grad:
            return self.functions.values.matrix(potential)
        for known, version, matrix in tuple(self._recent):
            if known() is potential and version == potential._version:
                return matrix
        matrix = self.functions.values.matrix(potential)
        self._recent.append((weakref.ref(potential), potential._version, matrix))
        return matrix

    def charge(self, phi: Tensor, sigma: Tensor, spins: int) -> Tensor:
        weighted = sigma[..., None] * phi if sigma.ndim == 3 else combine(phi, sigma)
        left, right = (self.expand(x).flatten(2, 3) for x in (weighted, phi))
        return self.functions.values.diagonal((left.mT @ right.conj()).real.contiguous())

    def potential_matrix(self, potential: Tensor, count: int) -> Tensor:
        matrix = self._matrix(potential).to(potential.dtype.to_complex())
        each = []
        for facet in self.images.facets:
            if facet.inside:
                each.append(matrix[..., :count, :count])
            else:
                columns = self.functions.isometry(facet.offsets, matrix)[..., :count]
                each.append((columns.mH @ matrix[:, :, None] @ columns).sum(2))
        facets = self._facets("facet", matrix.device)[: len(self.kpoints)]
        matrices = torch.stack(each, 2).index_select(2, facets)
        return matrices.expand(-1, self.spins, -1, -1, -1).flatten(1, 2)

    def keeps(self, operation: Operation) -> bool:
        return self.functions.keeps(operation)

    def mapping(
        self, operations: Sequence[Operation], sources: np.ndarray, targets: np.ndarray
    ) -> "FunctionMap":
        return FunctionMap(self.functions, operations, self.kpoints[sources], self.kpoints[targets])


class FunctionMap:
    """Takes orbitals at the k-points `sources` to `targets`, both `(n, 3)`, image by image."""

    def __init__(
        self,
        functions: Functions,
        operations: Sequence[Operation],
        sources: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        before, after = Images(functions, sources), Images(functions, targets)
        self.before, self.after = before, after
        self.kinds = list(dict.fromkeys(operations))
        self.matrices = [functions.representation(x) for x in self.kinds]
        kind = np.array([self.kinds.index(x) for x in operations])[after.owners]
        q = np.array([x.sign for x in self.kinds])[kind, None] * after.fractions
        origins = (q[:, None] @ np.stack([x.rotation for x in self.kinds])[kind])[:, 0]
        # A k-point's images follow each other, so the source is among the few from its first.
        first = np.zeros(len(sources), int)
        first[before.owners[::-1]] = np.arange(len(before))[::-1]
        near = first[after.owners, None] + np.arange(np.bincount(before.owners).max())
        near = near.clip(max=len(before) - 1)
        apart = np.abs(before.fractions[near] - origins[:, None]).sum(2)
        apart += before.owners[near] != after.owners[:, None]
        order, self.counts = kind.argsort(kind="stable"), np.bincount(kind).tolist()
        angles = (q * np.stack([x.translation for x in self.kinds])[kind]).sum(1)
        self._tensor = Constants(
            sources=near[np.arange(len(near)), apart.argmin(1)][order],
            phases=np.exp(-2j * np.pi * angles)[order, None, None],
            places=order.argsort(),
        )

    def __call__(self, orbitals: Tensor) -> Tensor:
        sources, phases, places = (self._tensor(x, orbitals.device) for x in self._tensor.arrays)
        images = self.before.expand(orbitals).index_select(2, sources) * phases.to(orbitals.dtype)
        moved = []
        for part, kind, matrix in zip(
            images.split(self.counts, 2), self.kinds, self.matrices, strict=True
        ):
            part = part @ matrix.to(part)
            moved.append(part if kind.sign > 0 else part.conj())
        return self.after.contract(torch.cat(moved, 2).index_select(2, places))
