"""The spectra of some of a result's members, each `(members, omega, ...)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray
from scipy.interpolate import CubicSpline

from torchpt.analysis import spectra
from torchpt.analysis.diagnostics import POWERS

_INSULATING = 1e-3  # free carriers per cell, below which their Drude pole is taken for a false one


def frequencies(times: np.ndarray) -> np.ndarray:
    """From 0 to the highest that evenly spaced `times` resolve."""
    return spectra.harmonics(times, np.zeros(len(times)))[0].numpy()


def flat(data: xarray.Dataset, name: str) -> np.ndarray:
    return data[name].values.reshape(-1, *data[name].shape[data["status"].ndim :])


def harmonics(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    power = spectra.harmonics(data["time"].values, flat(data, signal), **options)[1].numpy()
    cells = cell_volumes(data)[:, None] if model_dimensions(data) else 1
    return power[:, : len(omega)] * omega ** POWERS[signal] / cells**2


def absorption(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """The oscillator strength `(members, omega)`. It is NaN if a member failed or had no kick.

    `options` with a `width` ask for a Padé spectrum.
    """
    series, (kicks, moments, usable) = flat(data, signal), kicks_of(data)
    values = np.full((len(series), len(omega)), np.nan)
    for moment in np.unique(moments[usable]):
        rows = usable & (moments == moment)
        first = max(saves_before(data, signal, moment) - 1, 0)
        times, dipole = data["time"].values[first:], series[rows, first:]
        since, after = times, times >= moment
        if signal == "current" and after.sum() > 1:
            # Some meshes of k-points carry a current without the kick.
            steady = initial_current(data)[rows, None] if after[0] else dipole[:, :1]
            integral = CubicSpline(times[after], dipole[:, after] - steady, axis=1).antiderivative()
            dipole = integral(times.clip(moment)) - integral(moment)[:, None]
        if 1 < after.sum() < len(times) and times[after][0] - moment > 1e-6 * np.ptp(times[:2]):
            # Samples that miss the kick would add a background that grows as omega^2.
            knots, before = np.append(moment, times[after]), dipole[:, ~after][:, -1:]
            spline = CubicSpline(knots, np.concatenate([before, dipole[:, after]], 1), axis=1)
            since = moment + times[after] - times[after][0]
            dipole = spline(since)
        pade = "width" in options
        by_fft = moment == data["time"].values[0] and not pade
        settings = options | {"kick_time": moment, "omega": None if by_fft else omega}
        transform = spectra.pade if pade else spectra.absorption
        found = transform(since, dipole, tuple(kicks[rows].T), **settings)[1]
        values[rows] = found.numpy()[:, : len(omega)]
    return values


def dielectric(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """Re and Im epsilon, `(members, omega, 2)`."""
    return _of_cells(spectra.dielectric, (), data, signal, omega, options)


def conductivity(data: xarray.Dataset, signal: str, omega: np.ndarray, options: Any) -> np.ndarray:
    """Re and Im sigma, `(members, omega, axes, 2)`."""
    return _of_cells(spectra.conductivity, (data.sizes["axis"],), data, signal, omega, options)


def _of_cells(
    transform: Callable[..., tuple[torch.Tensor, torch.Tensor]],
    shape: tuple[int, ...],
    data: xarray.Dataset,
    signal: str,
    omega: np.ndarray,
    options: Any,
) -> np.ndarray:
    """A complex response of this `shape`. `options` may say `insulator` for all members."""
    series = flat(data, signal) - initial_current(data)[:, None]
    kicks, moments, usable = kicks_of(data)
    volumes, gapped = cell_volumes(data), insulating(data, options.get("insulator"))
    values = np.full((len(series), len(omega), *shape, 2), np.nan)
    for moment, insulator in set(zip(moments[usable], gapped[usable], strict=True)):
        rows = usable & (moments == moment) & (gapped == insulator)
        settings = options | {"kick_time": moment, "omega": omega, "insulator": insulator}
        kick, first = tuple(kicks[rows].T), max(saves_before(data, signal, moment) - 1, 0)
        times, current = data["time"].values[first:], series[rows, first:]
        found = transform(times, current, kick, volumes[rows], **settings)[1]
        values[rows] = torch.view_as_real(found).numpy()
    return values


def insulating(data: xarray.Dataset, given: bool | None) -> np.ndarray:
    """Whether each member counts as an insulator: as `given`, or else if its bands are full."""
    found = flat(data, "free_carriers") < _INSULATING
    return found if given is None else np.full_like(found, given)


def model_dimensions(data: xarray.Dataset) -> int:
    """Along how many lattice vectors a tight-binding model extends, or 0 for any other system."""
    if not {"cell_measure", "cell_vectors"} <= set(data) or "time" in data["cell_measure"].dims:
        return 0
    return data.sizes["lattice_vector"]


def cell_volumes(data: xarray.Dataset) -> np.ndarray:
    """Or the areas or lengths, for a model of a sheet or a chain."""
    if model_dimensions(data):
        return flat(data, "cell_measure")
    return abs(np.linalg.det(np.nan_to_num(flat(data, "cell_vectors"))))


def kicks_of(data: xarray.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's kick, its time, and whether the member has a response to it."""
    kicks = flat(data, "kick_strength")
    return kicks, flat(data, "kick_time"), (flat(data, "status") == 0) & kicks.any(1)


def initial_current(data: xarray.Dataset) -> np.ndarray:
    """That before any kick, `(members, axes)`. The earliest results do not hold it."""
    known = "initial_current" in data
    return flat(data, "initial_current") if known else 0 * flat(data, "kick_strength")


def saves_before(data: xarray.Dataset, signal: str, moment: float) -> int:
    """How many saves show `signal` without the kick at `moment`. Only a current jumps there."""
    return int(data["time"].values.searchsorted(moment, "right" if signal == "dipole" else "left"))
