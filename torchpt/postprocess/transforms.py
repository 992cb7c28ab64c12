"""The spectra of some of a result's members, each `(members, omega, ...)`."""

from typing import Any

import numpy as np
import torch
import xarray
from scipy.interpolate import CubicSpline

from torchpt.analysis import diagnostics, spectra
from torchpt.analysis.diagnostics import POWERS

_INSULATING = 1e-3  # free carriers per cell, below which their Drude pole is taken for a false one


def frequencies(times: np.ndarray) -> np.ndarray:
    """From 0 to the highest that evenly spaced `times` resolve."""
    return spectra.harmonics(times, np.zeros(len(times)))[0].numpy()


def flat(data: xarray.Dataset, name: str) -> np.ndarray:
    return data[name].values.reshape(-1, *data[name].shape[data["status"].ndim :])


def harmonics(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    power = spectra.harmonics(data["time"].values, flat(data, signal), **options)[1].numpy()
    return power[:, : len(omega)] * omega ** POWERS[signal]


def absorption(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """The oscillator strength `(members, omega)`. It is NaN if a member failed or had no kick.

    `options` with a `width` ask for a Padé spectrum.
    """
    times, series = data["time"].values, flat(data, signal)
    kicks, moments, usable = _kicks(data)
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
        pade = "width" in options
        by_fft = moment == times[0] and not pade
        settings = options | {"kick_time": moment, "omega": None if by_fft else omega}
        transform = spectra.pade if pade else spectra.absorption
        found = transform(since, dipole, tuple(kicks[rows].T), **settings)[1]
        values[rows] = found.numpy()[:, : len(omega)]
    return values


def dielectric(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """Re and Im epsilon, `(members, omega, 2)`. `options` may say `insulator` for all members."""
    times, series = data["time"].values, flat(data, signal)
    series = series - flat(data, "initial_current")[:, None]
    kicks, moments, usable = _kicks(data)
    volumes, gapped = _volumes(data), insulating(data, options.get("insulator"))
    values = np.full((len(series), len(omega), 2), np.nan)
    for moment, insulator in set(zip(moments[usable], gapped[usable], strict=True)):
        rows = usable & (moments == moment) & (gapped == insulator)
        settings = options | {"kick_time": moment, "omega": omega, "insulator": insulator}
        kick = tuple(kicks[rows].T)
        found = spectra.dielectric(times, series[rows], kick, volumes[rows], **settings)[1]
        values[rows] = torch.view_as_real(found).numpy()
    return values


def insulating(data: xarray.Dataset, given: bool | None) -> np.ndarray:
    """Whether each member counts as an insulator: as `given`, or else if its bands are full."""
    found = flat(data, "free_carriers") < _INSULATING
    return found if given is None else np.full_like(found, given)


def aliasing(data: xarray.Dataset, kind: str, signal: str, up_to: float) -> list[str]:
    """The signs of aliasing in a spectrum of this `kind`, whatever its window."""
    times = data["time"].values
    if kind == "harmonics":
        about: Any = {"observable": signal, "carrier": data.get("carrier_frequency", 0)}
        return diagnostics.harmonics_aliasing(times, flat(data, signal), up_to=up_to, **about)
    omega, volume = frequencies(times), _volumes(data) if kind == "dielectric" else None
    total = flat(data, "kick_sum_rule") if "kick_sum_rule" in data else None
    values = absorption(data, signal, omega, {})
    return diagnostics.absorption_aliasing(omega, values, total, volume=volume, up_to=up_to)


def _volumes(data: xarray.Dataset) -> np.ndarray:
    return abs(np.linalg.det(np.nan_to_num(flat(data, "cell_vectors"))))


def _kicks(data: xarray.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's kick, its time, and whether the member has a response to it."""
    kicks = flat(data, "kick_strength")
    return kicks, flat(data, "kick_time"), (flat(data, "status") == 0) & kicks.any(1)
