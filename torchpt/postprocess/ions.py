"""Adds the moving ions of a result to the electrons' dipole, current or acceleration."""

import numpy as np
import torch
import xarray
from scipy.interpolate import make_interp_spline

from torchpt.core import notes
from torchpt.postprocess import selection
from torchpt.postprocess.transforms import flat
from torchpt.runfile.arrays import Attachment
from torchpt.runfile.names import IONIC_FACTS
from torchpt.runfile.nuclei import NucleiSpec, ionic_facts
from torchpt.runfile.reader import RunFile, Source, read_document
from torchpt.runfile.toml_table import walk
from torchpt.sweeps.folder import Folder

LEFT_OUT = (
    "The nuclei move, but the spectrum is that of the electrons alone, because this result does "
    "not hold the charges of the ions and its run file cannot be built again. Put it back in the "
    "folder of its run, or run it again."
)


def move(data: xarray.Dataset) -> bool:
    return {"cell_vectors", "positions", "velocities", "work"} <= set(data)


def recorded(data: xarray.Dataset, signal: str) -> bool:
    """Whether the result holds `signal`, of the electrons or in total."""
    return signal in data or _has_total(data, signal)


def with_facts(data: xarray.Dataset, folder: Folder) -> xarray.Dataset:
    """`data` with the `IONIC_FACTS`, which for the members of an earlier release are found again.

    Raises:
        ValueError: If that takes files that are not in `folder`.
    """
    status = data["status"]
    lacking = status.values.reshape(-1) == 0
    if "ion_charges" in data:
        lacking &= np.isnan(flat(data, "ion_charges")[:, 0])
    if not lacking.any():
        return data
    file, found = _run_file(data, folder), {}
    for group in file.sweep.groups():
        if not len(members := group[lacking[group]]):
            continue
        for name, values in _facts(file, data, members).items():
            if name not in found:
                shape = status.size, *(data.sizes[dim] for dim in IONIC_FACTS[name][1:])
                found[name] = flat(data, name).copy() if name in data else np.full(shape, np.nan)
            found[name][(members, *map(slice, values.shape[1:]))] = values.numpy()
    if "kick_sum_rule" in data:  # which was the electrons' alone
        found["kick_sum_rule"] = flat(data, "kick_sum_rule").copy()
        found["kick_sum_rule"][lacking] += found["ionic_sum_rule"][lacking]
    axes = {name: (*status.dims, *IONIC_FACTS.get(name, ())[1:]) for name in found}
    return data.assign(
        {k: (axes[k], x.reshape(status.shape + x.shape[1:])) for k, x in found.items()}
    )


def counted(data: xarray.Dataset, signal: str) -> xarray.Dataset:
    """`data` with the totals in the place of `signal` and of the initial current."""
    totals = {}
    if _has_total(data, signal):
        totals[signal] = data[f"total_{signal}"]
    elif "ion_charges" in data:
        # The sum skips the padding up to the sweep's largest number of atoms.
        motion = data["positions" if signal == "dipole" else "velocities"]
        ionic = (motion * data["ion_charges"]).sum("atom")
        if signal == "acceleration":
            times, axis = data["time"].values, ionic.get_axis_num("time")
            ionic = ionic.copy(data=make_interp_spline(times, ionic, 5, axis=axis)(times, 1))
        totals[signal] = data[signal] - ionic
        if signal == "dipole":  # whose constant part depends on the images in which the atoms lie
            totals[signal] = totals[signal] - totals[signal].isel(time=0, drop=True)
    if {"initial_current", "initial_ionic_current"} <= set(data):
        totals["initial_current"] = data["initial_current"] - data["initial_ionic_current"]
    return data.assign(totals)


def _has_total(data: xarray.Dataset, signal: str) -> bool:
    """An operator of the run file may have the same name, but has no axis."""
    return f"total_{signal}" in data and "axis" in data[f"total_{signal}"].dims


def _run_file(data: xarray.Dataset, folder: Folder) -> RunFile:
    if folder.manifest.exists():
        return selection.run_file(folder)
    text = data.attrs["run_file"]
    if any(isinstance(item, Attachment) for _, item in walk(read_document(text))):
        raise ValueError("The input files of the run are missing.")
    return RunFile(Source("The run file", text))


def _facts(file: RunFile, data: xarray.Dataset, members: np.ndarray) -> dict[str, torch.Tensor]:
    scope = file.scope(members)
    kick = torch.from_numpy(flat(data, "kick_strength")[members]) if "kick_time" in data else None
    with notes.collecting():  # which the run has given already
        scope.system = file.document.system.build(scope)
        spec = next(term for term in file.document.terms if isinstance(term, NucleiSpec))
        return ionic_facts(scope.system + spec.build(scope), len(members), kick)
