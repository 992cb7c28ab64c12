"""Writes a NetCDF file piece by piece, so that a sweep never has to fit in memory."""

import errno
import math
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np

from torchpt.core.interrupts import Interrupts
from torchpt.output import storage
from torchpt.output.guarded_file import guarded
from torchpt.propagation.recording.labelled import Variable

if TYPE_CHECKING:
    import xarray


Piece = tuple[np.ndarray, Mapping[str, Variable]]
"""The increasing flat numbers of some members, and their variables, with one member axis."""


def write(
    path: Path,
    axes: Mapping[str, int],
    coordinates: Mapping[str, Variable],
    pieces: Callable[[], Iterable[Piece]],
    attributes: Mapping[str, Any],
) -> None:
    """Members lie in C order along `axes`. What no piece gives is NaN, 0 or empty.

    `pieces` is read twice: for the largest size of each dimension, and for the values.
    """
    sizes = dict(axes) | {c.dims[0]: len(c.values) for c in coordinates.values()}
    layout: dict[str, tuple[tuple[str, ...], np.dtype, str]] = {}
    for _, variables in pieces():
        for name, variable in variables.items():
            layout[name] = (*axes, *variable.dims), variable.values.dtype, variable.unit
            for dim, size in zip(variable.dims, variable.values.shape[1:], strict=True):
                sizes[dim] = max(size, sizes.get(dim, 0))
    need = sum(math.prod(map(sizes.__getitem__, d)) * t.itemsize for d, t, _ in layout.values())
    # A signal must wait, since its exception would reach HDF5 as a failed write.
    with storage.replacing(path) as partial, Interrupts() as interrupts, guarded(partial) as raw:
        if need > shutil.disk_usage(path.parent).free:  # rather than fill a disk that others use
            raise OSError(errno.ENOSPC, "")
        with h5netcdf.File(raw, "w") as file:
            file.dimensions = sizes
            file.attrs.update(attributes)
            for name, coordinate in coordinates.items():
                dtype = coordinate.values.dtype
                variable = _create(file, name, coordinate.dims, dtype, coordinate.unit)
                variable[...] = coordinate.values
            others = [name for name in coordinates if name not in sizes]
            for name, (dims, dtype, unit) in layout.items():
                along = " ".join(other for other in others if coordinates[other].dims[0] in dims)
                variable = _create(file, name, dims, dtype, unit)
                variable.attrs.update({"coordinates": along} if along else {})
        raw.check()
        with h5py.File(raw, "r+") as file:
            for members, variables in pieces():
                places = list(_places(members, tuple(axes.values())))
                for name, variable in variables.items():
                    dataset, event = file[name], variable.values.shape[1:]
                    for rows, place, shape in places:
                        values = variable.values[rows].reshape((*shape, *event))
                        dataset[(*place, *map(slice, event))] = values
                        raw.check()
                interrupts.deliver()


def read(path: Path) -> "xarray.Dataset":
    """Open a file lazily, also where the file system refuses the lock that HDF5 asks for."""
    import xarray

    try:
        return xarray.open_dataset(path, engine="h5netcdf", cache=False)
    except OSError:  # not the first choice, since HDF5 will not open one file in both ways
        unlocked = {"locking": False}
        return xarray.open_dataset(path, engine="h5netcdf", cache=False, driver_kwds=unlocked)


def _create(file: Any, name: str, dims: tuple[str, ...], dtype: np.dtype, unit: str) -> Any:
    if dtype.kind == "O":
        return file.create_variable(name, dims, h5py.string_dtype())
    fill = np.nan if dtype.kind == "f" else None
    variable = file.create_variable(name, dims, dtype, fillvalue=fill)
    variable.attrs["units"] = unit
    return variable


def _places(
    members: np.ndarray, shape: tuple[int, ...]
) -> Iterator[tuple[slice, tuple[slice, ...], tuple[int, ...]]]:
    """Cover `members` with few boxes: the rows of each, its slices of `shape`, and its lengths."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    row = 0
    for run in np.split(members, np.flatnonzero(np.diff(members) != 1) + 1) if shape else ():
        first, left = int(run[0]), len(run)
        while left:
            axis = next(a for a, step in enumerate(strides) if first % step == 0 and step <= left)
            index = np.unravel_index(first, shape)
            count = min(left // strides[axis], shape[axis] - int(index[axis]))
            lengths = (*[1] * axis, count, *shape[axis + 1 :])
            size = count * strides[axis]
            box = tuple(slice(int(i), int(i) + n) for i, n in zip(index, lengths, strict=True))
            yield slice(row, row + size), box, lengths
            row, first, left = row + size, first + size, left - size
    if not shape:
        yield slice(1), (), ()
