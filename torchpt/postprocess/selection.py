"""Which run, and which of its members, a command is asked about."""

import math
import warnings
from pathlib import Path

import numpy as np
import xarray

from torchpt.runfile import units
from torchpt.runfile.reader import RunFile
from torchpt.runfile.text import suggest
from torchpt.sweeps.folder import Folder

_MOST_CURVES = 64  # members in one panel, beyond which the curves merge
_MOST_CELLS = 200  # along each axis of a map, which leaves each a pixel or more


def run_file(folder: Folder) -> RunFile:
    """The run file that is stored in `folder`, with its input files."""
    folder.check_started()
    manifest, source = folder.read()
    return RunFile(source, manifest.extensions)


def member_numbers(data: xarray.Dataset) -> xarray.DataArray:
    """The number in the sweep of each member of a whole result."""
    status = data["status"]
    return status.copy(data=np.arange(status.size).reshape(status.shape))


def run_folder(out: Path) -> Folder:
    """The folder `out`, or the one whose result or other own file `out` is."""
    if not out.is_file():
        return Folder(out)
    folder = Folder(out.parent)
    if out not in (folder.result, folder.spectrum, folder.manifest):
        raise ValueError(f"{out} is a file. Give the folder of a run, the --out of `torchpt run`.")
    return folder


def nearest(data: xarray.Dataset, at: list[str]) -> dict[str, int]:
    """The index along each axis of the sweep that `--at` holds fixed."""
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
    return fixed


def select_members(
    data: xarray.Dataset, at: list[str], most: int
) -> tuple[xarray.Dataset, list[str], str]:
    """Apply `--at`, and keep `most` sweep axes. Returns the data, those axes and a title."""
    axes, fixed = [str(dim) for dim in data["status"].dims], nearest(data, at)
    swept = {str(k): v for k, v in data.coords.items() if v.dims[0] in axes}
    free = [dim for dim in axes if dim not in fixed and data.sizes[dim] > 1]
    for dim in free[most:]:
        warnings.warn(f"Only the first value of {dim} is drawn. Pick one with --at.", stacklevel=2)
    free = free[:most]
    fixed = {dim: fixed.get(dim, 0) for dim in axes if dim not in free}
    title = ", ".join(
        setting(name, values.values[fixed[str(values.dims[0])]], values)
        for name, values in swept.items()
        if values.dims[0] in fixed
    )
    limit = _MOST_CURVES if len(free) == 1 else _MOST_CELLS
    thinned = {dim: slice(None, None, math.ceil(data.sizes[dim] / limit)) for dim in free}
    return data.isel(fixed | thinned, drop=True), free, title


def setting(name: object, value: float, like: xarray.DataArray) -> str:
    return f"{name} = {value:.5g} {like.attrs.get('units', 'au')}".removesuffix(" au")


def quantity(flag: str, text: str, kind: str) -> float:
    """The value of a flag in atomic units."""
    try:
        if (given := units.Quantity.parse(text)) is None:
            raise ValueError(f"Give the {kind} as a number, with or without a unit.")
        units.check_kind(given.unit, kind)
    except ValueError as error:
        raise ValueError(f"{flag} is {text!r}. {error}") from None
    return units.to_atomic(given.value, given.unit)
