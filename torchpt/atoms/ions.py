"""The ions of a crystal, and the sums over them that live on the density's grid."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.free_atom import free_atom
from torchpt.atoms.pseudopotential import Pseudopotential, spherical_transform
from torchpt.atoms.structure import VACUUM, Structure
from torchpt.basis.density_grid import CellGrid
from torchpt.core import inputs
from torchpt.core.algebra import phase
from torchpt.core.batch import collapse
from torchpt.core.layout import BatchLayout

_SMALL_STEP = 0.05  # bohr


@dataclass(frozen=True, eq=False)
class Ions:
    """A structure with its pseudopotentials. `given` are its positions, as the user gave them.

    The sums take `positions` `(B, atoms, 3)`, and are differentiable in them.
    """

    structure: Structure
    pseudopotentials: Mapping[str, Pseudopotential]
    given: inputs.Values

    @property
    def charges(self) -> list[float]:
        return [self.pseudopotentials[symbol].charge for symbol in self.structure.symbols]

    def positions(self, layout: BatchLayout) -> Tensor:
        """Cartesian bohr, float64 `(B or 1, atoms, 3)`."""
        return layout.flat("positions", inputs.as_real("positions", self.given), 2)

    @property
    def is_molecule(self) -> bool:
        """Whether the atoms are marked as not periodic, and have vacuum on every side."""
        geometries = self.structure.positions, inputs.as_real("positions", self.given)
        roomy = (self.structure.middles(x)[1].min() >= VACUUM for x in geometries)
        return self.structure.isolated and any(roomy)

    def centres(self, positions: Tensor) -> Tensor:
        """The middle `(B or 1, 3)` of each geometry of a molecule.

        One that has hardly left the atoms' own keeps their middle, so that a dipole is smooth in
        the small steps of finite differences.
        """
        centres = self.structure.middles(positions)[0]
        if self.structure.positions.ndim == 2:
            own = self.structure.middles(self.structure.positions)[0]
            near = np.linalg.norm(centres - own, axis=1, keepdims=True) < _SMALL_STEP
            centres = np.where(near, own, centres)
        return collapse(positions.new_tensor(centres))

    def local_potential(self, basis: CellGrid, positions: Tensor) -> Tensor:
        """The sum of the local pseudopotentials, `(B, points)`."""
        return self._superpose(basis, positions, _local_form, torch.ones_like(positions[..., 0]))

    def local_forces(self, basis: CellGrid, positions: Tensor, charge: Tensor) -> Tensor:
        """-d/dR of the sum of `charge` `(B, points)` times `local_potential`, `(B, atoms, 3)`."""
        modes = torch.fft.rfftn(charge.double().unflatten(1, basis.shape), dim=(1, 2, 3)).conj()
        indices, lines = _phase_lines(basis, positions)
        modes = modes * (1 + (indices[2] > 0))  # each stands for -G too
        pairs = [torch.stack([x, x * n], 2) for n, x in zip(indices, lines, strict=True)]
        slopes = positions.new_zeros(max(len(positions), len(charge)), *positions.shape[1:])
        for element, pseudo in self.pseudopotentials.items():
            sites = self.structure.sites(element)
            x, y, z = (pair[:, sites] for pair in pairs)
            weighted = (modes * positions.new_tensor(_local_form(pseudo, basis))).flatten(1, 2)
            planes = (z.flatten(1, 2) @ weighted.mT).view(-1, len(sites), 2, *basis.shape[:2])
            sums = (x[:, :, None] @ planes @ y[:, :, None].mT).imag  # by the powers of z, x and y
            along = sums[..., 0, 1, 0], sums[..., 0, 0, 1], sums[..., 1, 0, 0]
            slopes[:, sites] = torch.stack(along, -1)
        return -basis.cell.reciprocal.cartesian(slopes) / basis.cell.volume

    def atomic_density(self, basis: CellGrid, positions: Tensor, weights: Tensor) -> Tensor:
        """The sum of the free atoms' valence densities times `weights` `(B, atoms)`."""
        return self._superpose(basis, positions, _density_form, weights)

    def _superpose(
        self,
        basis: CellGrid,
        positions: Tensor,
        form: Callable[[Pseudopotential, CellGrid], np.ndarray],
        weights: Tensor,
    ) -> Tensor:
        """The sum of a spherical function about each atom, from its Fourier transform `form`."""
        lines, modes = _phase_lines(basis, positions)[1], positions.new_zeros(())
        for element, pseudo in self.pseudopotentials.items():
            sites = self.structure.sites(element)
            x, y, z = (line[:, sites] for line in lines)
            planes = (weights[:, sites, None] * x)[..., None] * y[:, :, None]
            structure = (planes.flatten(2).mT @ z).unflatten(1, basis.shape[:2])
            modes = modes + structure * positions.new_tensor(form(pseudo, basis))
        values = torch.fft.irfftn(modes, basis.shape, norm="forward")
        return values.flatten(1) / basis.cell.volume


def _phase_lines(basis: CellGrid, positions: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Along each axis, the real FFT's indices and their factors `(B, atoms, n)` of exp(-i G R)."""
    angles, indices = -2 * math.pi * basis.cell.fractional(positions), []
    for axis, n in enumerate(basis.shape):
        frequencies = torch.fft.rfftfreq if axis == 2 else torch.fft.fftfreq
        indices.append(frequencies(n, 1 / n, dtype=torch.float64, device=positions.device))
    return indices, [phase(angles[..., axis, None] * index) for axis, index in enumerate(indices)]


@functools.lru_cache(maxsize=8)
def _local_form(pseudo: Pseudopotential, basis: CellGrid) -> np.ndarray:
    return _on_modes(pseudo.local_form_factor, basis)


def _density_form(pseudo: Pseudopotential, basis: CellGrid) -> np.ndarray:
    return _on_modes(functools.partial(spherical_transform, free_atom(pseudo).density), basis)


def _on_modes(transform: Callable[[np.ndarray], np.ndarray], basis: CellGrid) -> np.ndarray:
    """A form factor on the modes that couple two plane waves of the basis, and zero beyond."""
    vectors, inside = basis.modes
    squares = np.square(vectors).sum(0)
    kept, values = inside & (squares <= 8 * basis.cutoff + 1e-6), np.zeros_like(squares)
    values[kept] = transform(np.sqrt(squares[kept]))
    return values
