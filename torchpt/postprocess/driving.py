"""The pulses of a run file, sampled finely enough to be drawn above the response."""

import numpy as np
import torch
import xarray

from torchpt.postprocess.display import Display
from torchpt.runfile import terms
from torchpt.runfile.reader import RunFile
from torchpt.runfile.toml_table import build

_SAMPLES = 3000  # times, which is four to a pixel, since the saves need not resolve a pulse


def pulse_panels(
    file: RunFile, members: xarray.DataArray, display: Display
) -> dict[str, xarray.DataArray]:
    """The electric field of `members`, by axis if it has several terms, or the first envelope.

    `members` holds their numbers, along at most one axis. A panel is left out if the pulse of
    any of them is invalid.
    """
    scope, specs = file.scope(np.atleast_1d(members.values)), file.document.terms
    times = np.linspace(file.times[0].item(), file.times[-1].item(), _SAMPLES)
    t = torch.from_numpy(times)[:, None]
    sums: dict[str, torch.Tensor] = {}
    try:
        fields = [spec for spec in specs if isinstance(spec, terms.ElectricField)]
        for spec in fields:
            field = spec.strength(scope, t)
            if len(fields) == 1:
                sums["field"] = field
                break
            given = build(spec.polarization, scope) or (t.new_ones(()),)
            direction = torch.stack(torch.broadcast_tensors(*given))
            for axis, share in zip("xyz", direction / direction.norm(dim=0), strict=False):
                sums[f"field {axis}"] = sums.get(f"field {axis}", 0) + share * field
        for spec in [spec for spec in specs if getattr(spec, "envelope", None)][: not sums]:
            sums["envelope"] = build(spec.envelope, scope)(t)
    except ValueError:
        return {}
    time = xarray.DataArray(times, dims="time", attrs={"units": "hbar/hartree"})
    panels, dims = {}, [str(dim) for dim in members.dims]
    for name, values in sums.items():
        if values.nan_to_num(0.0).any():
            table = values.expand(-1, members.size).reshape(-1, *members.shape).numpy()
            attrs = {"units": "1" if name == "envelope" else "hartree/bohr"}
            array = xarray.DataArray(
                table, {"time": time, **members.coords}, ("time", *dims), attrs=attrs
            )
            array = display(array, dims)
            panels[name + f"\n({array.units})" * (name != "envelope")] = array
    return panels
