"""The signs that frequencies beyond the reach of the save times distort a spectrum."""

from collections.abc import Iterator

import numpy as np
import xarray
from scipy.integrate import trapezoid

from torchpt.analysis import spectra
from torchpt.postprocess.transforms import POWERS, absorption, flat, frequencies

_FALSE_SHARE = 0.05  # of what is shown, which aliasing may add without a warning
_DECAYED = 1e-6  # of the peak power: the plateau of high harmonics lies above this
_NOISE = 1e-14  # of the signal's largest power, below which lies the error of the time steps
_ABSORBING = 1.5  # plasma frequencies, up to which valence electrons absorb strongly


def signs(data: xarray.Dataset, kind: str, signal: str, highest: float) -> Iterator[str]:
    """A sentence for each sign of aliasing in the spectrum of `signal` up to `highest`."""
    omega = frequencies(data["time"].values)
    yield from (_of_harmonics if kind == "harmonics" else _of_kick)(data, signal, omega, highest)
    if kind == "dielectric":
        volumes = abs(np.linalg.det(np.nan_to_num(flat(data, "cell_vectors"))))
        with np.errstate(invalid="ignore"):
            plasma = np.nan_to_num(np.sqrt(4 * np.pi * flat(data, "kick_sum_rule") / volumes)).max()
        if omega[-1] < _ABSORBING * plasma:
            yield f"The crystal absorbs beyond its plasma frequency, {plasma:.2g} hartree."


def _of_kick(data: xarray.Dataset, signal: str, omega: np.ndarray, highest: float) -> Iterator[str]:
    shown, nyquist = omega <= highest, omega[-1]
    values = absorption(data, signal, omega, {})
    visible = trapezoid(abs(values[:, shown]), omega[shown])
    if "kick_sum_rule" not in data:
        if (trapezoid(-values[:, shown].clip(max=0), omega[shown]) > _FALSE_SHARE * visible).any():
            yield "Part of the absorption is negative."
        return
    # A line at w that is aliased to w' keeps the share w' / w of its strength.
    total = flat(data, "kick_sum_rule")
    missing = abs(total - trapezoid(values, omega))
    false = missing * highest / (2 * nyquist - highest)
    for member in np.flatnonzero(false > _FALSE_SHARE * np.maximum(visible, total / 4))[:1]:
        yield f"The spectrum misses its sum rule by {missing[member] / abs(total[member]):.0%}."


def _of_harmonics(
    data: xarray.Dataset, signal: str, omega: np.ndarray, highest: float
) -> Iterator[str]:
    times, shown, nyquist = data["time"].values, omega <= highest, omega[-1]
    carrier = np.nan_to_num(np.abs(np.asarray(data.get("carrier_frequency", 0)))).max()
    if carrier > nyquist or 2 * nyquist - highest < 3 * carrier:
        yield f"The pulse's frequency is {carrier:.3g} hartree."
    series = flat(data, signal)
    power = spectra.harmonics(times, series - series.mean(1, keepdims=True))[1].numpy()
    emitted, edge = power * omega ** POWERS[signal], omega > 0.9 * nyquist
    level = emitted[:, edge].max(1)
    real = power[:, edge].max(1) > _NOISE * (abs(series).max((1, 2)) * np.ptp(times)) ** 2
    loud = (level > _DECAYED * emitted.max(1)) & (
        level > _FALSE_SHARE * np.median(emitted[:, shown], 1)
    )
    if (real & loud).any():
        yield "The spectrum has not died away at its highest frequency."
