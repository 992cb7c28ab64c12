"""`torchpt plot`: curves over one swept parameter, colour maps over two, and a page of them all."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray
from matplotlib.figure import Figure

from torchpt.analysis.invariants import CONSTANTS, STRUCTURE
from torchpt.postprocess import figures, selection, zone
from torchpt.postprocess.densities import MAPPED, draw_density
from torchpt.postprocess.display import Display
from torchpt.postprocess.driving import pulse_panels
from torchpt.postprocess.figures import Panels, axis_label
from torchpt.postprocess.page import write_page
from torchpt.propagation.recording.labelled import PARTS, TRUNCATION
from torchpt.sweeps.report import not_conserved, open_result

_MOST_PANELS = 3  # components with a panel each, as of a vector; more are drawn as a profile
_MOST_ATOMS = 6  # the same for values by atom, such as the forces on two
_CHECKS = (*STRUCTURE, *CONSTANTS, "error_estimate")
_ENTRIES = {"axis": tuple("xyz"), "part": PARTS}  # the axes whose entries have names


def plot(out: Path, at: list[str], units: str | None = None) -> list[Path]:
    """Draw each observable and invariant of the run in `out`, and return the files."""
    folder, checks = selection.run_folder(out), []
    pictures: list[Path | None] = []
    with open_result(folder.result) as whole:
        display = Display.of(whole.attrs["run_file"], units)
        changing = not_conserved(whole)
        numbered = whole.assign(_member=selection.member_numbers(whole))
        data, dims, title = selection.select_members(numbered, at, 2)
        file = selection.run_file(folder) if folder.manifest.exists() else None
        pulses = pulse_panels(file, data["_member"], display) if file and len(dims) < 2 else {}
        for name, array in data.data_vars.items():
            if "time" not in array.dims or name in ("phi", "sigma"):
                continue
            path = folder.plots / f"{name}.png"
            if name in TRUNCATION and name in changing:
                panels = _largest(display(array, dims), dims, str(name))
                checks.append(figures.draw(path, panels, dims, title, name != "rank"))
                continue
            if name in _CHECKS and name not in changing:
                panels = _drift(display(array, dims), dims)
                checks.append(figures.draw(path, panels, dims, title, True))
                continue
            panels = _observable(array, dims, display)
            above = pulses if all("time" in x.dims for x in panels.values()) else None
            pictures.append(figures.draw(path, panels, dims, title, False, above))
            if MAPPED & set(array.dims) and "axis" not in array.dims:
                path = folder.plots / f"{name}-map.png"
                pictures.append(draw_density(path, data, str(name), dims, title, display))
            if name == "populations" and zone.can_draw(data):
                path = folder.plots / f"{name}-map.png"
                pictures.append(zone.draw(path, data, dims, title, display))
        if len(dims) == 1:
            path = folder.plots / "final-values.png"
            pictures.append(_against_sweep(path, data, dims[0], title, display))
        drawn = [path for path in pictures if path is not None]
        if not drawn + checks:
            raise ValueError(f"No member of {out} could start, so there is nothing to draw.")
        return [*drawn, *checks, write_page(folder, whole, file, display, drawn, checks)]


def _drift(array: xarray.DataArray, dims: list[str]) -> Panels:
    drift = abs(array - array.isel(time=0, drop=True) * (array.name in CONSTANTS))
    label = f"change of {array.name}" if array.name in CONSTANTS else str(array.name)
    return _largest(drift, dims, label)


def _largest(array: xarray.DataArray, dims: list[str], label: str) -> Panels:
    """`array` against time, or its largest values for a map."""
    if len(dims) == 2:
        return {f"largest {label}": array.max("time", skipna=False)}
    return {label: array}


def _observable(array: xarray.DataArray, dims: list[str], display: Display) -> Panels:
    further = [str(dim) for dim in array.dims if dim not in (*dims, "time")]
    count = math.prod(array.sizes[dim] for dim in further)
    if further == ["atom", "axis"] and count > _MOST_ATOMS:  # such as forces
        moved = ((array - array.isel(time=0, drop=True)) ** 2).sum("axis", skipna=False) ** 0.5
        largest = moved.max("atom").assign_attrs(array.attrs)
        array = largest.rename(f"largest change of {array.name}")
        further = []
    elif count > (_MOST_ATOMS if "atom" in further else _MOST_PANELS):
        return _profile(display(array.isel(time=[0, -1]), dims), dims, further)
    if len(dims) == 2:
        last = display(array.isel(time=[-1]), dims).isel(time=0, drop=True)
        return dict(_components(last, further, f"final {axis_label(last)}"))
    array = display(array, dims)
    return dict(_components(array, further, axis_label(array)))


def _components(
    array: xarray.DataArray, further: list[str], label: str
) -> Iterator[tuple[str, xarray.DataArray]]:
    for index in np.ndindex(*(array.sizes[dim] for dim in further)):
        place = dict(zip(further, index, strict=True))
        varied = {dim: i for dim, i in place.items() if array.sizes[dim] > 1}
        words = [_ENTRIES[dim][i] if dim in _ENTRIES else f"{dim} {i}" for dim, i in varied.items()]
        name, bracket, unit = label.partition(" (")
        head = ", ".join([name, *words]) + (f"\n({unit}" if words and bracket else bracket + unit)
        yield head, array.isel(place)


def _profile(array: xarray.DataArray, dims: list[str], further: list[str]) -> Panels:
    """The panels of a quantity with many entries, such as the density, at the last time."""
    last, first = (array.isel(time=i, drop=True) for i in (-1, 0))
    if len(dims) == 2:
        return {f"largest change of {axis_label(array)}": abs(last - first).max(further)}
    along = "x" if "x" in further else further[-1]
    others = [dim for dim in further if dim != along]
    averaged = f"\nmean over {', '.join(others)}" * bool(others)
    panels = {f"final {axis_label(array)}{averaged}": last, "change since the start": last - first}
    return {label: x.mean(others) if others else x for label, x in panels.items()}


def _against_sweep(
    path: Path, data: xarray.Dataset, dim: str, title: str, display: Display
) -> Path | None:
    """The last value of each observable that is one number, against the swept parameter."""
    finals: dict[str, xarray.DataArray] = {}
    for name, array in data.data_vars.items():
        numbers = array.dims in ((dim, "time"), (dim, "time", "part"))
        if numbers and name not in (*_CHECKS, *not_conserved(data)):
            last, further = display(array.isel(time=[-1]), [dim]), ["part"] * (array.ndim > 2)
            finals |= _components(last, further, f"final {axis_label(last)}")
    if not finals:
        return None
    figure = Figure(figsize=(7, 1 + 2.2 * len(finals)), layout="constrained")
    rows = figure.subplots(len(finals), 1, sharex=True, squeeze=False)[:, 0]
    swept = figures.parameter(data["status"], dim)
    order, scale = np.argsort(swept.values), figures.scale_of(swept)
    for axes, (label, last) in zip(rows, finals.items(), strict=True):
        values = last.values[order, 0]
        finite = values[np.isfinite(values)]
        power_law = scale == "log" and len(finite) and 0 < 10 * finite.min() < finite.max()
        axes.plot(swept.values[order], values, "o-", markersize=4, linewidth=1.1)
        axes.set(ylabel=label, yscale="log" if power_law else "linear")
    rows[0].set_title(title)
    rows[-1].set(xlabel=axis_label(swept), xscale=scale)
    return figures.save(figure, path)
