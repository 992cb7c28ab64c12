"""Plane waves: a sphere of them for each k-point."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.cell import Cell, integer_box
from torchpt.basis.crystal_basis import CrystalBasis, Operation
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.real_orbitals import pair, reverse
from torchpt.basis.sphere_transform import _KEPT_BYTES, Constants, SphereTransform
from torchpt.basis.wave_numerics import IN_WAVES

_PAIRS = 1 << 18  # of a k-point and a G, whose energies are compared with the cut-off at once


def least_grid(cell: Cell, cutoff: float) -> tuple[int, ...]:
    """The points along each axis that hold twice the sphere, wherever its centre is."""
    return tuple(2 * int(x) + 1 for x in cell.reciprocal.extent(2 * math.sqrt(2 * cutoff)))


def wave_count(cell: Cell, cutoff: float) -> int:
    """The waves of one k-point, on average."""
    return math.ceil((2 * cutoff) ** 1.5 / (6 * math.pi**2) * cell.volume)


class PlaneWaves(CrystalBasis):
    """The waves exp(i (k + G) r) / sqrt(volume) with |k + G|^2 / 2 <= cutoff.

    Each block lists its waves by rising |k + G|, and is padded with zeros to the common `size`.
    No operator couples the padding to the waves. Its kinetic energy is far above the cut-off, so
    that it stays out of the lowest levels.

    The waves are counted at once, and listed at first use. So a fine mesh takes no memory for as
    long as all work is done on its irreducible k-points.

    Args:
        grid: The density's grid, which has the cell and the cut-off.
        kpoints: `(k-points, 3)`, as fractions of the reciprocal lattice vectors.
        spins: The number of spin channels, each of which has all the k-points.
        size: The least size, so that some k-points of a mesh are padded like all of it.
    """

    numerics = IN_WAVES
    description = "in plane waves"

    def __init__(self, grid: CellGrid, kpoints: np.ndarray, spins: int = 1, size: int = 0) -> None:
        self.density_grid, self.kpoints, self.spins = grid, kpoints, spins
        cell, cutoff = grid.cell, grid.cutoff
        self.cutoff, least = cutoff, least_grid(cell, cutoff)
        self._counts = np.concatenate([x.sum(1) for _, x in _within(cell, cutoff, kpoints)])
        self.size = max(int(self._counts.max()), size)
        if not self._counts.min():
            raise ValueError(f"cutoff={cutoff:g} leaves no plane wave. Raise it, to 10 or more.")
        if np.less(self.shape, least).any() and (2 * _box(self) - 1 > self.shape).any():
            raise ValueError(
                f"fft={self.shape} is too small for cutoff={cutoff:g}: the density needs twice the "
                f"sphere of plane waves. Give at least {least}, or leave it out."
            )
        self._reversible = bool(np.abs(2 * kpoints - np.rint(2 * kpoints)).max() < 1e-12)

    @cached_property
    def waves(self) -> np.ndarray:
        """The integer coordinates `(K, size, 3)` of the G. The padding repeats the last wave."""
        pairs, places = zip(self.kpoints, self._counts, strict=True), np.arange(self.size)
        spheres = [_rising(self.cell, self.cutoff, k)[places.clip(max=n - 1)] for k, n in pairs]
        return np.stack(spheres * self.spins)

    @cached_property
    def transform(self) -> SphereTransform:
        return SphereTransform(self.waves, self._mask.arrays["mask"], self.shape)

    @cached_property
    def _mask(self) -> Constants:
        return Constants(mask=np.arange(self.size) < np.tile(self._counts, self.spins)[:, None])

    @cached_property
    def _tensor(self) -> Constants:
        k, mask = np.tile(self.kpoints, (self.spins, 1))[:, None], self._mask.arrays["mask"]
        momenta = (self.waves + k) @ self.cell.reciprocal.vectors
        tables = Constants(waves=self.waves, momenta=momenta.swapaxes(1, 2).copy())
        if self._reversible:
            opposite = np.rint(-self.waves - 2 * k).astype(int)
            partners = self.transform.find(np.arange(len(mask)), opposite)
            tables.arrays["reversal"] = np.where(mask, partners, np.arange(self.size))
        return tables

    def at(self, kpoints: np.ndarray) -> "PlaneWaves":
        return PlaneWaves(self.density_grid, kpoints, self.spins, self.size)

    def mapping(
        self, operations: Sequence[Operation], sources: np.ndarray, targets: np.ndarray
    ) -> "WaveMap":
        return WaveMap(self, operations, sources, targets)

    @property
    def max_rank(self) -> int:
        return int(self._counts.min())

    @property
    def rounding(self) -> float:
        """Its thermal states are converged no further, so another machine's differ by as much."""
        return 1e-7

    def scratch_bytes(self, orbitals: int, dtype: torch.dtype) -> int:
        """The orbitals on the grid, if they are few enough for the transform to keep them."""
        need = orbitals * math.prod(self.shape) * dtype.itemsize
        return need * (need <= _KEPT_BYTES)

    def mask(self, device: torch.device) -> Tensor:
        """Which entries `(K, size)` are waves, and not padding."""
        return self._mask("mask", device)

    def reversal(self, device: torch.device) -> Tensor | None:
        return self._tensor("reversal", device) if self._reversible else None

    def momenta(self, device: torch.device) -> Tensor:
        """k + G, float64 `(K, 3, size)`."""
        return self._tensor("momenta", device)

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        return torch.as_tensor(self.kpoints @ self.cell.reciprocal.vectors, device=device)

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        q, mask = self.momenta(shift.device) + shift[:, None, :, None], self.mask(shift.device)
        if along:
            return mask * (q[:, :, along[0]] if len(along) == 1 else torch.ones_like(q[:, :, 0]))
        return torch.where(mask, q.square().sum(2) / 2, 2 * self.cutoff + 2)

    def mesh_offsets(self, counts: tuple[int, ...]) -> np.ndarray:
        corners = self.transform.corners[: len(self.kpoints)]
        return np.rint((corners + self.kpoints - self.kpoints[0]) * counts).astype(int)

    def to_points(self, orbitals: Tensor) -> Tensor:
        return self.transform.on_grid(orbitals)

    def from_points(self, amplitudes: Tensor) -> Tensor:
        return self.transform.on_spheres(amplitudes)

    def multiply(self, potential: Tensor, orbitals: Tensor) -> Tensor:
        return self.transform.multiply(potential, orbitals)

    def charge(self, phi: Tensor, sigma: Tensor, spins: int) -> Tensor:
        reversal = self.reversal(phi.device) if sigma.ndim == 3 else None
        if reversal is not None and torch.equal(reverse(phi, reversal), phi.conj()):
            phi = pair(phi * sigma.sqrt()[..., None])  # real a and b have |a + i b|^2 = a^2 + b^2
            sigma = torch.ones_like(phi.real[..., 0])
        return self.transform.charge(phi, sigma, spins)

    def potential_matrix(self, potential: Tensor, count: int) -> Tensor:
        """V(G - G') among the first `count` waves."""
        device, spins = potential.device, potential.shape[1]
        modes = torch.fft.fftn(potential.unflatten(-1, self.shape), dim=(2, 3, 4), norm="forward")
        index = torch.zeros((), dtype=torch.int64, device=device)
        for line, n in zip(self._tensor("waves", device).unbind(-1), self.shape, strict=True):
            index = n * index + (line[:, :count, None] - line[:, None, :count]) % n
        entries = modes.flatten(2).gather(2, index.view(spins, -1).expand(len(modes), -1, -1))
        mask = self.mask(device)[:, :count]
        return entries.view(len(modes), *index.shape) * (mask[:, :, None] & mask[:, None])


class WaveMap:
    """Takes the orbitals at the k-points `sources` of `basis` to those at `targets`.

    Target n is the image of source n under `operations[n]`. Both spins move alike.
    """

    def __init__(
        self,
        basis: PlaneWaves,
        operations: Sequence[Operation],
        sources: np.ndarray,
        targets: np.ndarray,
    ) -> None:
        signs = np.array([operation.sign for operation in operations])[:, None, None]
        q = signs * (basis.waves[targets] + basis.kpoints[targets, None])
        before = q @ np.stack([operation.rotation for operation in operations])
        waves = np.rint(before - basis.kpoints[sources, None]).astype(int)
        angles = q @ np.stack([operation.translation for operation in operations])[..., None]
        mask = basis.mask(torch.device("cpu")).numpy()[targets]
        self._tensor = Constants(
            index=basis.transform.find(sources, waves)[:, None],
            phases=(np.exp(-2j * math.pi * angles[..., 0]) * mask)[:, None],
            reversed=signs < 0,
        )

    def __call__(self, orbitals: Tensor) -> Tensor:
        """From and to `(B, spins, len(sources), M, size)`."""
        index, phases, flags = (self._tensor(x, orbitals.device) for x in self._tensor.arrays)
        moved = pad(orbitals, (0, 1)).gather(-1, index.expand_as(orbitals))
        moved = moved * phases.to(moved.dtype)
        return torch.where(flags, moved.conj(), moved)


def _around(cell: Cell, cutoff: float, kpoints: np.ndarray) -> np.ndarray:
    """The integer coordinates `(n, 3)` of a box of G that holds the sphere of each k-point."""
    extent = cell.reciprocal.extent(math.sqrt(2 * cutoff))
    first, last = np.floor(-kpoints.max(0) - extent), np.ceil(extent - kpoints.min(0))
    return integer_box(first.astype(int), last.astype(int) + 1)


def _rising(cell: Cell, cutoff: float, k: np.ndarray) -> np.ndarray:
    """The G `(n, 3)` around the sphere of `k`, by rising |k + G|."""
    waves = _around(cell, cutoff, k[None])
    # Rounding keeps the order within a shell, and a shell on the cut-off, the same on any machine.
    energies = (np.square((waves + k) @ cell.reciprocal.vectors).sum(1) / 2).round(9)
    return waves[energies.argsort(kind="stable")]


def _within(
    cell: Cell, cutoff: float, kpoints: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some G `(n, 3)`, and which are within the cut-off `(k-points, n)`, for a few k at a time."""
    kpoints = kpoints - np.rint(kpoints)  # which moves a sphere and keeps its shape
    waves = _around(cell, cutoff, kpoints)
    g, momenta = waves @ cell.reciprocal.vectors, kpoints @ cell.reciprocal.vectors
    reach = math.sqrt(2 * cutoff) + np.linalg.norm(momenta, axis=1).max() + 1e-3
    waves, g = (x[np.linalg.norm(g, axis=1) <= reach] for x in (waves, g))
    own, step = np.square(g).sum(1) / 2, max(_PAIRS // max(len(g), 1), 1)
    for k in np.split(momenta, range(step, len(momenta), step)):
        yield waves, (k @ g.T + own + np.square(k).sum(1, keepdims=True) / 2).round(9) <= cutoff


def _box(basis: PlaneWaves) -> np.ndarray:
    """The most planes of waves that one sphere has along each axis."""
    spans = []
    for waves, inside in _within(basis.cell, basis.cutoff, basis.kpoints):
        lines = np.where(inside[:, None], waves.T, np.nan)
        spans.append((np.nanmax(lines, 2) - np.nanmin(lines, 2)).max(0))
    return np.max(spans, 0) + 1
