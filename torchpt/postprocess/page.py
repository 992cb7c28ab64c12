"""One HTML file with a run's summary, warnings and figures, which needs no other file."""

import base64
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

import numpy as np
import xarray

from torchpt.analysis.invariants import CONSTANTS, STRUCTURE
from torchpt.output import netcdf, storage
from torchpt.postprocess import orders, selection
from torchpt.postprocess.display import Display
from torchpt.propagation.recording.labelled import TRUNCATION
from torchpt.runfile import lint
from torchpt.runfile.reader import RunFile
from torchpt.sweeps.folder import MARK, Folder, check_replaceable, is_ours
from torchpt.sweeps.report import describe_truncation, not_conserved

_MOST_LISTED = 50
# The policy forbids scripts and every request, should any text ever get past `escape`.
_HEAD = f"""<!DOCTYPE html>
<!-- {MARK} -->
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h2 {{ border-bottom: 1px solid #ccc; margin-top: 2rem }}
th {{ text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap }}
ul {{ background: #fff4e0; border-left: 4px solid #d98200; padding: .6rem 1rem .6rem 2rem }}
pre {{ background: #f4f4f4; padding: 1rem; white-space: pre-wrap; font-size: 14px }}
.figures {{ display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start }}
figure {{ margin: 0; flex: 1 1 26rem; max-width: 48rem }}
figcaption {{ font-weight: 600 }}
img {{ width: 100% }}
</style>
"""


def write_page(
    folder: Folder,
    data: xarray.Dataset,
    file: RunFile | None,
    display: Display,
    pictures: list[Path],
    checks: list[Path],
) -> Path:
    """Write `plots/report.html` for the whole result `data`, with any spectrum of it."""
    notes = (lint.slips(file) if file else []) + data.attrs.get("warnings", "").splitlines()
    if (
        folder.spectrum.exists()
        and folder.spectrum.stat().st_mtime >= folder.result.stat().st_mtime
    ):
        with netcdf.read(folder.spectrum) as spectrum:
            notes += spectrum.attrs.get("warnings", "").splitlines()
            kind = spectrum.attrs.get("kind")
        own = [folder.plots / x for x in (f"{kind}.png", *[orders.NAME] * (kind == "harmonics"))]
        pictures = [x for x in own if x.exists() and is_ours(x)] + pictures
    name = escape(file.source.name if file else folder.path.absolute().name)
    rows = (f"<tr><th>{escape(k)}<td>{escape(x)}" for k, x in _summary(data, display))
    failed = np.flatnonzero(data["status"].values.reshape(-1))
    causes = data["failure"].values.reshape(-1)
    describe = file.sweep.describe if file else "member {}".format
    failures = [f"{describe(int(m))}: {causes[m]}" for m in failed[:_MOST_LISTED]]
    failures += [f"and {len(failed) - _MOST_LISTED:,} more"] * (len(failed) > _MOST_LISTED)
    parts = [
        f"{_HEAD}<title>{name}</title>\n<h1>{name}</h1>\n<table>",
        *rows,
        "</table>",
        _listing("Failed members", failures),
        _listing("Warnings", list(dict.fromkeys(notes))),
        _gallery("Results", pictures),
        _gallery("Invariants and errors", checks),
        f"<h2>Run file</h2>\n<pre>\n{escape(data.attrs['run_file'])}</pre>\n</html>\n",
    ]
    path = folder.plots / "report.html"
    check_replaceable(path)
    with storage.replacing(path) as partial:
        partial.write_text("\n".join(filter(None, parts)), encoding="utf-8", errors="replace")
    return path


def _summary(data: xarray.Dataset, display: Display) -> Iterator[tuple[str, str]]:
    status, times = data["status"], display(data["time"], [])
    healthy = status == 0
    end = selection.setting("t", times.values[-1], times)
    yield "members", f"{healthy.sum().item():,} of {status.size:,} reached {end}"
    for name, swept in status.coords.items():
        values = [f"{x:g}" for x in (swept.values if len(swept) < 9 else swept.values[[0, 1, -1]])]
        values[2:2] = ["..."] * (len(swept) >= 9)
        yield str(name), f"{', '.join(values)} {swept.units}".removesuffix(" au")
    if healthy.any():
        yield "method", f"{data.attrs['method']}, up to {data['steps'].max().item():,} steps"
        changing = not_conserved(data)
        present = (x for x in (*STRUCTURE, *CONSTANTS) if x in data and x not in changing)
        changes = {x: data[x] - data[x].isel(time=0) * (x in CONSTANTS) for x in present}
        drifts = {name: abs(change).where(healthy).max() for name, change in changes.items()}
        yield "largest change", ", ".join(f"{k} {x.item():.0e}" for k, x in drifts.items())
        if set(TRUNCATION) <= set(changing):
            largest = (data[name].where(healthy).max().item() for name in TRUNCATION)
            yield "rank", describe_truncation(*largest)
        if "error_estimate" in data:
            error = data["error_estimate"].where(healthy).max().item()
            yield "error", f"{error:.1e} at most, as estimated"
    yield "made by", f"torchpt {data.attrs['torchpt_version']}"


def _listing(heading: str, texts: list[str]) -> str:
    items = "\n".join(f"<li>{escape(text)}" for text in texts)
    return f"<h2>{heading}</h2>\n<ul>\n{items}\n</ul>" if texts else ""


def _gallery(heading: str, pictures: Iterable[Path]) -> str:
    items = "\n".join(
        f'<figure><figcaption>{escape(path.stem)}</figcaption><img alt="{escape(path.stem)}" '
        f'src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"></figure>'
        for path in pictures
    )
    return f'<h2>{heading}</h2>\n<div class="figures">\n{items}\n</div>' if items else ""
