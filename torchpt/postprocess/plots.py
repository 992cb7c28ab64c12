"""`torchpt plot`: curves over one swept parameter, and colour maps over two."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from torchpt.analysis.invariants import STRUCTURE, TRACES
from torchpt.runfile import units
from torchpt.runfile.text import suggest
from torchpt.sweeps.folder import SIGNATURE, Folder, is_ours
from torchpt.sweeps.report import open_result

_MOST_PANELS = 3
_MOST_CURVES = 64
_MOST_NAMED = 8
_MOST_CELLS = 200
_COLOURS = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))


def plot(out: Path, at: list[str]) -> list[Path]:
    """Draw each observable and invariant of the run in `out`, and return the files."""
    folder, written = run_folder(out), []
    with open_result(folder.result) as whole:
        data, dims, title = select_members(whole, at, 2)
        for name, array in data.data_vars.items():
            if "time" not in array.dims or name in ("phi", "sigma"):
                continue
            further = [str(dim) for dim in array.dims if dim not in (*dims, "time")]
            label, log = axis_label(array), name in (*STRUCTURE, *TRACES, "error_estimate")
            if math.prod(array.sizes[dim] for dim in further) > _MOST_PANELS:
                panels = _profile(array, dims, further)
            elif log:
                drift = abs(array - array.isel(time=0, drop=True) * (name in TRACES))
                label = f"change of {name}" if name in TRACES else str(name)
                largest = drift.max("time", skipna=False)
                panels = {f"largest {label}": largest} if len(dims) == 2 else {label: drift}
            else:
                last = array.isel(time=-1) if len(dims) == 2 else array
                panels = _components(last, further, "final " * (len(dims) == 2) + label)
            written.append(draw(folder.plots / f"{name}.png", panels, dims, title, log))
    if not written:
        raise ValueError(f"No member of {out} could start, so there is nothing to draw.")
    return written


def run_folder(out: Path) -> Folder:
    """The folder `out`, or the one whose result or other own file `out` is."""
    if not out.is_file():
        return Folder(out)
    folder = Folder(out.parent)
    if out not in (folder.result, folder.spectrum, folder.manifest):
        raise ValueError(f"{out} is a file. Give the folder of a run, the --out of `torchpt run`.")
    return folder


def select_members(
    data: xarray.Dataset, at: list[str], most: int
) -> tuple[xarray.Dataset, list[str], str]:
    """Apply `--at`, and keep `most` sweep axes. Returns the data, those axes and a title."""
    axes = [str(dim) for dim in data["status"].dims]
    swept = {str(k): v for k, v in data.coords.items() if v.dims[0] in axes}
    fixed: dict[str, int] = {}
    for choice in at:
        name, _, text = (part.strip() for part in choice.partition("="))
        if name not in swept:
            raise ValueError(f"--at: {name!r} is not a swept parameter. {suggest(name, swept)}")
        wanted, values, unit = units.Quantity.parse(text), swept[name].values, swept[name].units
        if wanted is None:
            raise ValueError(f"--at: Give a value, as in {name}={values[0]:g}.")
        units.check_kind(wanted.unit, units.kind_of(unit))
        value = wanted.value
        if not wanted.bare:
            values, value = units.to_atomic(values, unit), units.to_atomic(value, wanted.unit)
        fixed[str(swept[name].dims[0])] = int(np.abs(values - value).argmin())
    free = [dim for dim in axes if dim not in fixed and data.sizes[dim] > 1]
    for dim in free[most:]:
        warnings.warn(f"Only the first value of {dim} is drawn. Pick one with --at.", stacklevel=2)
    free = free[:most]
    fixed = {dim: fixed.get(dim, 0) for dim in axes if dim not in free}
    title = ", ".join(
        _setting(name, values.values[fixed[str(values.dims[0])]], values)
        for name, values in swept.items()
        if values.dims[0] in fixed
    )
    limit = _MOST_CURVES if len(free) == 1 else _MOST_CELLS
    thinned = {dim: slice(None, None, math.ceil(data.sizes[dim] / limit)) for dim in free}
    return data.isel(fixed | thinned, drop=True), free, title


def axis_label(array: xarray.DataArray) -> str:
    unit = array.attrs.get("units", "1")
    return str(array.name) + (f" ({unit})" if unit not in ("1", "au") else "")


def draw(
    path: Path, panels: dict[str, xarray.DataArray], dims: list[str], title: str, log: bool
) -> Path:
    """Save a figure of `panels`: maps if two sweep `dims` are left, and otherwise curves."""
    if path.exists() and not is_ours(path):
        raise ValueError(f"{path} was not drawn by torchpt, so it is not replaced. Move it away.")
    figure = Figure(figsize=(7, 1 + 2.8 * len(panels)), layout="constrained")
    for index, (label, array) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(len(panels), 1, index)
        positive = log and bool((array > 0).any())
        array = array.where(array > 0) if positive else array
        (_map if len(dims) == 2 else _curves)(axes, array, dims, label, positive)
    figure.axes[0].set_title(title)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110, metadata={"Software": SIGNATURE})
    return path


def _components(
    array: xarray.DataArray, further: list[str], label: str
) -> dict[str, xarray.DataArray]:
    panels = {}
    for index in np.ndindex(*(array.sizes[dim] for dim in further)):
        place = dict(zip(further, index, strict=True))
        words = [f"{dim} {i}" for dim, i in place.items() if array.sizes[dim] > 1]
        panels[", ".join([label, *words])] = array.isel(place)
    return panels


def _profile(
    array: xarray.DataArray, dims: list[str], further: list[str]
) -> dict[str, xarray.DataArray]:
    """The panel of a quantity with many entries, such as the density, at the last time."""
    last = array.isel(time=-1, drop=True)
    if len(dims) == 2:
        change = abs(last - array.isel(time=0, drop=True)).max(further)
        return {f"largest change of {axis_label(array)}": change}
    along = "x" if "x" in further else further[-1]
    others = [dim for dim in further if dim != along]
    averaged = f", mean over {', '.join(others)}" * bool(others)
    return {f"final {axis_label(array)}{averaged}": last.mean(others) if others else last}


def _parameter(array: xarray.DataArray, dim: str) -> xarray.DataArray:
    """The first coordinate along `dim` whose values are distinct, or else the index."""
    candidates = (values for values in array.coords.values() if values.dims == (dim,))
    distinct = (v for v in candidates if np.isfinite(np.unique(v)).sum() == len(v))
    return next(distinct, xarray.DataArray(np.arange(array.sizes[dim]), dims=dim, name=dim))


def _setting(name: object, value: float, like: xarray.DataArray) -> str:
    return f"{name} = {value:.5g} {like.attrs.get('units', 'au')}".removesuffix(" au")


def _curves(axes: Axes, array: xarray.DataArray, dims: list[str], label: str, log: bool) -> None:
    (along,) = (str(dim) for dim in array.dims if dim not in dims)
    x = _parameter(array, along)
    axes.set(xlabel=axis_label(x), ylabel=label, yscale="log" if log else "linear", xmargin=0)
    lines = axes.plot(x.values, array.transpose(along, ...).values, linewidth=1.1)
    if dims and len(lines) <= _MOST_NAMED:
        swept = {name: values for name, values in array.coords.items() if values.dims == (dims[0],)}
        for index, line in enumerate(lines):
            name = ", ".join(_setting(k, v.values[index], v) for k, v in swept.items())
            line.set(color=_COLOURS(index / max(len(lines) - 1, 1)), label=name)
        if not axes.figure.legends:
            place: Any = {"loc": "outside lower center", "ncols": 4 if len(name) < 18 else 3}
            axes.figure.legend(handles=lines, fontsize="small", frameon=False, **place)
    elif dims:
        parameter = _parameter(array, dims[0])
        scale = ScalarMappable(colors.Normalize(*np.sort(parameter)[[0, -1]]), _COLOURS)
        for line, colour in zip(lines, scale.to_rgba(parameter.values), strict=True):
            line.set_color(colour)
        axes.figure.colorbar(scale, ax=axes, label=axis_label(parameter))


def _map(axes: Axes, array: xarray.DataArray, dims: list[str], label: str, log: bool) -> None:
    y, x = (_parameter(array, dim) for dim in dims)
    rows, columns = np.argsort(y.values), np.argsort(x.values)
    values = array.transpose(*dims).values[np.ix_(rows, columns)]
    norm = "log" if log else "linear"
    mesh = axes.pcolormesh(x.values[columns], y.values[rows], values, norm=norm, shading="nearest")
    axes.set(xlabel=axis_label(x), ylabel=axis_label(y))
    axes.figure.colorbar(mesh, ax=axes, label=label)
