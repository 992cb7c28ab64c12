"""Fock exchange by one convolution for each pair of orbitals, on a grid or in plane waves.

(V psi_k)(x) = sum_k'j (Phi sigma)_k'j(x) int K(x - y) conj(phi_k'j(y)) psi_k(y) dy, over the
supercell of the k-point mesh. The product of two orbitals is a periodic function times
exp(i (k - k') y), so its kernel is the supercell's spectrum at k - k' + G.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpt.basis.convolution import Convolution
from torchpt.basis.operator import Action
from torchpt.basis.space import Space
from torchpt.core.batch import tensors

# The padded points of the pair products that are worked on at once.
_CPU_TILE = 1 << 16
_GPU_TILE = 1 << 24


class _Tile(NamedTuple):
    """The `values` `(B, spins, k-points, orbitals, points)` of some orbitals at some k-points."""

    kpoints: range
    values: Tensor


@dataclass(frozen=True)
class Pairs(Action):
    """V for the orbitals `phi`, with `weighted` = Phi sigma.

    The symbol of `convolution` is the spectrum on the supercell, and its shapes are one cell's.
    """

    space: Space
    convolution: Convolution
    phi: Tensor
    weighted: Tensor

    def __call__(self, orbitals: Tensor) -> Tensor:
        mirror = orbitals is self.phi and self.space.stored == self.space.whole.stored
        if torch.is_grad_enabled() and any(x.requires_grad for x in (*tensors(self), orbitals)):
            # Recompute the N^2 pair potentials for the gradient, rather than keep them.
            return checkpoint(
                self._apply, orbitals, mirror, use_reentrant=False, preserve_rng_state=False
            )
        return self._apply(orbitals, mirror)

    def _apply(self, orbitals: Tensor, mirror: bool) -> Tensor:
        """Work in square tiles of pairs. With `mirror`, pair (j, i) is the conjugate of (i, j)."""
        space, whole = self.space, self.space.whole
        gathered = map(space.gather_orbitals, (self.phi, self.weighted))
        phi, weighted = map(whole.basis.to_points, gathered)
        orbitals = orbitals.expand(-1, self.phi.shape[1], -1, -1)
        targets = phi if mirror else space.basis.to_points(orbitals)
        budget = _CPU_TILE if phi.device.type == "cpu" else _GPU_TILE
        pair = len(phi) * space.spins * math.prod(self.convolution.padded)
        side = max(math.isqrt(budget // pair), 1)
        sets = phi.conj_physical(), weighted, targets
        bras, weights, kets = (_tiles(x, space.spins, side) for x in sets)
        partners = _tiles(weighted.conj_physical(), space.spins, side) if mirror else []
        offsets = (
            [x.basis.mesh_offsets(x.kpoints) for x in (whole, space)] if space.cells > 1 else []
        )
        sums: list[Tensor | None] = [None] * len(kets)
        convolutions: dict[range, Convolution] = {}
        done = []
        for j, ket in reversed(list(enumerate(kets))):
            total = None
            if j + 1 < len(kets) and kets[j + 1].kpoints != ket.kpoints:
                convolutions.clear()
            for i, bra in enumerate(bras[: j + 1] if mirror else bras):
                if offsets and bra.kpoints not in convolutions:
                    apart = offsets[1][ket.kpoints] - offsets[0][bra.kpoints, None]
                    convolutions[bra.kpoints] = self._between(apart)
                products = bra.values[:, :, :, :, None, None] * ket.values[:, :, None, None]
                convolve = convolutions.get(bra.kpoints, self.convolution)
                potentials = convolve(products).flatten(4, 5).flatten(2, 3)
                weight = weights[i].values.flatten(2, 3)[:, :, :, None]
                total = _accumulate(total, weight, potentials, 2)
                if mirror and i < j:
                    partner = partners[j].values.flatten(2, 3)[:, :, None]
                    sums[i] = _accumulate(sums[i], partner, potentials, 3)
            assert total is not None
            mirrored = sums[j]
            done.append(total if mirrored is None else total + mirrored.conj())
        result = torch.cat(done[::-1], 2)
        return space.basis.from_points(result.reshape(len(result), *targets.shape[1:]))

    def _between(self, apart: np.ndarray) -> Convolution:
        """For the products whose wave vectors are `apart` `(k', k, axes)`, in steps of the mesh."""
        symbol, padded = self.convolution.symbol, self.convolution.padded
        index = torch.zeros((), dtype=torch.int64, device=symbol.device)
        for axis, (n, cells) in enumerate(zip(padded, self.space.kpoints, strict=True)):
            line = (cells * np.arange(n) + apart[..., axis, None]) % (cells * n)
            line = np.expand_dims(line, tuple(range(2, 2 + axis)))
            index = cells * n * index[..., None] + torch.as_tensor(line, device=symbol.device)
        return replace(self.convolution, symbol=symbol.flatten(1)[:, index[None, :, None, :, None]])


def _tiles(orbitals: Tensor, spins: int, side: int) -> list[_Tile]:
    """Runs of up to `side` of the orbitals `(B, K, N, points)` of each spin, in order."""
    blocks, step = orbitals.unflatten(1, (spins, -1)), max(side // orbitals.shape[2], 1)
    return [
        _Tile(range(start, start + group.shape[2]), values)
        for start, group in zip(range(0, blocks.shape[2], step), blocks.split(step, 2), strict=True)
        for values in group.split(side, 3)
    ]


def _accumulate(total: Tensor | None, weights: Tensor, potentials: Tensor, dim: int) -> Tensor:
    """Add the sum over `dim` of the products to `total`, in place."""
    if potentials.shape[dim] > 1:
        products = (weights * potentials).sum(dim)
        return products if total is None else total.add_(products)
    weight, potential = weights.squeeze(dim), potentials.squeeze(dim)
    return weight * potential if total is None else total.addcmul_(weight, potential)
