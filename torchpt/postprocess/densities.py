"""Maps of a density: against time along one axis, atoms or levels, or as a plane in 2D and 3D."""

import math
from pathlib import Path

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

from torchpt.postprocess import figures
from torchpt.postprocess.display import Display
from torchpt.postprocess.selection import setting

MAPPED = {"x", "atom", "mo"}  # An observable with one of these axes has a map.

_MOST_ROWS = 3  # members in a figure: the first, a middle one and the last
_MOST_TIMES = 600  # columns of a map, which has fewer pixels than this
_FAINTEST = 1e-8  # of the peak, on the logarithmic scale that shows electrons which leave


def draw_density(
    path: Path, data: xarray.Dataset, name: str, dims: list[str], title: str, display: Display
) -> Path | None:
    """The density and its change since the start, for the first, a middle and the last member."""
    if not (picked := few_members(data, dims)):
        return None
    figure = Figure(figsize=(9, 0.6 + 3 * len(picked)), layout="constrained")
    rows = figure.subplots(len(picked), 2, squeeze=False)
    for row, (label, member) in zip(rows, picked, strict=True):
        lines = [label]
        if "y" in member[name].dims:
            lines.append(", ".join(_plane(row, member, name, display)))
        else:
            _history(row, member, name, display)
        row[0].set_title("\n".join(lines).strip(), fontsize="small", loc="left")
    figure.suptitle(title)
    return figures.save(figure, path)


def few_members(data: xarray.Dataset, dims: list[str]) -> list[tuple[str, xarray.Dataset]]:
    """The first, a middle and the last healthy member, each with its swept values in words."""
    healthy = np.argwhere(np.atleast_1d(data["status"].transpose(*dims).values) == 0)
    spread = np.linspace(0, len(healthy) - 1, min(len(healthy), _MOST_ROWS)).astype(int)
    found = []
    for place in healthy[spread]:
        where = dict(zip(dims, place.tolist(), strict=False))
        words = [figures.member_label(data["status"], dim, i) for dim, i in where.items()]
        found.append((", ".join(words), data.isel(where, drop=True)))
    return found


def _own(member: xarray.Dataset, name: str, times: slice | list[int]) -> xarray.DataArray:
    """The member's density on its own grid, without the padding up to the sweep's largest."""
    array = member[name].isel(time=times)
    for axis in (axis for axis in "xyz" if f"grid_{axis}" in member and axis in array.dims):
        points = member[f"grid_{axis}"].dropna(axis).variable
        array = array.isel({axis: slice(len(points))}).assign_coords({axis: points})
    return array


def _history(row: np.ndarray, member: xarray.Dataset, name: str, display: Display) -> None:
    every = math.ceil(member.sizes["time"] / _MOST_TIMES)
    array = display(_own(member, name, slice(None, None, every)), [])
    array = array.mean("spin", keep_attrs=True) if "spin" in array.dims else array
    times, places = (array[dim] for dim in array.dims)
    labels = figures.axis_label(times), figures.axis_label(places)
    _pair(row, times.values, places.values, array.T, array.values[0, :, None], labels)
    peak = array.max().item()
    if name == "density" and array.min() < 1e-4 * peak:
        row[0].collections[0].set_norm(LogNorm(_FAINTEST * peak, peak, clip=True))


def _plane(row: np.ndarray, member: xarray.Dataset, name: str, display: Display) -> list[str]:
    """The last density. In 3D it is cut through the point at which it has changed most."""
    array = display(_own(member, name, [0, -1]), [])
    words = [setting("t", array["time"].values[-1], array["time"])]
    axes, crystal = ["x", "y"], "cell_vectors" in member
    if "z" in array.dims:
        change = abs(array[1] - array[0])
        weight = change if change.max() > 1e-9 * abs(array).max() else abs(array[1])
        peak = dict(zip("xyz", np.unravel_index(weight.values.argmax(), weight.shape), strict=True))
        cuts = {axis: weight.isel({axis: index}).sum().item() for axis, index in peak.items()}
        across = max("zyx", key=lambda axis: round(cuts[axis] / (max(cuts.values()) or 1), 6))
        axes.append("z")
        axes.remove(across)
        depth = array[across][peak[across]]
        label = f"along a{'xyz'.index(across) + 1}" if crystal else across
        words.append(setting(label, round(depth.item(), 3), depth))
        array = array.isel({across: peak[across]}, drop=True)
    u, v = np.meshgrid(*(array[axis].values for axis in axes), indexing="ij")
    labels = figures.axis_label(array[axes[0]]), figures.axis_label(array[axes[1]])
    if crystal:  # whose axes need not be at right angles
        first, second = ("xyz".index(axis) for axis in axes)
        a, b = member["cell_vectors"].values[[first, second]]
        cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
        u, v, unit = u + cosine * v, math.sqrt(1 - cosine**2) * v, array[axes[0]].units
        labels = f"along a{first + 1} ({unit})", f"towards a{second + 1} ({unit})"
    _pair(row, u, v, array[1], array.values[0], labels)
    for each in row:
        each.set_aspect("equal")
    return words


def _pair(
    row: np.ndarray,
    u: np.ndarray,
    v: np.ndarray,
    array: xarray.DataArray,
    start: np.ndarray,
    labels: tuple[str, str],
) -> None:
    """`array` on the left, and its change from `start` on the right."""
    axes: Axes
    for axes, values, prefix in zip(row, (array, array - start), ("", "change of "), strict=True):
        signed = bool(prefix) or bool(array.min() < -1e-6 * array.max())
        look = {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
        mesh = axes.pcolormesh(u, v, values.values, shading="nearest", **look)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.figure.colorbar(mesh, ax=axes, label=prefix + figures.axis_label(array), shrink=0.85)
