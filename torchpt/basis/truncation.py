"""The spectrum of an interaction on the supercell of a k-point mesh, with or without its images.

Exchange over a mesh is that of the supercell, where each electron would also exchange with its
own images. For 1 / r their sum diverges. A truncation removes them in one of two ways:

- at the sphere with the supercell's volume: Spencer and Alavi, Phys. Rev. B 77, 193110 (2008);
- at the supercell's Wigner-Seitz cell, so that two points interact at their least distance alone:
  Sundararaman and Arias, Phys. Rev. B 87, 165122 (2013).
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special
import torch

from torchpt.basis.cell import Cell, integer_box
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.kernels import Screened

_COMPACT = 0.7
"""The largest radius of the sphere, over the distance to the nearest image, at which it serves.

That ratio is 0.55 for fcc, 0.57 for bcc, 0.62 for a cube and 0.696 for hexagonal close packing.
It grows without bound for a long or flat supercell, where the sphere takes in the images.
"""
_DECAY = 16.0  # each error of the split into two ranges is exp(-_DECAY) of the interaction


@dataclass(frozen=True)
class Range:
    """erfc(`omega` r) / r, or exp(-`omega` r) / r if `yukawa`. With no `omega` it is 1 / r."""

    omega: float = 0.0
    yukawa: bool = False

    def spectrum(self, q: np.ndarray, alpha: float = 0.0) -> np.ndarray:
        """The Fourier transform of the part that falls off at least as erfc(`alpha` r) / r."""
        alpha, lengths = max(alpha, self._gaussian), torch.from_numpy(q)
        if not alpha:
            return self._screened.spectrum(lengths).numpy()
        return self._screened.short_spectrum(lengths, alpha).numpy()

    def smooth(self, r: np.ndarray, alpha: float) -> np.ndarray:
        """The rest, at the distances `r`."""
        lengths = torch.from_numpy(r)
        values = self._screened.long_range(lengths, max(alpha, self._gaussian))
        if self._gaussian:
            values = values - self._screened.long_range(lengths, self._gaussian)
        return values.numpy()

    def in_sphere(self, q: np.ndarray, radius: float) -> np.ndarray:
        """The Fourier transform of the interaction up to `radius`."""
        a, angle = self.omega * radius, q * radius
        if not self.omega:
            return math.tau * (radius * np.sinc(angle / math.tau)) ** 2
        if self.yukawa:
            beyond = math.exp(-a) * (np.cos(angle) + a * np.sinc(angle / math.pi))
            return self.spectrum(q) * (1 - beyond)
        # w is Faddeeva's function, which keeps exp(-b^2) erfc(a + i b) finite.
        w = scipy.special.wofz(1j * a - angle / (2 * a))
        edge = math.erfc(a) * np.cos(angle) - math.exp(-a * a) * (np.exp(-1j * angle) * w).real
        mean = (1 - 2 * a * a) * math.erfc(a) + 2 * a * math.exp(-a * a) / math.sqrt(math.pi)
        beyond = np.full_like(q, math.pi / self.omega**2 * mean)
        return self.spectrum(q) - np.divide(4 * math.pi * edge, q * q, out=beyond, where=q > 0)

    @property
    def _gaussian(self) -> float:
        return 0.0 if self.yukawa else self.omega

    @property
    def _screened(self) -> Screened:
        strength, kappa = torch.from_numpy(np.array([1.0, self.omega * self.yukawa]))
        return Screened(strength, kappa, 3)


@dataclass(frozen=True)
class Supercell:
    """The lattice `vectors` of a supercell, the `shape` of its grid, and the orbitals' `cutoff`.

    Its spectra have that shape, in the order of an FFT.
    """

    vectors: tuple[tuple[float, ...], ...]
    shape: tuple[int, ...]
    cutoff: float

    @classmethod
    def of(cls, grid: CellGrid, counts: tuple[int, ...]) -> "Supercell":
        """That of a mesh with `counts` k-points. A shift of the mesh cancels in k - k'."""
        vectors = grid.cell.vectors * np.array(counts)[:, None]
        shape = tuple(n * count for n, count in zip(grid.shape, counts, strict=True))
        return cls(tuple(map(tuple, vectors.tolist())), shape, grid.cutoff)

    @cached_property
    def cell(self) -> Cell:
        return Cell(np.array(self.vectors))

    @cached_property
    def reduced(self) -> Cell:
        return reduced_cell(self.cell)

    @property
    def nearest(self) -> float:
        """The distance from a point to its nearest image."""
        return float(np.linalg.norm(self.reduced.vectors, axis=1).min())

    @property
    def radius(self) -> float:
        """That of the sphere with the same volume."""
        return (3 * self.cell.volume / (4 * math.pi)) ** (1 / 3)

    @property
    def compact(self) -> bool:
        """Whether the sphere is a fair likeness of the Wigner-Seitz cell."""
        return self.radius <= _COMPACT * self.nearest

    def with_images(self, interaction: Range) -> np.ndarray:
        """The spectrum of a short range that is not truncated."""
        return interaction.spectrum(self._wavenumbers())

    def in_sphere(self, interaction: Range) -> np.ndarray:
        """The spectrum of `interaction` up to `radius`."""
        return interaction.in_sphere(self._wavenumbers(), self.radius)

    def in_wigner_seitz_cell(self, interaction: Range) -> np.ndarray:
        """The spectrum of `interaction` at the distance of the nearest image."""
        return _wigner_seitz(self, interaction)

    def _wavenumbers(self) -> np.ndarray:
        lines = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in self.shape))
        columns = self.cell.reciprocal.vectors.T
        return np.sqrt(sum(sum(map(np.multiply, lines, column)) ** 2 for column in columns))


def reduced_cell(cell: Cell) -> Cell:
    """The same lattice by its shortest vectors. Whoever has a crystal has ASE."""
    from ase.geometry import minkowski_reduce

    return Cell(np.array(minkowski_reduce(cell.vectors)[0]))


@functools.lru_cache(maxsize=2)
def _wigner_seitz(supercell: Supercell, interaction: Range) -> np.ndarray:
    """The singular part, which ends inside the cell, in closed form, and the smooth part by FFT.

    The first has fallen to exp(-(alpha d)^2) at the nearest face, a distance d away. The second
    has aliases of exp(-(gap / 2 alpha)^2), where the gap runs from the highest wavenumber of a
    pair of orbitals to the grid's period in reciprocal space. Both are exp(-gap d / 2) at the
    best alpha. If that is too large, the grid is refined by a whole factor, to keep its symmetry.
    The kink on the faces is aliased too, which only pairs that reach a face can feel.
    """
    cell, shape, face = supercell.cell, np.array(supercell.shape), supercell.nearest / 2
    period = math.tau * (shape / np.linalg.norm(cell.vectors, axis=1)).min()
    highest = math.sqrt(8 * supercell.cutoff)
    factor = math.ceil((highest + 2 * _DECAY / face) / period)
    alpha, fine = math.sqrt((factor * period - highest) / (2 * face)), factor * shape
    plane, samples = integer_box((0, 0, 0), (1, *fine[1:])) / fine, np.empty(fine)
    for index in range(fine[0]):
        points = (plane + np.array([index / fine[0], 0, 0])) @ cell.vectors
        distances = _least_distances(supercell.reduced, points)
        samples[index] = interaction.smooth(distances, alpha).reshape(fine[1:])
    modes = np.ix_(*(np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in shape))
    smooth = cell.volume * scipy.fft.fftn(samples, norm="forward").real[modes]
    return interaction.spectrum(supercell._wavenumbers(), alpha) + smooth


def _least_distances(reduced: Cell, points: np.ndarray) -> np.ndarray:
    """From `points` `(n, 3)` to the lattice. If it is reduced, only adjacent cells can hold one."""
    points = points - np.rint(points @ np.linalg.inv(reduced.vectors)) @ reduced.vectors
    sites = integer_box((-1, -1, -1), (2, 2, 2))[:14] @ reduced.vectors  # one of each +- pair
    gains = 2 * np.abs(sites @ points.T) - np.square(sites).sum(1, keepdims=True)
    return np.sqrt((np.square(points).sum(1) - gains.max(0)).clip(min=0))
