"""Why the spectra of some of a result's members may be wrong, each cause with its remedy."""

import math

import numpy as np
import torch
import xarray

from torchpt.analysis import diagnostics, spectra
from torchpt.analysis.leakage import LEAKAGE
from torchpt.equilibrium.reduced.snapshots import WINDOW
from torchpt.postprocess import transforms
from torchpt.postprocess.transforms import flat
from torchpt.runfile.units import size

_OWN_MOTION = 2  # times the largest current of the ions that the energy of the kick allows
_STILL = 1e-6  # of the current that the kick starts: a current of the ions that is only rounding


def of(data: xarray.Dataset, kind: str, signal: str, up_to: float) -> dict[str, str]:
    """A message by its cause, for a spectrum of this `kind`, whatever its window."""
    times = data["time"].values
    omega = transforms.frequencies(times)
    if kind == "harmonics":
        carrier = data.get("carrier_frequency", xarray.DataArray(0)).values
        signs = diagnostics.harmonics_aliasing(
            times, flat(data, signal), observable=signal, carrier=carrier, up_to=up_to
        )
        return {"aliasing": aliased(signs[0], omega[-1])} if signs else {}
    values = transforms.absorption(data, signal, omega, {})
    found: dict[str, str] = {}
    for check in _moves_before_kick, _starts_moving, _ions_move_alone:
        members, text = check(data, signal)
        if members.any():
            found.setdefault("motion", text)
            values[members] = np.nan  # whose sum rule says nothing of aliasing
    total = flat(data, "kick_sum_rule") if "kick_sum_rule" in data else None
    volume = transforms.cell_volumes(data) if kind == "dielectric" else None
    signs = diagnostics.absorption_aliasing(omega, values, total, volume=volume, up_to=up_to)
    unless = ""
    if signal == "dipole" and data.attrs.get("periodic"):
        unless = "electrons reach the boundary of the periodic cell, which the dipole cannot follow"
    elif total is None:
        unless = "the state is excited, and so emits"
    return found | ({"aliasing": aliased(signs[0], omega[-1], unless)} if signs else {})


def beyond_basis(data: xarray.Dataset, highest: float) -> dict[str, str]:
    """The message for a spectrum up to `highest` that a reduced basis was not made for."""
    if LEAKAGE not in data.data_vars or "time" in data[LEAKAGE].dims or highest <= WINDOW:
        return {}
    limit = f"{WINDOW / size('eV'):.0f} eV"
    return {
        "basis": f"A reduced basis holds the bands up to {limit} above the filled ones, so the "
        f'spectrum is rough beyond that. Give --up-to "{limit}", or run in plane waves.'
    }


def aliased(sign: str, nyquist: float, unless: str = "") -> str:
    """`unless` is another cause of the same `sign`."""
    remedy = f"That may be because {unless}. If not, run" if unless else "Run"
    saves = (
        f"Saves {math.pi / nyquist:g} apart resolve frequencies up to {nyquist:.3g} hartree "
        f"({nyquist / size('eV'):.3g} eV), and higher ones are aliased to below that."
    )
    remedy += " with a smaller time.every."
    return " ".join([sign, remedy, saves] if unless else [sign, saves, remedy])


def _moves_before_kick(data: xarray.Dataset, signal: str) -> tuple[np.ndarray, str]:
    """The members whose saves before the kick show that they are not stationary."""
    series, (kicks, moments, usable) = flat(data, signal), transforms.kicks_of(data)
    shares = np.zeros(len(series))
    for moment in np.unique(moments[usable]):
        rows = usable & (moments == moment)
        count = transforms.saves_before(data, signal, moment)
        own, kick = (torch.from_numpy(x[rows]).double() for x in (series, kicks))
        shares[rows] = spectra._restlessness(own, kick, count).numpy()
    return shares > 0, spectra._restless(signal, shares.max())


def _starts_moving(data: xarray.Dataset, signal: str) -> tuple[np.ndarray, str]:
    """The members whose dipole moves at the start. A current can be steady, and is subtracted."""
    members = np.zeros(data["status"].size, bool)
    if signal == "dipole" and "kick_sum_rule" in data:
        own = abs(_along_kick(data, transforms.initial_current(data)[:, None]))[:, 0]
        members = own > (spectra._RESTLESS * abs(flat(data, "kick_sum_rule"))).clip(spectra._DARK)
    return members, (
        "The dipole moves at the start without the kick. So the state is not stationary, and the "
        "spectrum holds its own motion too. Subtract the dipole of a run without the kick."
    )


def _ions_move_alone(data: xarray.Dataset, signal: str) -> tuple[np.ndarray, str]:
    """The members whose ions carry more current than the kick can give them.

    A kick k gives the energy f k^2 / 2, for the sum rule f. By Cauchy and Schwarz, ions with all of
    that and the share f_i of f have a current of at most k sqrt(f f_i).
    """
    members = np.zeros(data["status"].size, bool)
    if {"ionic_sum_rule", "kick_sum_rule"} <= set(data):
        charges = flat(data, "ion_charges")[:, None, :, None]
        current = _along_kick(data, np.nansum(charges * flat(data, "velocities"), 2))
        total, ionic = abs(flat(data, "kick_sum_rule")), flat(data, "ionic_sum_rule")
        members = abs(current).max(1) > _OWN_MOTION * np.sqrt(total * abs(ionic)) + _STILL * total
    return members, (
        "The nuclei move more than the kick can make them. So they were not at rest in a stable "
        "minimum of the energy, and the spectrum holds their own motion too. Start them in one, or "
        f"subtract the total_{signal} of a run without the kick."
    )


def _along_kick(data: xarray.Dataset, series: np.ndarray) -> np.ndarray:
    """`series` `(members, time, axes)` per unit of the kick, or NaN for a member with none."""
    kicks, _, usable = transforms.kicks_of(data)
    squares = np.where(usable, (kicks**2).sum(1), np.nan)
    return (series * kicks[:, None]).sum(2) / squares[:, None]
