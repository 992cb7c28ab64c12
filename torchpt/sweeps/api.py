"""`run`, `resume` and `check`, which carry out a run file. They import what they need late."""

import contextlib
import math
import os
import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpt.core import inputs

if TYPE_CHECKING:
    from torchpt.runfile.reader import RunFile
    from torchpt.sweeps.report import Report

__all__ = ["resume", "run"]


def run(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    device: str | None = None,
    memory: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> "Report":
    """Run a TOML file into the folder `out`. Members that fail are reported, and raise nothing.

    Args:
        overwrite: Replace the run that `out` holds. Only torchpt's own files are removed.
        device: "cpu", "cuda" or "auto", in place of the file's.
        memory: The budget of each process, such as "2 GB", in place of the file's.
        workers: Start a Dask cluster of this many processes on loopback.
        scheduler: The address of an existing Dask scheduler.
        progress: Show a progress bar.

    Returns:
        A report with the `path` of the result, the number of `members` and their `failures`.

    Raises:
        ValueError: For bad input or a folder in use, before anything is written or removed.
        OSError: If a file cannot be written or a worker cannot run. The run can be resumed.
    """
    from torchpt.runfile import units
    from torchpt.runfile.reader import RunFile, Source
    from torchpt.sweeps import memory_plan
    from torchpt.sweeps.folder import Folder
    from torchpt.sweeps.runner import Runner

    folder, checked = Folder(Path(out)), RunFile(Source.read(Path(file)))
    folder.check_free(overwrite)
    device = _device(device or checked.document.run.device, workers, scheduler)
    budget = None if memory is None else units.parse_bytes(memory)
    with _client(workers, scheduler, device) as client:
        shares = 1 if client is None else 2 * max(len(client.nthreads()), 1)
        layout = memory_plan.make_plan(checked, device, budget, shares)
        with folder.writing():
            folder.check_free(overwrite)
            free = shutil.disk_usage(folder.path).free + folder.used()
            if layout.disk > free:
                raise ValueError(
                    f"The run needs about {memory_plan.amount(layout.disk)} in {out}, which has "
                    f"{memory_plan.amount(free)} free. Make room, or save less."
                )
            manifest = folder.begin(checked.source, Path(file), layout.sizes, device)
            return Runner(folder, manifest, checked).run(device, client, progress)


def resume(
    out: str | os.PathLike[str],
    *,
    until: float | str | None = None,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> "Report":
    """Continue the run in the folder `out`, from the copy of its run file that is stored there.

    Args:
        until: A later end, as a number or a quantity such as "20 fs", to extend the run to.

    The other arguments and the outcome are those of `run`.
    """
    from torchpt.runfile.reader import RunFile, Source
    from torchpt.sweeps import memory_plan
    from torchpt.sweeps.folder import Folder
    from torchpt.sweeps.runner import Runner

    folder = Folder(Path(out))
    folder.check_started()
    with folder.writing():
        manifest, source = folder.read()
        device = _device(device or manifest.device, workers, scheduler)
        file, origin = RunFile(source, manifest.extensions), Path(manifest.origin)
        try:
            changed = origin.is_file() and Source.read(origin).digest() != manifest.digest
        except (ValueError, OSError):
            changed = True
        if changed:
            warnings.warn(
                f"{origin}, or a file that it names, has changed since this run began, and the run "
                "continues as it was. Use --until to extend it, or `torchpt run` to start anew.",
                stacklevel=2,
            )
        if until is not None and (end := _end(until, file)) is not None:
            manifest.extensions.append(end)
            file = RunFile(source, manifest.extensions)
            memory_plan.check_limits(file, file.sweep.groups())
        with _client(workers, scheduler, device) as client:
            folder.write(manifest)
            return Runner(folder, manifest, file).run(device, client, progress)


def check(file: Path, device: str | None, memory: str | None) -> str:
    """The members, method and estimated memory of a run file."""
    from torchpt.runfile import units
    from torchpt.runfile.reader import RunFile, Source
    from torchpt.sweeps import memory_plan

    checked = RunFile(Source.read(file))
    device = device or checked.document.run.device
    device = device if device == "cuda" else _device(device, None, None)
    return str(
        memory_plan.make_plan(checked, device, units.parse_bytes(memory) if memory else None)
    )


def _end(until: float | str, file: "RunFile") -> float | None:
    """The new end in atomic units, or `None` if the run has it already."""
    from torchpt.runfile.values import Value

    value = Value.parse(until if isinstance(until, str) else float(until), "time", fixed=True)
    if value.parameters:
        raise ValueError(f'until is {until!r}. Give a number, or a quantity such as "20 fs".')
    end, last = file.scope(np.arange(1)).argument(value), file.times[-1].item()
    if math.isclose(end, last, rel_tol=1e-12):
        return None
    if not last < end < math.inf:
        raise ValueError(
            f"until is {end:g}, and the run ends at {last:g} (atomic units). Give a later time."
        )
    return end


def _device(device: str, workers: int | None, scheduler: str | None) -> str:
    if workers is not None and scheduler is not None:
        raise ValueError("Give either workers, for a local cluster, or a scheduler's address.")
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= 1024):
        raise ValueError(f"workers is {workers!r}. Give a whole number from 1 to 1024.")
    if scheduler is not None and device in ("auto", "cuda"):  # a cluster has its own GPUs
        return device
    return "cpu" if inputs.resolve_device(device).type == "cpu" else str(device)


def _client(
    workers: int | None, scheduler: str | None, device: str
) -> contextlib.AbstractContextManager[Any]:
    if workers is None and scheduler is None:
        return contextlib.nullcontext()
    from torchpt.sweeps.cluster import connect

    return connect(workers, scheduler, device)
