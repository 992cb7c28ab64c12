"""A sweep of many small members: its peak memory, and the cost of its logs and checkpoints.

The sweep runs as a user runs it, in a process of its own with every default. That process adds
up the time that it spends on TensorBoard and on checkpoints, so the share comes from one run and
is not the difference of two noisy ones.
"""

import functools
import pkgutil
import shutil
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray

import torchpt as tp
from experiments.benchmarks.measure import alone, peak_bytes

RUN_FILE = """
[sweep.product]
amplitude = {{ from = 0.1, to = 1, count = 100 }}
omega = {{ from = 0.5, to = 5, count = {count} }}

[system]
type = "driven_lattice"
cells = 1
points_per_cell = 32
amplitude = "amplitude"
omega = "omega"

[state]
electrons = 2
beta = 8
rank = 4

[time]
stop = 4
every = 0.2

[run]
memory = "{budget} GB"
"""

# The only private names here: they are timed and otherwise left as they are.
_TIMED = {
    "logging": [
        f"torchpt.output.batch_log:BatchLog.{name}"
        for name in ("__init__", "add", "progress", "summarise", "overview")
    ],
    "checkpoints": [
        "torchpt.output.storage:save",
        *(
            f"torchpt.sweeps.chunk:_ChunkKeeper.{hook}"
            for hook in ("on_start", "_on_saves", "on_step", "on_end")
        ),
    ],
    "result": ["torchpt.output.netcdf:write"],
}


def _measure(file: Path, folder: Path, device: str, cpu_time: bool) -> dict[str, float]:
    clock = time.process_time if cpu_time else time.perf_counter
    spent: Counter[str] = Counter()
    inside: list[str] = []

    def timed(kind: str, function: Any) -> Any:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            inside.append(kind)
            start = clock()
            try:
                return function(*arguments, **options)
            finally:
                inside.pop()
                spent[kind] += 0 if inside else clock() - start  # type: ignore[assignment]

        return wrapper

    for kind, names in _TIMED.items():
        for name in names:
            split = max(name.rfind("."), name.rfind(":"))
            owner = pkgutil.resolve_name(name[:split])
            setattr(owner, name[split + 1 :], timed(kind, getattr(owner, name[split + 1 :])))
    start = clock()
    report = tp.run(file, folder, overwrite=True, device=device)
    total = clock() - start
    return {
        "members": report.members,
        "failed": len(report.failures),
        "chunks": len(list((folder / "checkpoints").iterdir())),
        "seconds": total,
        "peak_memory_gb": peak_bytes("cpu") / 1e9,
        "logging_share": spent["logging"] / total,
        "checkpoint_share": spent["checkpoints"] / total,
        "overhead_share": (spent["logging"] + spent["checkpoints"]) / total,
        "result_share": spent["result"] / total,
    }


def _misfit(result: Path) -> float:
    """The largest error of the dipole of the last member, against a tight run of it alone."""
    with xarray.open_dataset(result) as data:
        last = data.isel(amplitude=-1, omega=-1)
        hamiltonian = tp.models.driven_lattice(1, 32, last.omega.item(), last.amplitude.item())
        state = tp.thermal_state(hamiltonian, 2, 8, 4)
        tight = tp.propagate(
            hamiltonian, state, data.time.values, method=tp.Auto(1e-10), observables=["dipole"]
        )
        return float(np.abs(last.dipole.values - tight.observables["dipole"].numpy()).max())


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, float]:
    """100,000 members under 2 GB by the wall clock, or quickly 200 under 0.8 GB in CPU time."""
    out.mkdir(parents=True, exist_ok=True)
    file, folder, budget = out / "sweep.toml", out / "sweep", 0.8 if quick else 2
    file.write_text(RUN_FILE.format(count=2 if quick else 1000, budget=budget))
    figures = alone(_measure, file, folder, device, quick)
    figures |= {"budget_gb": budget, "dipole_error": _misfit(folder / "result.nc")}
    shutil.rmtree(folder / "checkpoints")  # about a gigabyte
    return figures
