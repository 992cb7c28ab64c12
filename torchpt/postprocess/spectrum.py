"""`torchpt spectrum`: the spectra of a finished run, as `spectrum.nc` and a picture."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline

from torchpt.analysis import spectra
from torchpt.core.errors import AccuracyWarning
from torchpt.output import netcdf
from torchpt.output.formats import SPECTRUM
from torchpt.output.netcdf import Variable
from torchpt.postprocess import plots
from torchpt.runfile import units
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.report import open_result

_SLAB = 2_000_000  # samples that are transformed at once
_FALSE_SHARE = 0.05  # of what is shown, which aliasing may add without a warning
_DECAYED = 1e-6  # of the peak power: the plateau of high harmonics lies above this
_NOISE = 1e-14  # of the signal's largest power, below which lies the error of the time steps
_POWERS = {"acceleration": 0, "current": 2, "dipole": 4}
_UNITS = {"absorption": "1/hartree", "harmonics": "(bohr hartree / hbar)^2"}


def spectrum(
    out: Path, kind: str | None, window: str | None, up_to: str | None, at: list[str]
) -> list[Path]:
    """Write the spectrum of every member of the run in `out`, and return the files."""
    folder, highest = plots.run_folder(out), _highest(up_to)
    with open_result(folder.result) as data, folder.writing():
        plots.select_members(data, at, data["status"].ndim)
        kind = kind or ("absorption" if "kick_strength" in data else "harmonics")
        signal = _signal(data, kind)
        data = data.isel(time=_evenly_spaced(data["time"].values))
        options: dict[str, Any] = {"window": window} if window else {}
        times = data["time"].values
        omega = spectra.harmonics(times, np.zeros(len(times)))[0].numpy()
        nyquist = omega[-1]
        doubts: list[str] = []
        omega = omega[: max(2, int((omega <= highest).sum()))]
        axes = {str(dim): size for dim, size in data["status"].sizes.items()}

        def pieces() -> Iterator[netcdf.Piece]:
            for members, part in _slabs(data, data[signal].size):
                transform = _absorption if kind == "absorption" else _harmonics
                values = transform(part, signal, omega, options)
                doubts.extend(_aliasing(part, kind, signal, min(highest, nyquist)))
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
    if nyquist * (1 + 1e-6) < highest < math.inf:
        doubts.insert(0, f"--up-to is {up_to}, which the spectrum cannot reach.")
    if doubts:
        warnings.warn(
            f"{doubts[0]} Saves {math.pi / nyquist:g} apart resolve frequencies up to "
            f"{nyquist:.3g} hartree ({nyquist / units.size('eV'):.3g} eV), and higher ones are "
            "aliased to below that. Run with a smaller time.every.",
            AccuracyWarning,
            stacklevel=2,
        )
    carrier = abs(carriers[0]) if len(carriers) == 1 and kind == "harmonics" else 0
    return [folder.spectrum, _draw(folder, kind, at, carrier)]


def _highest(text: str | None) -> float:
    quantity = units.Quantity(math.inf) if text is None else units.Quantity.parse(text)
    if quantity is None or quantity.value <= 0:
        raise ValueError(f'--up-to is {text!r}. Give a positive energy, such as "30 eV".')
    units.check_kind(quantity.unit, "energy")
    return units.to_atomic(quantity.value, quantity.unit)


def _evenly_spaced(times: np.ndarray) -> np.ndarray:
    """The indices of the regular saves, which leave out an end that falls between two."""
    steps = (times - times[0]) / (np.ptp(times[:2]) or 1)
    return np.flatnonzero(np.abs(steps - steps.round()) < 1e-5)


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
                    AccuracyWarning,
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
        since, dipole, after = times, series[rows], times >= moment
        if signal == "current" and after.sum() > 1:
            integral = CubicSpline(times[after], dipole[:, after], axis=1).antiderivative()
            dipole = integral(times.clip(moment)) - integral(moment)[:, None]
        if 1 < after.sum() < len(times) and times[after][0] - moment > 1e-6 * np.ptp(times[:2]):
            # Samples that miss the kick would add a background that grows as omega^2.
            knots, before = np.append(moment, times[after]), dipole[:, ~after][:, -1:]
            spline = CubicSpline(knots, np.concatenate([before, dipole[:, after]], 1), axis=1)
            since = moment + times[after] - times[after][0]
            dipole = spline(since)
        settings = options | {"kick_time": moment, "omega": None if moment == times[0] else omega}
        found = spectra.absorption(since, dipole, tuple(kicks[rows].T), **settings)[1]
        values[rows] = found.numpy()[:, : len(omega)]
    return values


def _aliasing(data: xarray.Dataset, kind: str, signal: str, highest: float) -> Iterator[str]:
    """The signs that frequencies beyond the saves' reach distort the spectrum up to `highest`."""
    times = data["time"].values
    omega = spectra.harmonics(times, np.zeros(len(times)))[0].numpy()
    shown, nyquist = omega <= highest, omega[-1]
    if kind == "absorption":
        values = _absorption(data, signal, omega, {})
        visible = trapezoid(abs(values[:, shown]), omega[shown])
        if "kick_sum_rule" in data:
            # A line at w that is aliased to w' keeps the share w' / w of its strength.
            total = _flat(data, "kick_sum_rule")
            missing = abs(total - trapezoid(values, omega))
            false = missing * highest / (2 * nyquist - highest)
            distorted = false > _FALSE_SHARE * np.maximum(visible, total / 10)
            for member in np.flatnonzero(distorted)[:1]:
                share = missing[member] / abs(total[member])
                yield f"The spectrum misses its sum rule by {share:.0%}."
        elif (
            trapezoid(-values[:, shown].clip(max=0), omega[shown]) > _FALSE_SHARE * visible
        ).any():
            yield "Part of the absorption is negative."
        return
    carrier = np.nan_to_num(np.abs(np.asarray(data.get("carrier_frequency", 0)))).max()
    if carrier > nyquist or 2 * nyquist - highest < 3 * carrier:
        yield f"The pulse's frequency is {carrier:.3g} hartree."
    series = _flat(data, signal)
    power = spectra.harmonics(times, series - series.mean(1, keepdims=True))[1].numpy()
    emitted, edge = power * omega ** _POWERS[signal], omega > 0.9 * nyquist
    level = emitted[:, edge].max(1)
    real = power[:, edge].max(1) > _NOISE * (abs(series).max((1, 2)) * np.ptp(times)) ** 2
    loud = (level > _DECAYED * emitted.max(1)) & (
        level > _FALSE_SHARE * np.median(emitted[:, shown], 1)
    )
    if (real & loud).any():
        yield "The spectrum has not died away at its highest frequency."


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
