"""`run`, `resume` and `check`, which carry out a run file. They import what they need late."""

import contextlib
import math
import os
import re
import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchpt.core import inputs, notes
from torchpt.core.launch import restarts
from torchpt.core.memory import amount
from torchpt.core.processes import Group, Processes

if TYPE_CHECKING:
    from torchpt.runfile.reader import RunFile, Source
    from torchpt.sweeps.folder import Folder, Manifest
    from torchpt.sweeps.report import Report
    from torchpt.sweeps.workers import Workers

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
    group: "Group | None" = None,
) -> "Report":
    """Run a TOML file into the folder `out`. Members that fail are reported, and raise nothing.

    Args:
        overwrite: Replace the run that `out` holds. Only torchpt's own files are removed.
        device: "cpu", "cuda" or "auto", in place of the file's.
        memory: The budget of each process, such as "2 GB", in place of the file's.
        workers: Start a Dask cluster of this many processes on loopback.
        scheduler: The address of an existing Dask scheduler.
        progress: Show a progress bar.
        group: A process group of `torch.distributed`, over which the k-points are spread. Each
            of its processes must make this call. If `out` holds a run of this very file, a group
            continues it.

    Returns:
        A report with the `path` of the result, the number of `members` and their `failures`.

    Raises:
        ValueError: For bad input or a folder in use, before anything is written or removed.
        OSError: If a file cannot be written or a worker cannot run. The run can be resumed.
    """
    from torchpt.runfile import lint, units
    from torchpt.runfile.reader import RunFile
    from torchpt.sweeps import division
    from torchpt.sweeps.folder import Folder
    from torchpt.sweeps.runner import Given, finish

    with (processes := Processes.of(group)).together(), contextlib.ExitStack() as stack:
        _refuse_cluster(processes, workers, scheduler)
        with notes.collecting() as given:
            folder = Folder(Path(out))
            checked = RunFile(_source(Path(file), processes), None, processes)
            lint.warn(checked)
        again = processes.first and bool(processes) and _continues(folder, checked, overwrite)
        if processes.told(again):
            return resume(out, device=device, progress=progress, group=group)
        notes.repeat(given)
        if processes.first:
            folder.check_free(overwrite)
        device = _device(device or _default_device(checked), workers, scheduler)
        budget = None if memory is None else units.parse_bytes(memory)
        if (cluster := stack.enter_context(_cluster(workers, scheduler, device))) is None:
            rooms, shares = [division.free_on(device, processes)], 1
        else:
            rooms = [x.free for x in cluster.usable().values() for _ in range(x.threads)]
            shares = 2 * max(len(rooms), 1)
        with notes.collecting() as tried:
            parts = division.divide(checked, device, budget, rooms, shares)
        notes.repeat(tried)
        manifest = None
        if processes.first:
            stack.enter_context(folder.writing())
            folder.check_free(overwrite)
            free = shutil.disk_usage(folder.path).free + folder.used()
            if parts.disk > free:
                raise ValueError(
                    f"The run needs about {amount(parts.disk)} in {out}, which has "
                    f"{amount(free)} free. Make room, or save less."
                )
            manifest = folder.begin(checked.source, Path(file), parts.sizes, device)
        known = Given(given, tried)
        return finish(folder, processes.told(manifest), checked, known, device, cluster, progress)


def resume(
    out: str | os.PathLike[str],
    *,
    until: float | str | None = None,
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    group: "Group | None" = None,
) -> "Report":
    """Continue the run in the folder `out`, from the copy of its run file that is stored there.

    Args:
        until: A later end, as a number or a quantity such as "20 fs", to extend the run to.

    The other arguments and the outcome are those of `run`.
    """
    from torchpt.runfile import lint
    from torchpt.runfile.reader import RunFile
    from torchpt.sweeps import division
    from torchpt.sweeps.folder import Folder
    from torchpt.sweeps.runner import Given, finish

    with (processes := Processes.of(group)).together(), contextlib.ExitStack() as stack:
        _refuse_cluster(processes, workers, scheduler)
        folder, stored = Folder(Path(out)), None
        if processes.first:
            folder.check_started()
            stack.enter_context(folder.writing())
            stored = folder.read()
            _warn_if_changed(stored[0])
        manifest, source = processes.told(stored)
        device = _device(device or manifest.device, workers, scheduler)
        with notes.collecting() as given:
            file = RunFile(source, manifest.extensions, processes)
        if until is not None and (end := _end(until, file)) is not None:
            manifest.extensions.append(end)
            file = RunFile(source, manifest.extensions, processes)
            division.check_limits(file, file.sweep.groups())
        with notes.collecting() as more:  # which were shown when the run began
            lint.warn(file)
        cluster = stack.enter_context(_cluster(workers, scheduler, device))
        if processes.first:
            folder.write(manifest)
        return finish(folder, manifest, file, Given(given + more, []), device, cluster, progress)


def check(file: Path, device: str | None, memory: str | None, group: "Group | None" = None) -> str:
    """The members, method and estimated memory of a run file."""
    from torchpt.runfile import lint, units
    from torchpt.runfile.reader import RunFile
    from torchpt.sweeps import division

    with (processes := Processes.of(group)).together():
        checked = RunFile(_source(file, processes), None, processes)
        lint.warn(checked)
        device = device or _default_device(checked)
        absent = device == "cuda" and not torch.cuda.is_available()  # as on a login node
        device = device if absent else _device(device, None, None)
        budget = units.parse_bytes(memory) if memory else checked.document.run.memory
        rooms = [] if absent or budget else [division.free_on(device, processes)]
        return str(division.divide(checked, device, budget, rooms))


def _source(file: Path, processes: Processes) -> "Source":
    """That which the first process reads."""
    from torchpt.runfile.reader import Source

    return processes.told(Source.read(file) if processes.first else None)


def _continues(folder: "Folder", file: "RunFile", overwrite: bool) -> bool:
    """Whether a group finds its own run in `folder`, as when its launcher has started it again."""
    if not folder.manifest.is_file() or (overwrite and not restarts()):
        return False
    with contextlib.suppress(ValueError):  # which a new run then refuses or replaces
        return folder.read()[0].digest == file.source.digest()
    return False


def _warn_if_changed(manifest: "Manifest") -> None:
    from torchpt.runfile.reader import Source

    origin = Path(manifest.origin)
    try:
        changed = origin.is_file() and Source.read(origin).digest() != manifest.digest
    except (ValueError, OSError):
        changed = True
    if changed:
        warnings.warn(
            f"{origin}, or a file that it names, has changed since this run began, and the run "
            "continues as it was. Use --until to extend it, or `torchpt run` to start anew.",
            stacklevel=3,
        )


def _refuse_cluster(processes: Processes, workers: int | None, scheduler: str | None) -> None:
    if processes and (workers is not None or scheduler is not None):
        raise ValueError(
            "Dask cannot be used with a group of processes. Spread the k-points with "
            "--distributed, or the members with --workers or --scheduler."
        )


def _default_device(file: "RunFile") -> str:
    """The file's. If it names none, a group takes any GPUs."""
    spec = file.document.run
    return "auto" if file.processes and "device" not in spec.model_fields_set else spec.device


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
    if scheduler is not None and re.fullmatch(r"auto|cuda(:\d+)?", str(device)):
        return str(device)  # a cluster has its own GPUs
    return "cpu" if inputs.resolve_device(device).type == "cpu" else str(device)


def _cluster(
    workers: int | None, scheduler: str | None, device: str
) -> contextlib.AbstractContextManager["Workers | None"]:
    if workers is None and scheduler is None:
        return contextlib.nullcontext()
    from torchpt.sweeps.cluster import connect

    return connect(workers, scheduler, device)
