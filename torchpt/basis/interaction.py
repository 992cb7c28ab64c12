"""A kernel laid on a grid: its value at every displacement, with the periodic images asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchpt.basis.grid import Grid
from torchpt.basis.kernels import Coulomb, Kernel, Profile, Screened, Yukawa
from torchpt.basis.space import Space
from torchpt.core.batch import Batched
from torchpt.core.layout import BatchLayout

AnyKernel: TypeAlias = Kernel | Callable[[Tensor], Any]

# With alpha = 0.35 / dx, the long range has fallen to 2e-9 at the grid's highest wavenumber, and
# the short range to 2e-15 at a distance of 16 dx.
_SPLIT = 0.35
_SHORT_RANGE = 16
_MOST_IMAGE_POINTS = 1 << 22


@dataclass(frozen=True)
class Interaction(Batched):
    """`table[b, i, j, k]` couples two points that are i, j and k spacings apart, either way.

    `wraps` tells the axes along which it has the period of the grid.
    """

    table: Tensor
    wraps: tuple[bool, ...]

    @classmethod
    def of(
        cls,
        layout: BatchLayout,
        space: Space,
        term: str,
        kernel: AnyKernel,
        images: str | None,
        *,
        supercell: bool = False,
    ) -> "Interaction":
        """Among the points of one cell, or of the `supercell` that the k-points stand for."""
        grid, cells = space.grid(term), space.kpoints
        profile = _profile(layout, kernel, grid.ndim)
        images = _choose_images(grid, kernel, images, space.cells)
        if supercell and space.cells > 1:
            grid, cells = grid.repeated(cells), ()
        wraps = grid.periodic if images != "none" else (False,) * grid.ndim
        if images != "all":
            table = _folded(profile, grid, wraps, cells or (1,) * grid.ndim, layout.device)
        elif isinstance(profile, Screened):
            table = _from_spectrum(profile.spectrum, grid, grid.shape, layout.device)
        else:
            table = _image_sum(profile, grid, layout.device)
        return cls(table, wraps)

    def matrix(self) -> Tensor:
        """The coupling of every pair of points, `(B or 1, Ng, Ng)`."""
        shape, device = self.table.shape[1:], self.table.device
        index = torch.zeros(1, 1, dtype=torch.int64, device=device)
        for n in shape:
            line = torch.arange(n, device=device)
            apart = (line[:, None] - line).abs()
            index = (n * index[:, None, :, None] + apart[:, None]).reshape(n * len(index), -1)
        return self.table.flatten(1).index_select(1, index.flatten()).unflatten(1, index.shape)


def _profile(layout: BatchLayout, kernel: AnyKernel, ndim: int) -> Profile:
    if isinstance(kernel, Kernel):
        return kernel._bind(layout, ndim)
    if isinstance(kernel, type) or not callable(kernel):
        raise ValueError(
            f"The kernel is {kernel!r}. Give, say, kernels.SoftCoulomb() or a function of distance."
        )

    def profile(r: Tensor) -> Tensor:
        name = "The kernel (which is also evaluated at r = 0)"
        values = layout.evaluate(name, kernel, r)
        if values.ndim and values.shape[-1] != len(r):
            raise ValueError(
                f"The kernel gave shape {tuple(values.shape)} for {len(r)} distances. Return one "
                "value per distance on the last axis, with any batch axes before it."
            )
        return layout.flat("The kernel", values if values.ndim else values.expand(len(r)), 1)

    return profile


def _choose_images(grid: Grid, kernel: AnyKernel, images: str | None, cells: int) -> str:
    if images not in (None, "nearest", "none", "all"):
        raise ValueError(f"Unknown images {images!r}. Use 'nearest', 'none' or 'all'.")
    if not any(grid.periodic):
        return "none"
    if images == "none" and cells > 1:
        raise ValueError("With k-points the cell has images. Use images='nearest' or 'all'.")
    images = images or ("all" if isinstance(kernel, Coulomb) else "nearest")
    singular = isinstance(kernel, Coulomb | Yukawa)
    if images == "all" and singular and not all(grid.periodic):
        raise ValueError(
            f"The sum over all images of the {type(kernel).__name__} kernel needs every axis to be "
            "periodic. Make them so, with vacuum, or pass images='nearest' or 'none'."
        )
    return images


def _folded(
    profile: Profile, grid: Grid, wraps: Sequence[bool], cells: Sequence[int], device: torch.device
) -> Tensor:
    """The table for the nearest image in a supercell of `cells`, summed into one cell."""
    sizes = [n * count for n, count in zip(grid.shape, cells, strict=True)]
    reach = [size // 2 + 1 if w else size for size, w in zip(sizes, wraps, strict=True)]
    table = _isolated(profile, grid, reach, device)
    for dim, (size, count, w) in enumerate(zip(sizes, cells, wraps, strict=True), start=1):
        if w:
            table = mirrored(table, dim, size).unflatten(dim, (count, -1)).sum(dim)
    return table


def mirrored(table: Tensor, dim: int, size: int) -> Tensor:
    """Continue an axis of displacements 0, 1, ... to an even function of period `size`."""
    line = torch.arange(size, device=table.device)
    return table.index_select(dim, line.minimum(size - line).clamp(max=table.shape[dim] - 1))


def corner(values: Tensor, shape: Sequence[int]) -> Tensor:
    """The first `shape` entries of the last axes."""
    for dim, n in enumerate(shape, start=-len(shape)):
        values = values.narrow(dim, 0, n)
    return values


def _isolated(profile: Profile, grid: Grid, reach: Sequence[int], device: torch.device) -> Tensor:
    """The kernel of one source, up to `reach` spacings away."""
    lines = (torch.arange(n, dtype=torch.float64, device=device) for n in reach)
    r = _lengths([dx * line for line, dx in zip(lines, grid.spacing, strict=True)])
    if not isinstance(profile, Screened):
        return profile(r).unflatten(1, reach)
    coarsest = max(grid.spacing)
    alpha = _SPLIT / coarsest
    least = (math.ceil(_SHORT_RANGE * coarsest / dx) for dx in grid.spacing)
    box = [2 * max(pair) for pair in zip(reach, least, strict=True)]
    short = _from_spectrum(lambda k: profile.short_spectrum(k, alpha), grid, box, device)
    return profile.long_range(r, alpha).unflatten(1, reach) + corner(short, reach)


def _from_spectrum(
    spectrum: Callable[[Tensor], Tensor], grid: Grid, box: Sequence[int], device: torch.device
) -> Tensor:
    """The table, of period `box`, that multiplies each plane wave on the grid by `spectrum`."""
    lines = [
        2 * math.pi * torch.fft.fftfreq(n, dx, dtype=torch.float64, device=device)
        for n, dx in zip(box, grid.spacing, strict=True)
    ]
    lines[-1] = lines[-1][: box[-1] // 2 + 1]
    values = spectrum(_lengths(lines)).unflatten(1, [len(line) for line in lines])
    return torch.fft.irfftn(values, box) / grid.volume_element


def _image_sum(profile: Profile, grid: Grid, device: torch.device) -> Tensor:
    """Take in more and more images, until they change nothing."""
    table, count = _folded(profile, grid, grid.periodic, (1,) * grid.ndim, device), 2
    while count == 2 or grid.size * count ** sum(grid.periodic) <= _MOST_IMAGE_POINTS:
        cells = [count if wraps else 1 for wraps in grid.periodic]
        last, table = table, _folded(profile, grid, grid.periodic, cells, device)
        change, size = (x.detach().flatten(1).abs().amax(1) for x in (table - last, table))
        if (change <= 1e-12 * size).all():
            return table
        count *= 2
    raise ValueError(
        "The kernel decays too slowly for a sum over all images. Use images='nearest', whose "
        "reach grows with the number of k-points, or kernels.Coulomb()."
    )


def _lengths(lines: Sequence[Tensor]) -> Tensor:
    """The length of every vector whose components come from `lines`, flattened."""
    square = lines[0].square()
    for line in lines[1:]:
        square = square[..., None] + line.square()
    return square.sqrt().flatten()
