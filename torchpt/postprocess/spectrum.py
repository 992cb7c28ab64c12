"""`torchpt spectrum`: the spectra of a finished run, as `spectrum.nc` and a picture."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from scipy.interpolate import CubicSpline

from torchpt.analysis import spectra
from torchpt.output import netcdf
from torchpt.output.formats import SPECTRUM
from torchpt.output.netcdf import Variable
from torchpt.postprocess import plots
from torchpt.runfile import units
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.report import open_result

_SLAB = 2_000_000  # samples that are transformed at once
_POWERS = {"acceleration": 0, "current": 2, "dipole": 4}
_UNITS = {"absorption": "1/hartree", "harmonics": "(bohr hartree / hbar)^2"}


def spectrum(
    out: Path, kind: str | None, window: str | None, up_to: str | None, at: list[str]
) -> list[Path]:
    """Write the spectrum of every member of the run in `out`, and return the files."""
    folder, highest = Folder(out), _highest(up_to)
    with open_result(folder.result) as data, folder.writing():
        plots.select_members(data, at, data["status"].ndim)
        kind = kind or ("absorption" if "kick_strength" in data else "harmonics")
        signal = _signal(data, kind)
        steps = (data["time"] - data["time"][0]).values / np.diff(data["time"][:2]).sum().clip(
            1e-300
        )
        data = data.isel(time=np.flatnonzero(np.abs(steps - steps.round()) < 1e-5))
        options: dict[str, Any] = {"window": window} if window else {}
        times = data["time"].values
        omega = spectra.harmonics(times, np.zeros(len(times)))[0].numpy()
        omega = omega[: max(2, int((omega <= highest).sum()))]
        axes = {str(dim): size for dim, size in data["status"].sizes.items()}

        def pieces() -> Iterator[netcdf.Piece]:
            for members, part in _slabs(data, data[signal].size):
                transform = _absorption if kind == "absorption" else _harmonics
                values = transform(part, signal, omega, options)
                found = {kind: Variable(("frequency",), values, _UNITS[kind])}
                yield members, found | {"status": Variable((), _flat(part, "status"))}

        coordinates = {"frequency": Variable(("frequency",), omega, "hartree")}
        for name, x in data.coords.items():
            if x.dims[0] in axes:
                coordinates[str(name)] = Variable((str(x.dims[0]),), x.values, x.units)
        about = {"format": SPECTRUM.name, "format_version": SPECTRUM.version, "signal": signal}
        about |= {"window": window or ("gaussian" if kind == "absorption" else "hann")}
        netcdf.write(folder.spectrum, axes, coordinates, pieces, about)
        carriers = np.unique(data.get("carrier_frequency", []))
        carriers = carriers[np.isfinite(carriers)]
    carrier = abs(carriers[0]) if len(carriers) == 1 and kind == "harmonics" else 0
    return [folder.spectrum, _draw(folder, kind, at, carrier)]


def _highest(text: str | None) -> float:
    quantity = units.Quantity(math.inf) if text is None else units.Quantity.parse(text)
    if quantity is None or quantity.value <= 0:
        raise ValueError(f'--up-to is {text!r}. Give a positive energy, such as "30 eV".')
    units.check_kind(quantity.unit, "energy")
    return units.to_atomic(quantity.value, quantity.unit)


def _signal(data: xarray.Dataset, kind: str) -> str:
    """The observable to transform. In a crystal only the current has a meaning."""
    if kind == "absorption" and "kick_strength" not in data:
        raise ValueError("An absorption spectrum needs a run with exactly one kick. Add one.")
    periodic = bool(data.attrs.get("periodic"))
    order = ["dipole", "current"] if kind == "absorption" else list(_POWERS)
    for name in sorted(order, key=lambda name: periodic and name == "dipole"):
        if name in data:
            if periodic and name == "dipole":
                warnings.warn(
                    "On a periodic grid the dipole is right only while the electrons stay away "
                    'from the boundary. For a solid, add "current" to the observables.',
                    stacklevel=2,
                )
            return name
    raise ValueError(f"The run has no {' or '.join(order)}. Add one to output.observables.")


def _slabs(data: xarray.Dataset, samples: int) -> Iterator[tuple[np.ndarray, xarray.Dataset]]:
    """Split the sweep into blocks of consecutive members, of at most `_SLAB` samples each."""
    status = data["status"]
    if samples <= _SLAB or status.size == 1:
        yield np.arange(status.size), data
        return
    dim = next(dim for dim in status.dims if data.sizes[dim] > 1)
    length = data.sizes[dim]
    rows = max(1, length * _SLAB // samples)
    for first in range(0, length, rows):
        part = data.isel({dim: slice(first, first + rows)})
        for members, piece in _slabs(part, samples // length * part.sizes[dim]):
            yield members + first * (status.size // length), piece


def _flat(data: xarray.Dataset, name: str) -> np.ndarray:
    return data[name].values.reshape(-1, *data[name].shape[data["status"].ndim :])


def _harmonics(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    power = spectra.harmonics(data["time"].values, _flat(data, signal), **options)[1].numpy()
    return power[:, : len(omega)] * omega ** _POWERS[signal]


def _absorption(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """The oscillator strength `(members, omega)`. It is NaN if a member failed or had no kick."""
    times, series = data["time"].values, _flat(data, signal)
    kicks, moments = _flat(data, "kick_strength"), _flat(data, "kick_time")
    usable = (_flat(data, "status") == 0) & kicks.any(1)
    values = np.full((len(series), len(omega)), np.nan)
    for moment in np.unique(moments[usable]):
        rows = usable & (moments == moment)
        since, dipole = times, series[rows]
        if signal == "current":
            after = times >= moment
            since = times[after]
            if len(since) < 2 or since[0] - moment > 1e-6 * (times[1] - times[0]):
                raise ValueError("A spectrum from the current needs the kick on a save time.")
            dipole = CubicSpline(since, dipole[:, after], axis=1).antiderivative()(since)
        settings = options | {"kick_time": moment, "omega": None if moment == times[0] else omega}
        found = spectra.absorption(since, dipole, tuple(kicks[rows].T), **settings)[1]
        values[rows] = found.numpy()[:, : len(omega)]
    return values


def _draw(folder: Folder, kind: str, at: list[str], carrier: float) -> Path:
    with netcdf.read(folder.spectrum) as whole:
        data, dims, title = plots.select_members(whole, at, 1)
        electronvolt = units.to_atomic(1.0, "eV")
        name, size = ("harmonic order", carrier) if carrier else ("energy (eV)", electronvolt)
        array = data[kind].assign_coords(frequency=data["frequency"].values / size)
        array = array.rename(frequency=name)
        if kind == "absorption":
            panels = {"oscillator strength per eV": array * electronvolt}
        else:
            panels = {"emitted power (atomic units)": array.isel({name: slice(1, None)})}
        return plots.draw(folder.plots / f"{kind}.png", panels, dims, title, kind == "harmonics")
