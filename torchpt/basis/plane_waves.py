"""Plane waves: a sphere of them for each k-point, and a grid in the cell for the density."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.cell import Cell, integer_box
from torchpt.basis.pruned_fft import to_box, to_grid
from torchpt.core.algebra import combine

# The grid points of the orbitals that are transformed at once. On a CPU they stay in cache.
_CPU_TILE = 1 << 18
_GPU_TILE = 1 << 25
_MIXED_ON_GRID = 24  # above this rank, sigma costs more on the grid than a second transform does


def least_grid(cell: Cell, cutoff: float) -> tuple[int, ...]:
    """The points along each axis that hold twice the sphere, wherever its centre is."""
    return tuple(2 * int(x) + 1 for x in cell.reciprocal.extent(2 * math.sqrt(2 * cutoff)))


class PlaneWaves(Basis):
    """The waves exp(i (k + G) r) / sqrt(volume) with |k + G|^2 / 2 <= cutoff.

    Each block lists its waves by rising |k + G|, and is padded with zeros to the common `size`.
    No operator couples the padding to the waves. Its kinetic energy is far above the cut-off, so
    that it stays out of the lowest levels.

    Args:
        kpoints: `(k-points, 3)`, as fractions of the reciprocal lattice vectors.
        shape: The density's grid, whose first point is the origin.
        spins: The number of spin channels, each of which has all the k-points.
        centre: The middle of a molecule in a box. Only then is there a position operator.
    """

    pointwise = False
    periodic = (True, True, True)
    description = "in plane waves"

    def __init__(
        self,
        cell: Cell,
        cutoff: float,
        kpoints: np.ndarray,
        shape: Sequence[int],
        spins: int = 1,
        centre: np.ndarray | None = None,
    ) -> None:
        self.cell, self.cutoff, self.kpoints = cell, cutoff, kpoints
        self.shape, self.spins, self.centre = tuple(shape), spins, centre
        spheres = [_sphere(cell, cutoff, k) for k in kpoints] * spins
        counts = np.array([len(sphere) for sphere in spheres])
        self.size, self._fewest = int(counts.max()), int(counts.min())
        if not self._fewest:
            raise ValueError(f"cutoff={cutoff:g} leaves no plane wave. Raise it, to 10 or more.")
        self._box = tuple(int(n) + 1 for n in np.max([np.ptp(s, axis=0) for s in spheres], 0))
        if any(n < 2 * m - 1 for n, m in zip(self.shape, self._box, strict=True)):
            raise ValueError(
                f"fft={self.shape} is too small for cutoff={cutoff:g}: the density needs twice the "
                f"sphere of plane waves. Give at least {least_grid(cell, cutoff)}, or leave it out."
            )
        # The padding repeats the last wave, and `mask` cancels it.
        waves = np.stack([s[np.arange(self.size).clip(max=len(s) - 1)] for s in spheres])
        corners = waves - waves.min(1, keepdims=True)
        k = np.tile(kpoints, (spins, 1))[:, None]
        self._arrays = {
            "mask": np.arange(self.size) < counts[:, None],
            "waves": waves,
            "place": np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), self._box),
            "momenta": ((waves + k) @ cell.reciprocal.vectors).swapaxes(1, 2).copy(),
        }
        self._tensors: dict[Any, Tensor] = {}

    def at(self, kpoints: np.ndarray) -> "PlaneWaves":
        """The basis for other k-points, with the same grid."""
        return PlaneWaves(self.cell, self.cutoff, kpoints, self.shape, self.spins, self.centre)

    @property
    def max_rank(self) -> int:
        return self._fewest

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def point_volume(self) -> float:
        return self.cell.volume / math.prod(self.shape)

    @property
    def axes(self) -> tuple[Tensor, ...]:
        """The distances of the grid's planes along each lattice vector."""
        steps = zip(np.linalg.norm(self.cell.vectors, axis=1), self.shape, strict=True)
        return tuple(torch.from_numpy(np.arange(n) * length / n) for length, n in steps)

    @property
    def coordinates(self) -> tuple[Tensor, ...]:
        points = integer_box((0, 0, 0), self.shape) / self.shape @ self.cell.vectors
        return torch.from_numpy(points.T.copy()).unbind()

    def mask(self, device: torch.device) -> Tensor:
        """Which entries `(K, size)` are waves, and not padding."""
        return self._tensor("mask", device)

    def momenta(self, device: torch.device) -> Tensor:
        """k + G, float64 `(K, 3, size)`."""
        return self._tensor("momenta", device)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The G `(3, *half)` of the real FFT on the grid, and which are off the Nyquist planes.

        On those planes G and -G coincide, and no product of two orbitals reaches them.
        """
        lines = [np.fft.fftfreq(n, 1 / n) for n in self.shape]
        lines[-1] = np.abs(lines[-1][: self.shape[-1] // 2 + 1])
        index = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
        inside = (2 * np.abs(index) < np.array(self.shape) - 0.5).all(-1)
        return np.moveaxis(index @ self.cell.reciprocal.vectors, -1, 0).copy(), inside

    def positions(self, device: torch.device) -> Tensor:
        if self.centre is None:
            raise ValueError(
                "A crystal has no position operator, so no dipole and no length gauge. Use "
                "Field(pulse, gauge='velocity') and record 'current'. A molecule has one if its "
                "atoms have pbc=False and vacuum all around, and there are no k-points."
            )
        points = torch.stack(self.coordinates, 1).to(device)
        centre = points.new_tensor(self.centre)
        return (centre + self.cell.wrapped(points - centre)).T

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        return torch.as_tensor(self.kpoints @ self.cell.reciprocal.vectors, device=device)

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        q, mask = self.momenta(shift.device) + shift[:, None, :, None], self.mask(shift.device)
        if along:
            return mask * (q[:, :, along[0]] if len(along) == 1 else torch.ones_like(q[:, :, 0]))
        return torch.where(mask, q.square().sum(2) / 2, 2 * self.cutoff + 2)

    def multiply(self, potential: Tensor, orbitals: Tensor) -> Tensor:
        members, spins = max(len(potential), len(orbitals)), potential.shape[1]
        boxes = self._boxes(orbitals, spins).expand(members, *[-1] * 6)
        factor = potential.to(orbitals.dtype).unflatten(-1, self.shape)[:, :, None, None]
        factor, pieces = factor.expand(*boxes.shape[:4], *self.shape), []
        for tile in self._tiles(boxes, 4, potential):
            values = to_grid(boxes[tile], self.shape)
            values = values * factor[tile] if torch.is_grad_enabled() else values.mul_(factor[tile])
            pieces.append(to_box(values, self._box).reshape(-1, math.prod(self._box)))
        flat = torch.cat(pieces).view(members, len(self._arrays["mask"]), -1, pieces[0].shape[1])
        place = self._tensor("place", flat.device)[:, None].expand(*flat.shape[:3], -1)
        return flat.gather(-1, place) * self.mask(flat.device)[:, None]

    def charge(self, phi: Tensor, sigma: Tensor, spins: int) -> Tensor:
        members, rank = max(len(phi), len(sigma)), phi.shape[2]
        phi, diagonal = phi.expand(members, -1, -1, -1), sigma.ndim == 3
        boxes = self._boxes(phi * sigma.sqrt()[..., None] if diagonal else phi, spins)
        on_grid = not diagonal and rank <= _MIXED_ON_GRID
        partners = None if diagonal or on_grid else self._boxes(combine(phi, sigma), spins)
        sigma = sigma.expand(*phi.shape[:2], *sigma.shape[2:]).unflatten(1, (spins, -1))
        total = phi.real.new_zeros(members, spins, math.prod(self.shape), 2)
        for tile in self._tiles(boxes, 3 if on_grid else 4, sigma):
            values = others = to_grid(boxes[tile], self.shape).flatten(-3)
            if on_grid:
                others = combine(values, sigma[tile])
            elif partners is not None:
                others = to_grid(partners[tile], self.shape).flatten(-3)
            products = torch.view_as_real(values) * torch.view_as_real(others)
            total[tile[:2]] += products.flatten(2, 3).sum(2)
        return total[..., 0] + total[..., 1]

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

    def _boxes(self, orbitals: Tensor, spins: int) -> Tensor:
        """Each sphere in the corner of a box of zeros, `(B, spins, K / spins, M, *box)`.

        Moving the sphere there multiplies the orbital by a plane wave, which cancels in the
        density and in a local potential.
        """
        masked = orbitals * self.mask(orbitals.device)[:, None]
        place = self._tensor("place", orbitals.device)[:, None].expand_as(masked)
        boxes = masked.new_zeros(*masked.shape[:3], math.prod(self._box))
        return (
            boxes.scatter_add_(-1, place, masked).unflatten(-1, self._box).unflatten(1, (spins, -1))
        )

    def _tiles(self, boxes: Tensor, axes: int, other: Tensor) -> Iterator[tuple[slice, ...]]:
        """Pieces of `boxes`, in C order, that are cut along its first `axes` axes only."""
        if torch.is_grad_enabled() and (boxes.requires_grad or other.requires_grad):
            return iter([()])  # a graph keeps every piece anyway
        room = (_CPU_TILE if boxes.device.type == "cpu" else _GPU_TILE) // math.prod(self.shape)
        cuts = []
        for axis, length in enumerate(boxes.shape[:axes]):
            step = max(room // max(boxes.shape[axis + 1 : 4].numel(), 1), 1)
            cuts.append([slice(start, start + step) for start in range(0, max(length, 1), step)])
        return itertools.product(*cuts)

    def _tensor(self, name: str, device: torch.device) -> Tensor:
        if (name, device) not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[name, device] = torch.as_tensor(self._arrays[name], device=device)
        return self._tensors[name, device]


def _sphere(cell: Cell, cutoff: float, k: np.ndarray) -> np.ndarray:
    """The integer coordinates `(n, 3)` of the G within the cut-off, by rising |k + G|."""
    extent = cell.reciprocal.extent(math.sqrt(2 * cutoff))
    waves = integer_box(np.floor(-k - extent).astype(int), np.ceil(extent - k).astype(int) + 1)
    # Rounding keeps the order within a shell, and a shell on the cut-off, the same on any machine.
    energies = (np.square((waves + k) @ cell.reciprocal.vectors).sum(1) / 2).round(9)
    return waves[energies.argsort(kind="stable")[: np.count_nonzero(energies <= cutoff)]]
