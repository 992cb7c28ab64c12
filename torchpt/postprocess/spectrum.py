"""`torchpt spectrum`: the spectra of a finished run, as `spectrum.nc` and a picture."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from torchpt.analysis.diagnostics import POWERS
from torchpt.core import notes
from torchpt.core.errors import AccuracyWarning
from torchpt.output import netcdf
from torchpt.output.formats import SPECTRUM
from torchpt.output.netcdf import Variable
from torchpt.postprocess import doubts, figures, ions, orders, selection, transforms
from torchpt.postprocess.display import Display
from torchpt.sweeps.folder import Folder
from torchpt.sweeps.report import open_result

_SLAB = 2_000_000  # samples that are transformed at once
_DRUDE_REACH = 14  # omega times the length of the run, up to which a window spreads a pole at 0
_NO_RESPONSE = 1e-6  # of the largest conductivity, below which that along an axis is not drawn
# Each kind's variable in the file, with its axes and its unit.
_VARIABLES = {
    "absorption": ("absorption", ("frequency",), "1/hartree"),
    "dielectric": ("dielectric_function", ("frequency", "part"), "1"),
    "conductivity": ("conductivity", ("frequency", "axis", "part"), "e^2 / (hbar bohr)"),
    "harmonics": ("harmonics", ("frequency",), "(bohr hartree / hbar)^2"),
}
# The units for a tight-binding chain, sheet and solid, whose current is taken per measure of cell.
_OF_MODELS = {
    "conductivity": ("e^2 bohr / hbar", "e^2 / hbar", "e^2 / (hbar bohr)"),
    "harmonics": ("(hartree / hbar)^2", "(hartree / (hbar bohr))^2", "(hartree / (hbar bohr^2))^2"),
}
_MEASURES = ("length", "area", "volume")
_OF_CELLS = ("dielectric", "conductivity")


def spectrum(
    out: Path,
    kind: str | None,
    window: str | None,
    up_to: str | None,
    at: list[str],
    units: str | None = None,
    pade: str | None = None,
    insulator: bool | None = None,
) -> list[Path]:
    """Write the spectrum of every member of the run in `out`, and return the files.

    `pade` is the lines' half width for a Padé spectrum, or "" for the default one.
    """
    folder = selection.run_folder(out)
    highest = math.inf if up_to is None else _energy("--up-to", up_to)
    with open_result(folder.result) as data, folder.writing():
        selection.nearest(data, at)
        display = Display.of(data.attrs["run_file"], units, {"energy": "eV"})
        kind = kind or _usual_kind(data, pade is not None)
        data = data.isel(time=_evenly_spaced(data["time"].values))
        dimensions = _dimensions(data, kind)
        signal, span = _signal(data, kind), np.ptp(data["time"].values)
        omega = transforms.frequencies(data["time"].values)
        nyquist, options = omega[-1], _options(kind, window, pade, insulator, span)
        if "width" in options:  # three points to a half width
            reach = min(highest, nyquist)
            count = min(3 * reach / options["width"], 100 * data.sizes["time"])
            omega = np.linspace(0, reach, math.ceil(count) + 1)
        omega = omega[int(kind == "dielectric") : max(3, int((omega <= highest).sum()))]
        beyond = nyquist * (1 + 1e-6) < highest < math.inf
        said = doubts.beyond_basis(data, omega[-1])  # the first warning of each kind
        if beyond:
            sign = f"--up-to is {up_to}, which the spectrum cannot reach."
            said["aliasing"] = doubts.aliased(sign, nyquist)
        if moving := ions.move(data):
            try:
                data = ions.with_facts(data, folder)
            except (ValueError, ImportError):
                moving, said["ions"] = False, ions.LEFT_OUT
        about = {"format": SPECTRUM.name, "format_version": SPECTRUM.version}
        about["signal"] = "total_" * moving + signal
        about |= {"kind": kind, "window": window or ("hann" if kind == "harmonics" else "gaussian")}
        about |= {"window": "pade", "width": options["width"]} if "width" in options else {}

        def pieces() -> Iterator[netcdf.Piece]:
            name, dims, unit = _VARIABLES[kind]
            unit = _OF_MODELS[kind][dimensions - 1] if dimensions and kind in _OF_MODELS else unit
            samples = data["status"].size * data.sizes["time"] * data.sizes["axis"]
            samples *= data.sizes["atom"] if moving else 1
            for members, slab in _slabs(data, samples):
                part = ions.counted(slab, signal)
                with notes.collecting() as given:
                    values = getattr(transforms, kind)(part, signal, omega, options)
                own = {"transform": str(given[0].message)} if given else {}
                for cause, text in (doubts.of(part, kind, signal, highest) | own).items():
                    said.setdefault(cause, text)
                found = {"status": Variable((), transforms.flat(part, "status"))}
                if kind in _OF_CELLS:
                    gapped = transforms.insulating(part, insulator)
                    found["insulator"] = Variable((), gapped.astype(int))
                yield members, {name: Variable(dims, values, unit)} | found
            about["warnings"] = "\n".join(said.values())  # which is written after this pass

        axes = {str(dim): length for dim, length in data["status"].sizes.items()}
        coordinates = {"frequency": Variable(("frequency",), omega, "hartree")}
        for name, x in data["status"].coords.items():
            coordinates[str(name)] = Variable((str(x.dims[0]),), x.values, x.units)
        netcdf.write(folder.spectrum, axes, coordinates, pieces, about)
        carriers = np.unique(data.get("carrier_frequency", []))
        carriers = carriers[np.isfinite(carriers)]
    for text in str(about["warnings"]).splitlines():
        warnings.warn(text, AccuracyWarning, stacklevel=2)
    carrier = abs(carriers[0]) if len(carriers) == 1 and kind == "harmonics" else 0
    per = f" of the current per {_MEASURES[dimensions - 1]}\n" if dimensions else " "
    return [folder.spectrum, *_draw(folder, kind, at, display, carrier, span, per)]


def _dimensions(data: xarray.Dataset, kind: str) -> int:
    """Those of a tight-binding model, once it is known to have a spectrum of this `kind`."""
    if not (count := transforms.model_dimensions(data)):
        return 0
    healthy = transforms.flat(data, "status") == 0
    if np.isnan(transforms.flat(data, "cell_vectors")[healthy]).any():
        raise ValueError(
            "The members extend along different numbers of lattice vectors, so their spectra have "
            "different units. Run them apart."
        )
    if kind == "dielectric" and count < 3:
        raise ValueError(
            f"A {('chain', 'sheet')[count - 1]} has no volume, and so no dielectric function. Use "
            f"--kind conductivity, which is per {_MEASURES[count - 1]}."
        )
    return count


def _energy(flag: str, text: str) -> float:
    if not (value := selection.quantity(flag, text, "energy")) > 0:
        raise ValueError(f'{flag} is {text!r}. Give a positive energy, such as "30 eV".')
    return value


def _usual_kind(data: xarray.Dataset, pade: bool) -> str:
    if "kick_strength" not in data and not pade:
        return "harmonics"
    if dimensions := transforms.model_dimensions(data):
        return "absorption" if pade else "conductivity" if dimensions < 3 else "dielectric"
    solid = "cell_vectors" in data and not ions.recorded(data, "dipole")
    return "dielectric" if solid else "absorption"


def _options(
    kind: str, window: str | None, pade: str | None, insulator: bool | None, span: float
) -> dict[str, Any]:
    if insulator is not None and kind not in _OF_CELLS:
        raise ValueError(
            f"--insulator is for a dielectric function or a conductivity, not {kind}. Remove it."
        )
    if pade is not None:
        if window or kind != "absorption":
            raise ValueError("--pade is for --kind absorption, and takes the place of --window.")
        return {"width": _energy("--pade", pade) if pade else 0.5 / span}
    return {k: x for k, x in (("window", window), ("insulator", insulator)) if x is not None}


def _evenly_spaced(times: np.ndarray) -> np.ndarray:
    """The indices of the regular saves, which leave out an end that falls between two."""
    steps = (times - times[0]) / (np.ptp(times[:2]) or 1)
    return np.flatnonzero(np.abs(steps - steps.round()) < 1e-5)


def _signal(data: xarray.Dataset, kind: str) -> str:
    """The observable to transform. In a crystal only the current has a meaning."""
    if kind in _OF_CELLS and "cell_vectors" not in data:
        what = "dielectric function" if kind == "dielectric" else kind
        raise ValueError(f"A {what} needs a crystal or a model of bands. Use --kind absorption.")
    if kind != "harmonics" and "kick_strength" not in data:
        raise ValueError(f"The {kind} spectrum needs a run with exactly one kick. Add one.")
    periodic = bool(data.attrs.get("periodic")) and "cell_vectors" not in data
    order = ["dipole", "current"] if kind == "absorption" else list(POWERS)
    if kind in _OF_CELLS or transforms.model_dimensions(data):
        order = ["current"]
    for name in sorted(order, key=lambda name: periodic and name == "dipole"):
        if ions.recorded(data, name):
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
    """Split the sweep into parts of consecutive members, of at most `_SLAB` samples each."""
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


def _draw(
    folder: Folder,
    kind: str,
    at: list[str],
    display: Display,
    carrier: float,
    span: float,
    per: str,
) -> list[Path]:
    """`per` follows "emitted power" in its label."""
    with netcdf.read(folder.spectrum) as whole:
        data, dims, title = selection.select_members(whole, at, 1)
        array = data[_VARIABLES[kind][0]]
        if kind == "dielectric" and not data["insulator"].all():
            first = np.searchsorted(array["frequency"], _DRUDE_REACH / span)
            lowest = min(int(first), array.sizes["frequency"] // 2)
            array = array.isel(frequency=slice(lowest, None))
        if carrier:
            order = array["frequency"].values / carrier
            array = array.assign_coords(frequency=order).rename(frequency="harmonic order")
        else:
            array = display(array, dims).rename(frequency="energy")
        panels: figures.Panels
        if kind == "absorption":
            panels = {f"oscillator strength per {array['energy'].units}": array}
        elif kind == "dielectric":
            panels = {"Re ε": array.isel(part=0), "Im ε": array.isel(part=1)}
        elif kind == "conductivity":
            panels = _conductivity_panels(array)
        else:
            panels = {f"emitted power{per}(atomic units)": array[..., 1:]}
        path = folder.plots / f"{kind}.png"
        drawn = [figures.draw(path, panels, dims, title, kind == "harmonics")]
        mapped = carrier and orders.draw(folder.plots / orders.NAME, panels, dims, title)
        return [*drawn, mapped] if mapped else drawn


def _conductivity_panels(array: xarray.DataArray) -> figures.Panels:
    """Both parts, along each axis that has a response."""
    peaks = abs(array).fillna(0).max([dim for dim in array.dims if dim != "axis"]).values
    return {
        f"{part} \N{GREEK SMALL LETTER SIGMA} along {'xyz'[axis]}\n({array.units})": array.isel(
            axis=axis, part=index
        )
        for axis in np.flatnonzero(peaks >= _NO_RESPONSE * peaks.max())
        for index, part in enumerate(("Re", "Im"))
    }
