"""What the file of a chunk holds, and how that becomes the variables of `result.nc`."""

from collections.abc import Collection
from typing import NotRequired, TypedDict

import numpy as np
from torch import Tensor

from torchpt.analysis.observables import OBSERVABLES
from torchpt.core.batch import map_tensors, per_member
from torchpt.core.state import Factors, State
from torchpt.output.curves import Series
from torchpt.output.storage import Record
from torchpt.propagation.recording.labelled import AxisNames, Variable, in_parts
from torchpt.propagation.run import Run
from torchpt.runfile.names import FACTS

NOT_STARTED = 5
"""The status, beyond those of `Result`, of a member whose Hamiltonian or state was refused."""


class ChunkResults(TypedDict):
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
    input_notes: list[str]  # all other warnings
    facts: dict[str, Tensor]  # such as the chemical potential
    checkpoint: Record | None
    outputs: ChunkResults | None
    until: float | None  # the last save time, once it is reached
    chunk: NotRequired[list[str | int]]  # the identity of the run, and the chunk's number in it


def collect(run: Run, stats: dict[str, Tensor], final: bool) -> ChunkResults:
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


def with_complex(record: Chunk, names: Collection[str]) -> Chunk:
    """`record` with complex values for the observables `names`.

    A swept operator may be Hermitian for all members of one chunk, and not for those of another.
    """
    if (results := record["outputs"]) is None:
        return record
    series = results["series"]
    observables = {k: x + 0j if k in names else x for k, x in series["observables"].items()}
    return record | {"outputs": results | {"series": series | {"observables": observables}}}


def variables(record: Chunk) -> dict[str, Variable]:
    """The variables of the members that started, in a finished chunk."""
    results = record["outputs"]
    assert results is not None
    series, status, grid = results["series"], results["status"], results["grid"]
    known = {name: name for name in series["observables"] if name in OBSERVABLES}
    names = AxisNames(results["blocks"], tuple(grid) or ("point",), grid, known)
    curves = series["observables"], series["invariants"], series["estimate"].get("error")
    stats = results["stats"] | {"status": status}
    found = dict(names.variables(*curves, stats, _state(results), bool(series["states"])))
    found |= {name: names.label(x, *FACTS[name]) for name, x in record["facts"].items()}
    for axis in axes(record):
        found[f"grid_{axis}"] = names.label(grid[axis].expand(len(status), -1), "bohr", axis)
    return {name: _storable(variable) for name, variable in found.items()}


def _storable(variable: Variable) -> Variable:
    """With the names of only those axes that it has, and complex values split along "part"."""
    dims, values = variable.dims[: variable.values.ndim - 1], variable.values
    if np.iscomplexobj(values):
        dims, values = (*dims, "part"), in_parts(values)
    return Variable(dims, values, variable.unit)


def _state(results: ChunkResults) -> State | None:
    """The states at all times, or else the final ones, without nuclei: those are observables."""
    kept, failed = results["series"]["states"], results["status"] != 0
    if not (factors := kept or results["final"]):
        return None
    phi, sigma = factors["phi"], factors["sigma"]
    if not kept and failed.any():  # whose entries are from the start
        phi, sigma = (x.where(~per_member(failed, x), complex("nan+nanj")) for x in (phi, sigma))
    return Factors(phi, sigma).state(phi.shape[:-3], [*results["blocks"].values()])


def axes(record: Chunk) -> dict[str, Variable]:
    """The coordinates of the grid, if one of a chunk's observables lies on it."""
    results = record["outputs"]
    assert results is not None
    known = (OBSERVABLES[name] for name in results["series"]["observables"] if name in OBSERVABLES)
    grid = results["grid"] if any("grid" in observable.axes for observable in known) else {}
    return {name: Variable((name,), x.numpy(force=True).copy(), "bohr") for name, x in grid.items()}


def series_of(record: Chunk) -> Series | None:
    """What is logged of a chunk, if any of its members has started."""
    if (found := record["outputs"]) is None:
        return None
    return Series(record["members"].numpy(), found["series"], found["conserved"], found["method"])
