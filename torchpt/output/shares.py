"""A checkpoint of a run over several processes, which is stored as that of one process is.

The first process collects the blocks of all and writes them. To resume, each maps the file into
memory and takes its own. So the number of processes may change.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import memory
from torchpt.core.batch import map_tensors
from torchpt.core.inputs import CPU
from torchpt.core.processes import Processes
from torchpt.core.ranks import has_shared_identity
from torchpt.output import storage
from torchpt.output.storage import Record

T = TypeVar("T")


def collected(record: Record, space: Space) -> Record:
    """The checkpoint `record` with the blocks of all processes, on the first. Others get none."""
    if (share := space.share) is None:
        return record
    wanted = [np.arange(share.count * (rank == 0)) for rank in range(space.across.size)]
    blocks, what = space.spins * len(wanted[space.across.rank]), "A checkpoint of all processes"

    def collect(values: Tensor, axis: int) -> Tensor:
        if values.shape[axis] != space.stored:  # all blocks share it
            return values
        if space.across.all(has_shared_identity(values)):
            return _repeated(values, axis, blocks)
        need = values.numel() // space.stored * blocks * values.element_size()
        memory.require(need, CPU, what, "Give the first process more main memory.")
        found = share.fetch(values.flatten(0, axis - 1), wanted, CPU)
        return found.unflatten(0, values.shape[:axis])

    return _along_blocks(record, collect)


def divided(record: Record, space: Space) -> Record:
    """The inverse of `collected`: with the blocks of this process."""
    if (share := space.share) is None:
        return record

    def keep(values: Tensor, axis: int) -> Tensor:
        if values.shape[axis] != space.joined.stored:
            return values
        if has_shared_identity(values):
            return _repeated(values, axis, space.stored)
        return share.keep(values, axis)

    return _along_blocks(record, keep)


def opened(path: Path, processes: Processes, load: Callable[[], T | None]) -> T | None:
    """What the first process finds by `load` at `path`, which it checks and may mend, on all."""
    record = load() if processes.first else None
    stamp = processes.told(path.stat().st_size if record is not None and processes else None)
    if stamp is None or processes.first:
        return record
    if not path.is_file() or path.stat().st_size != stamp:
        raise ValueError(
            f"Process {processes.rank} does not see the checkpoint {path} that the first one does. "
            "Give all the same path, on a file system that they share."
        )
    # The file will be replaced, so only the states, which are soon divided, stay mapped.
    mapped = storage.load(path, lazily=True, checked=True)
    return cast(T, map_tensors(lambda x: x if x.ndim > 3 else x.clone(), mapped))


def _repeated(values: Tensor, axis: int, blocks: int) -> Tensor:
    shape = *values.shape[:axis], blocks, *values.shape[axis + 1 :]
    return values[(0,) * (axis + 1)].clone().expand(shape)


def _along_blocks(record: Record, function: Callable[[Tensor, int], Tensor]) -> Record:
    """With `function` applied to each tensor that may have an axis of blocks, and to that axis."""

    def of_states(parts: Any) -> Any:
        return map_tensors(lambda x: function(x, x.ndim - 3) if x.ndim > 3 else x, parts)

    snapshot = dict(record["snapshot"])
    if "handover" in snapshot:
        snapshot["handover"] = of_states(snapshot["handover"])
    else:  # A reference run with no orbitals holds only a sum of errors.
        points = snapshot["points"].items()
        snapshot["points"] = {k: of_states(x) if x["phi"].numel() else x for k, x in points}
    records = dict(snapshot["records"])
    for name in ("series", "ahead"):
        records[name] = records[name] | {"states": of_states(records[name]["states"])}
    snapshot["records"] = records | {x: of_states(records[x]) for x in ("latest", "pending")}
    stepper = map_tensors(lambda x: function(x, 1), record["stepper"])
    return record | {
        "initial": of_states(record["initial"]),
        "stepper": stepper,
        "snapshot": snapshot,
    }
