"""Draws labelled arrays as curves and colour maps, and saves the figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from torchpt.output import storage
from torchpt.output.batch_picture import cell_edges
from torchpt.postprocess.selection import setting
from torchpt.sweeps.folder import SIGNATURE, check_replaceable

Panels = Mapping[str, xarray.DataArray]
"""The arrays of a figure, from top to bottom, by the label of their values."""

_MOST_NAMED = 8  # curves that a legend can tell apart; more get a colour bar
_COLOURS = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))


def axis_label(array: xarray.DataArray) -> str:
    unit = array.attrs.get("units", "1")
    return str(array.name) + (f" ({unit})" if unit not in ("1", "au") else "")


def draw(
    path: Path, panels: Panels, dims: list[str], title: str, log: bool, above: Panels | None = None
) -> Path:
    """Save a figure of `panels`: maps if two sweep `dims` are left, and otherwise curves.

    `above` are lower panels for the top, such as the pulse, which share the horizontal axis.
    """
    above = above or {}
    heights = [1.2] * len(above) + [2.8 if len(panels) < 3 else 2.0] * len(panels)
    figure = Figure(figsize=(7, 1 + sum(heights)), layout="constrained")
    rows = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    own = [figure.add_subplot(rows[len(above) + i]) for i in range(len(panels))]
    top = [figure.add_subplot(rows[i], sharex=own[0]) for i in range(len(above))]
    for axes, (label, array) in zip(own + top, [*panels.items(), *above.items()], strict=True):
        positive = log and axes in own and bool((array > 0).any())
        array = array.where(array > 0) if positive else array
        (_map if len(dims) == 2 else _curves)(axes, array, dims, label, positive)
    if len(dims) == 1:
        _key(figure, next(iter(panels.values())), dims[0])
    for axes in (top + own)[:-1] if len(dims) < 2 else ():
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
    (top + own)[0].set_title(title)
    return save(figure, path)


def save(figure: Figure, path: Path) -> Path:
    check_replaceable(path)
    with storage.replacing(path) as partial:
        path.parent.mkdir(exist_ok=True)
        figure.savefig(partial, format="png", dpi=110, metadata={"Software": SIGNATURE})
    return path


def parameter(array: xarray.DataArray, dim: str) -> xarray.DataArray:
    """The first coordinate along `dim` whose values are distinct, or else the index."""
    candidates = (values for values in array.coords.values() if values.dims == (dim,))
    distinct = (v for v in candidates if np.isfinite(np.unique(v)).sum() == len(v))
    return next(distinct, xarray.DataArray(np.arange(array.sizes[dim]), dims=dim, name=dim))


def member_label(array: xarray.DataArray, dim: str, index: int) -> str:
    """The swept values of one member along `dim`, as in "T = 300 K"."""
    swept = {name: values for name, values in array.coords.items() if values.dims == (dim,)}
    return ", ".join(setting(name, x.values[index], x) for name, x in swept.items())


def scale_of(values: xarray.DataArray) -> str:
    """Whether swept values lie on a "log" scale, by ratios, or else on a "linear" one."""
    ordered = np.sort(values.values)
    if len(ordered) < 3 or ordered[0] <= 0:
        return "linear"
    by_ratio, by_step = (x.std() / x.mean() for x in (np.diff(np.log(ordered)), np.diff(ordered)))
    wide = ordered[-1] >= 10 * ordered[0]
    return "log" if by_ratio < (by_step if wide else 1e-6 * by_step) else "linear"


def _curves(axes: Axes, array: xarray.DataArray, dims: list[str], label: str, log: bool) -> None:
    (along,) = (str(dim) for dim in array.dims if dim not in dims)
    x = parameter(array, along)
    axes.set(xlabel=axis_label(x), ylabel=label, yscale="log" if log else "linear", xmargin=0)
    lines = axes.plot(x.values, array.transpose(along, ...).values, linewidth=1.1)
    if dims:
        swept, few = parameter(array, dims[0]), len(lines) <= _MOST_NAMED
        shades = np.linspace(0, 1, len(lines)) if few else _norm(swept)(swept.values)
        for index, line in enumerate(lines):
            line.set(color=_COLOURS(shades[index]), label=member_label(array, dims[0], index))


def _key(figure: Figure, array: xarray.DataArray, dim: str) -> None:
    """A legend that names a few curves, or a colour bar for many."""
    lines, swept = figure.axes[0].lines, parameter(array, dim)
    if len(lines) <= _MOST_NAMED:
        columns = 4 if len(str(lines[-1].get_label())) < 18 else 3
        place: Any = {"loc": "outside lower center", "ncols": columns}
        figure.legend(handles=lines, fontsize="small", frameon=False, **place)
    else:
        scale = ScalarMappable(_norm(swept), _COLOURS)
        figure.colorbar(scale, ax=figure.axes, label=axis_label(swept))


def _norm(swept: xarray.DataArray) -> colors.Normalize:
    kind = colors.LogNorm if scale_of(swept) == "log" else colors.Normalize
    return kind(*np.sort(swept)[[0, -1]])


def _map(axes: Axes, array: xarray.DataArray, dims: list[str], label: str, log: bool) -> None:
    y, x = (parameter(array, dim) for dim in dims)
    rows, columns = np.argsort(y.values), np.argsort(x.values)
    values = array.transpose(*dims).values[np.ix_(rows, columns)]
    edges = (cell_edges(np.sort(swept.values), scale_of(swept) == "log") for swept in (x, y))
    mesh = axes.pcolormesh(*edges, values, norm="log" if log else "linear")
    axes.set(xlabel=axis_label(x), ylabel=axis_label(y), xscale=scale_of(x), yscale=scale_of(y))
    axes.figure.colorbar(mesh, ax=axes, label=label)
