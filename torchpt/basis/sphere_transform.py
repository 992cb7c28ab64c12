"""Orbitals between their spheres of plane waves and the density's grid, in cache-sized pieces."""

import itertools
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpt.basis.box_transform import FourierBox, HartleyBox
from torchpt.core.algebra import combine, scale_
from torchpt.solvers.dense import eigh

_GPU_TILE = 1 << 25  # the grid points that are transformed at once
_KEPT_BYTES = 1 << 30

Tile = tuple[slice, ...]


class Constants:
    """NumPy arrays by name, each made a tensor once for each device."""

    def __init__(self, **arrays: np.ndarray) -> None:
        self.arrays = arrays
        self._tensors: dict[Any, Tensor] = {}

    def __call__(self, name: str, device: torch.device) -> Tensor:
        if (name, device) not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[name, device] = torch.as_tensor(self.arrays[name], device=device)
        return self._tensors[name, device]


class _Kept(NamedTuple):
    """The `pieces` on the grid of the natural orbitals `phi` `turn`, for `spins` channels."""

    phi: weakref.ref[Tensor]
    version: int
    turn: Tensor | None
    spins: int
    pieces: list[tuple[Tile, Tensor]]


class SphereTransform:
    """The transform for blocks with the integer `waves` `(K, size, 3)`, where `mask` is true.

    Each sphere is moved by `corners` `(K, 3)` into one small box. That multiplies its orbitals by
    a plane wave, which cancels in the density and in a local potential.

    H(rho) Phi needs Phi on the grid twice, for the density and for the potential. `charge`
    therefore keeps its values until the next call, and `multiply` takes them if it is given the
    same orbitals. It keeps none for mere occupations, whose levels are about to change.
    """

    def __init__(self, waves: np.ndarray, mask: np.ndarray, shape: tuple[int, ...]) -> None:
        self.shape, self.corners = shape, waves.min(1)
        inside = waves - self.corners[:, None]
        self.box = tuple(int(n) + 1 for n in inside.max((0, 1)))
        place = np.ravel_multi_index(tuple(np.moveaxis(inside, -1, 0)), self.box)
        source = np.full((len(waves), math.prod(self.box)), waves.shape[1])
        blocks, entries = mask.nonzero()
        source[blocks, place[mask]] = entries
        self._constants = Constants(place=place, source=source, mask=mask)
        self._fourier = FourierBox(self.box, shape)
        self._on_cpu = (HartleyBox if HartleyBox.suits(self.box) else FourierBox)(self.box, shape)
        self._kept: dict[str, _Kept] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def find(self, blocks: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Where `blocks` `(n,)` hold `waves` `(n, size, 3)`. A missing wave gives `size`."""
        inside = waves - self.corners[blocks, None]
        place = np.ravel_multi_index(tuple(np.moveaxis(inside, -1, 0)), self.box, mode="clip")
        found = self._constants.arrays["source"][blocks[:, None], place]
        return np.where(((inside >= 0) & (inside < self.box)).all(-1), found, waves.shape[1])

    def on_grid(self, orbitals: Tensor) -> Tensor:
        """From `(B, K, M, size)` to `(B, K, M, points)`. It keeps norms."""
        pieces = self._pieces(self._fourier, orbitals, 1, self._tiles(self._fourier, orbitals, 1))
        return torch.cat([x.flatten(0, 3) for _, x in pieces]).unflatten(0, orbitals.shape[:3])

    def on_spheres(self, values: Tensor) -> Tensor:
        """The adjoint of `on_grid`."""
        pieces = ((tile, values[:, None][tile]) for tile in self._tiles(self._fourier, values, 1))
        return self._gathered(self._fourier, pieces, values.shape[:3], 1)

    def multiply(self, potential: Tensor, orbitals: Tensor) -> Tensor:
        """V Phi, for a `potential` `(B or 1, spins or 1, points)`."""
        members, spins, turn = max(len(potential), len(orbitals)), potential.shape[1], None
        graph, kept = _needs_graph(potential, orbitals), self._kept.pop("last", None)
        same = kept and kept.phi() is orbitals and kept.version == orbitals._version
        way = self._fastest(orbitals)
        if kept and same and not graph and members == len(orbitals) and spins <= kept.spins:
            pieces, spins, turn = iter(kept.pieces), kept.spins, kept.turn
        else:
            orbitals = orbitals.expand(members, -1, -1, -1)
            pieces = self._pieces(
                way, orbitals, spins, self._tiles(way, orbitals, spins, potential)
            )
        twice = torch.stack([potential.to(orbitals.real.dtype)] * 2, -1)  # real products are faster
        factor = twice.expand(members, spins, -1, 2)[:, :, None, None]
        scale = Tensor.mul if graph else Tensor.mul_
        scaled = (
            (tile, torch.view_as_complex(scale(torch.view_as_real(x), factor[tile[:2]])))
            for tile, x in pieces
        )
        result = self._gathered(way, scaled, orbitals.shape[:3], spins)
        return result if turn is None else combine(result, turn.mH)

    def charge(self, phi: Tensor, sigma: Tensor, spins: int) -> Tensor:
        """The diagonal of Phi sigma Phi^H on the grid, summed by spin, `(B, spins, points)`."""
        self._kept.clear()
        members = max(len(phi), len(sigma))
        orbitals, turn = phi.expand(members, -1, -1, -1), None
        way, reused = self._fastest(phi), sigma.ndim == 4
        if (
            sigma.ndim == 4
            and sigma.numel()
            and phi.device.type == "cpu"
            and not _needs_graph(phi, sigma)
        ):
            sigma, turn = _natural(sigma)
            orbitals = orbitals if turn is None else combine(orbitals, turn)
        diagonal, points = sigma.ndim == 3, math.prod(self.shape)
        sigma = sigma.expand(*orbitals.shape[:2], *sigma.shape[2:]).unflatten(1, (spins, -1))
        room = reused and orbitals.shape[:3].numel() * points * phi.element_size() <= _KEPT_BYTES
        keep = room and diagonal and not phi.is_inference() and not _needs_graph(phi, sigma)
        total, pieces = phi.real.new_zeros(members, spins, 1, 2 * points), []
        tiles = self._tiles(way, orbitals, spins, sigma, axes=4 if diagonal else 3)
        for tile, values in self._pieces(way, orbitals, spins, tiles):
            parts = torch.view_as_real(values).flatten(-2)
            if diagonal:
                weights = sigma[tile].flatten(2)[:, :, None]
                total[tile[:2]] += weights @ parts.square().flatten(2, 3)
            else:
                others = torch.view_as_real(combine(values, sigma[tile])).flatten(-2)
                total[tile[:2]] += (parts * others).flatten(2, 3).sum(2, keepdim=True)
            if keep:
                pieces.append((tile, values))
        if keep and members == len(phi):
            slot = self._kept
            reference = weakref.ref(phi, lambda _: slot.clear())
            slot["last"] = _Kept(reference, phi._version, turn, spins, pieces)
        return total[:, :, 0, 0::2] + total[:, :, 0, 1::2]

    def _fastest(self, like: Tensor) -> FourierBox:
        """The transform to take where the phase on each point does not matter."""
        return self._on_cpu if like.device.type == "cpu" else self._fourier

    def _pieces(
        self, way: FourierBox, orbitals: Tensor, spins: int, tiles: Iterator[Tile]
    ) -> Iterator[tuple[Tile, Tensor]]:
        """Each tile of `(B, spins, K / spins, M)`, with its orbitals on the grid."""
        source = self._constants("source", orbitals.device).unflatten(0, (spins, -1))[:, :, None]
        for tile in tiles:
            rows = pad(orbitals.unflatten(1, (spins, -1))[tile] * way.scale, (0, 1))
            values = rows.gather(-1, source[tile[1:3]].expand(*rows.shape[:4], -1))
            yield tile, way.to_grid(values.unflatten(-1, self.box))

    def _gathered(
        self,
        way: FourierBox,
        pieces: Iterator[tuple[Tile, Tensor]],
        leading: torch.Size,
        spins: int,
    ) -> Tensor:
        """The adjoint of `_pieces`, as `(*leading, size)`."""
        rows = []
        for tile, values in pieces:
            place = self._constants("place", values.device).unflatten(0, (spins, -1))[:, :, None]
            boxes = way.to_box(values).flatten(-3)
            spheres = boxes.gather(-1, place[tile[1:3]].expand(*boxes.shape[:4], -1))
            rows.append(spheres.flatten(0, 3))
        whole = torch.cat(rows).unflatten(0, leading)
        return scale_(whole, self._constants("mask", whole.device)[:, None].to(whole) * way.scale)

    def _tiles(
        self, way: FourierBox, rows: Tensor, spins: int, *others: Tensor, axes: int = 4
    ) -> Iterator[Tile]:
        """Pieces of `(B, spins, K / spins, M)` in C order, cut along its first `axes` axes."""
        if _needs_graph(rows, *others):
            return iter([()])  # a graph keeps every piece anyway
        room = (way.tile if rows.device.type == "cpu" else _GPU_TILE) // math.prod(self.shape)
        leading, cuts = rows.unflatten(1, (spins, -1)).shape[:4], []
        for axis, length in enumerate(leading[:axes]):
            most = max(room // max(leading[axis + 1 :].numel(), 1), 1)
            step = math.ceil(length / math.ceil(length / most)) if length else 1
            cuts.append([slice(start, start + step) for start in range(0, max(length, 1), step)])
        return itertools.product(*cuts)


def _needs_graph(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _natural(sigma: Tensor) -> tuple[Tensor, Tensor | None]:
    """The eigenvalues and eigenvectors of sigma. The vectors are `None` if it is diagonal."""
    diagonal = sigma.diagonal(dim1=-2, dim2=-1)
    rounding = 100 * torch.finfo(sigma.dtype).eps * diagonal.real.amax(-1)[..., None, None]
    if ((sigma - torch.diag_embed(diagonal)).abs() <= rounding).all():
        return diagonal.real, None
    finite = sigma.sum((-2, -1), keepdim=True).isfinite()
    values, vectors = eigh(torch.where(finite, (sigma + sigma.mH) / 2, 0))
    return torch.where(finite[..., 0], values, torch.nan), vectors
