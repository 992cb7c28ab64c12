"""What the file of a chunk holds, and how that becomes the variables of `result.nc`."""

from typing import NotRequired, TypedDict

import torch
from torch import Tensor

from torchpt.analysis.invariants import unit_of
from torchpt.analysis.observables import OBSERVABLES
from torchpt.core.batch import map_tensors
from torchpt.core.state import Factors
from torchpt.output.curves import Series
from torchpt.output.netcdf import Variable
from torchpt.output.storage import Record
from torchpt.propagation.recording.labelled import AxisNames
from torchpt.propagation.run import Run
from torchpt.runfile.names import FACTS

NOT_STARTED = 5
"""The status, beyond those of `Result`, of a member whose Hamiltonian or state was refused."""


class Outputs(TypedDict):
    """The results of a chunk so far. Tensors lead with its members, but for those in `grid`."""

    series: dict[str, dict[str, Tensor]]  # (members, time, ...), by group and name
    final: dict[str, Tensor]  # phi and sigma, if the run file asks for them
    stats: dict[str, Tensor]
    status: Tensor
    causes: dict[int, str]  # of the failures, by position in the chunk
    method: str
    conserved: list[str]
    blocks: dict[str, int]  # the lengths of the axes "spin" and "kpoint"
    periodic: bool
    grid: dict[str, Tensor]  # the points along "x", "y" and "z"


class Chunk(TypedDict):
    """Members that run as one batch, as they are stored. The keys are the format `CHUNK`."""

    members: Tensor  # the numbers in the sweep of those that started
    refused: dict[int, str]  # why each of the others could not
    notes: list[str]  # accuracy warnings
    facts: dict[str, Tensor]  # such as the chemical potential
    checkpoint: Record | None
    outputs: Outputs | None
    until: float | None  # the last save time, once it is reached
    chunk: NotRequired[list[str | int]]  # the identity of the run, and the chunk's number in it


def collect(run: Run, stats: dict[str, Tensor], final: bool) -> Outputs:
    """Views of what `run` has given so far. `stats` holds its statistics at each save time."""
    space = run.setup.stepper.system.space
    names = AxisNames.of(space, {})
    series, latest = run.records.series | {"stats": stats}, run.records.latest if final else {}
    if series["states"]:
        series["states"] = space.unfold(Factors(**series["states"])).named()
    failed = run.stats.status.nonzero()[:, 0].tolist()
    return {
        "series": map_tensors(lambda x: x[:, : run.saved], series),
        "final": space.unfold(Factors(**latest)).named() if latest else {},
        "stats": run.stats.stats,
        "status": run.stats.status,
        "causes": {member: run.stats.cause(member) for member in failed},
        "method": repr(run.method),
        "conserved": list(run.conserved),
        "blocks": names.blocks,
        "periodic": any(getattr(space.basis, "periodic", ())),
        "grid": names.grid,
    }


def failures(record: Chunk) -> dict[int, str]:
    """The cause of each failure in a stored chunk, by the member's number in the sweep."""
    causes = record["outputs"]["causes"] if record["outputs"] else {}
    return record["refused"] | {int(record["members"][m]): cause for m, cause in causes.items()}


def variables(record: Chunk) -> dict[str, Variable]:
    """The variables of the members that started, in a finished chunk."""
    outputs, found = record["outputs"], {}
    assert outputs is not None
    series, blocks = outputs["series"], outputs["blocks"]
    grid, status = outputs["grid"], outputs["status"]
    spread = {"blocks": list(blocks), "grid": list(grid) or ["point"]}

    def add(name: str, value: Tensor, unit: str, *names: str) -> None:
        dims = [dim for axis in names for dim in spread.get(axis, [axis])]
        if value.is_complex():
            value, dims = torch.view_as_real(value.resolve_conj()), [*dims, "part"]
        found[name] = Variable(tuple(dims[: value.ndim - 1]), value.numpy(), unit)

    for name, value in series["observables"].items():
        known = OBSERVABLES.get(name)
        add(name, value, known.unit if known else "au", "time", *(known.axes if known else ()))
    for name, value in series["invariants"].items():
        add(name, value, unit_of(name), "time")
    for value in series["estimate"].values():
        add("error_estimate", value, "1", "time")
    for name, value in record["facts"].items():
        add(name, value, FACTS[name][0], *FACTS[name][1])
    for name, value in (outputs["stats"] | {"status": status}).items():
        add(name, value, "1")
    for name, value in (series["states"] or outputs["final"]).items():
        if name == "nuclei":  # a run file records them as observables
            continue
        when = ["time"] * bool(series["states"])
        value = value.mT if name == "phi" else value
        if not when and status.any():
            value = torch.where(status[:, None, None, None] == 0, value, complex("nan+nanj"))
        value = value.reshape(*value.shape[:-3], *blocks.values(), *value.shape[-2:])
        matrix = ("point", "orbital") if name == "phi" else ("orbital", "partner")
        add(name, value, "1", *when, "blocks", *matrix)
    for axis in set(grid) & set(axes(record)):
        add(f"grid_{axis}", grid[axis].expand(len(status), -1), "bohr", axis)
    return found


def axes(record: Chunk) -> dict[str, Variable]:
    """The coordinates along the further axes of a chunk's observables."""
    outputs, found = record["outputs"], {}
    assert outputs is not None
    known = (OBSERVABLES[name] for name in outputs["series"]["observables"] if name in OBSERVABLES)
    used = {axis for observable in known for axis in observable.axes}
    for name, points in outputs["grid"].items() if "grid" in used else ():
        found[name] = Variable((name,), points.numpy(force=True).copy(), "bohr")
    return found


def series_of(record: Chunk) -> Series | None:
    """What is logged of a chunk, if any of its members has started."""
    if (found := record["outputs"]) is None:
        return None
    return Series(record["members"].numpy(), found["series"], found["conserved"], found["method"])
