"""Uniform grids, and the transform that makes their kinetic energy diagonal."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.basis import Basis
from torchpt.basis.density_grid import DensityGrid
from torchpt.basis.grid_numerics import ON_GRID
from torchpt.core.algebra import transform
from torchpt.core.inputs import CPU

# Weights of f(x + m dx) + f(x - m dx), m = 1, 2, ..., in the central second derivative.
_STENCILS = {
    2: (1.0,),
    4: (4 / 3, -1 / 12),
    6: (3 / 2, -3 / 20, 1 / 90),
    8: (8 / 5, -1 / 5, 8 / 315, -1 / 560),
}
_DENSE_SINE_POINTS = 400  # above this an FFT of twice the length beats the matrix product


class Grid(Basis):
    """A uniform grid in one to three dimensions.

    Args:
        lower, upper, points: Numbers for 1D and tuples for 2D and 3D. Beside a tuple, a number
            stands for every axis.
        periodic: One flag or one per axis. A periodic axis leaves out `upper`. An open axis has
            both ends, with a hard wall one spacing beyond each.
        stencil: "spectral", or the order of the finite-difference Laplacian (2, 4, 6 or 8).

    Points are numbered in C order, so a vector of length `size` reshapes to `shape`.
    """

    in_modes = False
    numerics = ON_GRID

    def __init__(
        self,
        lower: float | Sequence[float],
        upper: float | Sequence[float],
        points: int | Sequence[int],
        periodic: bool | Sequence[bool] = True,
        stencil: str | int = "spectral",
    ) -> None:
        lowers, uppers, counts, flags = _per_axis(lower, upper, points, periodic)
        if any(not (2 <= n < math.inf and n == int(n)) for n in counts):
            raise ValueError(f"points is {points}. Give a whole number of at least 2 per axis.")
        if any(not -math.inf < a < b < math.inf for a, b in zip(lowers, uppers, strict=True)):
            raise ValueError(f"The grid runs from {lower} to {upper}. Give finite lower < upper.")
        if stencil != "spectral" and stencil not in _STENCILS:
            raise ValueError(f"Unknown stencil {stencil!r}. Use 'spectral', 2, 4, 6 or 8.")
        self.lower = tuple(map(float, lowers))
        self.upper = tuple(map(float, uppers))
        self.shape = tuple(map(int, counts))
        self.periodic = tuple(map(bool, flags))
        self.stencil = stencil
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        axes = zip(self.lower, self.upper, self.shape, flags, strict=True)
        self.spacing = tuple((b - a) / (n if wraps else n - 1) for a, b, n, wraps in axes)
        self.volume_element = math.prod(self.spacing)

    def __repr__(self) -> str:
        box = f"{self.lower}, {self.upper}, {self.shape}"
        return f"Grid({box}, periodic={self.periodic}, stencil={self.stencil!r})"

    @property
    def axes(self) -> tuple[Tensor, ...]:
        """The points along each axis."""
        return tuple(
            start + dx * torch.arange(n, dtype=torch.float64, device=CPU)
            for start, dx, n in zip(self.lower, self.spacing, self.shape, strict=True)
        )

    @property
    def density_grid(self) -> DensityGrid:  # type: ignore[override]
        return DensityGrid(self.shape, self.volume_element, self.axes)

    def to_modes(self, orbitals: Tensor, *, inverse: bool = False) -> Tensor:
        """To plane waves along periodic axes and sine waves along open ones, or back."""
        if self.periodic == (True,):
            return torch.fft.ifft(orbitals) if inverse else torch.fft.fft(orbitals)
        cube = orbitals if self.ndim == 1 else orbitals.unflatten(-1, self.shape)
        wrapping = [axis - self.ndim for axis in range(self.ndim) if self.periodic[axis]]
        if wrapping:
            cube = (torch.fft.ifftn if inverse else torch.fft.fftn)(cube, dim=wrapping)
        for axis in range(self.ndim):
            if not self.periodic[axis]:
                cube = _sine_transform(cube, axis - self.ndim)
        return cube if self.ndim == 1 else cube.flatten(-self.ndim)

    def crystal_momenta(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        axes = zip(counts or (1,) * self.ndim, self.shape, self.spacing, strict=True)
        lines = [math.tau * np.fft.fftfreq(count, n * dx) for count, n, dx in axes]
        mesh = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, self.ndim)
        return torch.as_tensor(mesh, device=device)

    def mesh_offsets(self, counts: tuple[int, ...]) -> np.ndarray:
        lines = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in counts), indexing="ij")
        return np.rint(np.stack(lines, -1)).astype(int).reshape(-1, self.ndim)

    def repeated(self, counts: tuple[int, ...]) -> "Grid":
        """The grid of a supercell. Open axes have a count of 1."""
        upper = [a + n * (b - a) for a, b, n in zip(self.lower, self.upper, counts, strict=True)]
        points = [m * n for m, n in zip(self.shape, counts, strict=True)]
        return Grid(self.lower, upper, points, self.periodic, self.stencil)

    def dispersion(self, k: Tensor, shift: Tensor, along: tuple[int, ...] = ()) -> Tensor:
        total = shift.new_zeros(())
        for axis in along[:1] or range(self.ndim):
            line = self._wavenumbers(axis, shift.device)[None, None]
            if self.periodic[axis]:
                line = _nearest_zone(line + k[:, :, axis, None], self.spacing[axis])
                line = line + shift[:, None, axis, None]
            shape = [n if other == axis else 1 for other, n in enumerate(self.shape)]
            total = total + self._band(axis, line, len(along)).unflatten(-1, shape)
        return total.expand(-1, -1, *self.shape).flatten(2)

    def _wavenumbers(self, axis: int, device: torch.device) -> Tensor:
        """The wavenumber of each mode along one axis."""
        n, dx = self.shape[axis], self.spacing[axis]
        if self.periodic[axis]:
            return 2 * math.pi * torch.fft.fftfreq(n, dx, dtype=torch.float64, device=device)
        return math.pi / ((n + 1) * dx) * torch.arange(1, n + 1, dtype=torch.float64, device=device)

    def _band(self, axis: int, k: Tensor, derivative: int) -> Tensor:
        """The stencil's eigenvalue of -1/2 d^2/dx^2 at wavenumber `k`, or a derivative in `k`."""
        if self.stencil == "spectral":
            return k * k / 2 if derivative == 0 else k if derivative == 1 else torch.ones_like(k)
        dx, weights = self.spacing[axis], enumerate(_STENCILS[int(self.stencil)], start=1)
        wave = (lambda angle: 2 * torch.sin(angle / 2) ** 2, torch.sin, torch.cos)[derivative]
        waves = [w * (m * dx) ** derivative / dx**2 * wave(m * dx * k) for m, w in weights]
        return torch.stack(waves).sum(0)


def _per_axis(*values: Any) -> list[list[Any]]:
    plain = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    lengths = {len(value) for value in plain if isinstance(value, Sequence)} or {1}
    if len(lengths) > 1 or not 1 <= min(lengths) <= 3:
        raise ValueError(
            "lower, upper, points and periodic must be numbers, or tuples of one common length "
            f"from 1 to 3, not {values}."
        )
    return [list(v) if isinstance(v, Sequence) else [v] * min(lengths) for v in plain]


def _nearest_zone(k: Tensor, spacing: float) -> Tensor:
    """Fold wavenumbers into [-pi/dx, pi/dx), so that k-points have their supercell's modes."""
    period = 2 * math.pi / spacing
    return k - period * torch.floor(k / period + 0.5 + 1e-9)


def _sine_transform(values: Tensor, dim: int) -> Tensor:
    """The orthonormal DST-I, which is its own inverse."""
    n = values.shape[dim]
    if n > _DENSE_SINE_POINTS:
        edge = torch.zeros_like(values.narrow(dim, 0, 1))
        odd = torch.cat([edge, values, edge, -values.flip(dim)], dim)
        return 1j * torch.fft.fft(odd, dim=dim, norm="ortho").narrow(dim, 1, n)
    sines = _sine_matrix(n, values.dtype.to_real(), values.device)
    if dim == -1:
        return transform(sines, values)
    planes = torch.view_as_real(values.contiguous()).flatten(dim)
    return torch.view_as_complex((sines @ planes).reshape(*values.shape, 2))


@functools.lru_cache(maxsize=16)
def _sine_matrix(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        index = torch.arange(1, n + 1, dtype=torch.float64, device=device)
        angle = math.pi / (n + 1) * (torch.outer(index, index) % (2 * n + 2))
        return (math.sqrt(2 / (n + 1)) * torch.sin(angle)).to(dtype)
