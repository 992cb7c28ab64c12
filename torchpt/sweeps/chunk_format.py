"""What the file of a chunk holds, and how that becomes the variables of `result.nc`."""

from collections.abc import Collection
from dataclasses import replace
from typing import NotRequired, TypedDict

import numpy as np
from torch import Tensor

from torchpt.analysis.observables import OBSERVABLES
from torchpt.core.batch import map_tensors, per_member
from torchpt.core.state import Factors, State
from torchpt.output.curves import Series
from torchpt.output.storage import Record
from torchpt.propagation.recording.labelled import AxisNames, Variable, in_parts, momenta
from torchpt.propagation.run import Run
from torchpt.runfile.names import FACTS, IF_RECORDED
from torchpt.runfile.problem import BatchProblem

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
    mesh: Tensor | None  # the k-points of a model, if any of its variables lies along them
    unkicked: dict[str, Tensor] | None  # phi and sigma of the state that a t1 relaxes to
    checkpoint: Record | None
    outputs: ChunkResults | None
    until: float | None  # the last save time, once it is reached
    chunk: NotRequired[list[str | int]]  # the identity of the run, and the chunk's number in it


def mesh_of(problem: BatchProblem) -> Tensor | None:
    """The entry "mesh". A crystal has none, since its run file may name a parameter kx."""
    space, output = problem.hamiltonian._space, problem.file.document.output
    by_block = any("blocks" in OBSERVABLES[name].axes for name in output.observables or ())
    return space.mesh() if space.tight_binding and (by_block or output.states != "none") else None


def collect(run: Run, stats: dict[str, Tensor]) -> ChunkResults:
    """Views of what `run` has given so far, but for its states. `stats` are by save time."""
    space = run._space
    names = AxisNames.of(space, {}, meshed=False)
    series = map_tensors(lambda x: x[:, : run.saved], run.records.series | {"stats": stats})
    series["states"] = {}
    failed = run.stats.status.nonzero()[:, 0].tolist()
    return {
        "series": series,
        "final": {},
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
    known = {name: name for name, x in series["observables"].items() if _is_built_in(name, x)}
    names = AxisNames(results["blocks"], tuple(grid) or ("point",), grid, known)
    curves = series["observables"], series["invariants"], series["estimate"].get("error")
    stats = results["stats"] | {"status": status}
    found = dict(names.variables(*curves, stats, _state(results), bool(series["states"])))
    found |= {name: names.label(x, *FACTS[name]) for name, x in record["facts"].items()}
    if "cell_measure" in record["facts"]:
        unit = f"bohr^{record['facts']['cell_vectors'].shape[1]}".removesuffix("^1")
        found["cell_measure"] = replace(found["cell_measure"], unit=unit)
    for name, axis in axes(record).items():
        each = np.broadcast_to(axis.values, (len(status), len(axis.values)))
        found[f"grid_{name}"] = replace(axis, values=each)
    return {name: _storable(variable) for name, variable in found.items()}


def _is_built_in(name: str, series: Tensor) -> bool:
    """An operator may have the name of an observable that is not recorded, but not its axes."""
    return name in OBSERVABLES and (name not in IF_RECORDED or series.ndim > 2)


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
    """The coordinates of the grid and of the k-points, if one of a chunk's variables has them."""
    results = record["outputs"]
    assert results is not None
    known = (OBSERVABLES[name] for name in results["series"]["observables"] if name in OBSERVABLES)
    grid = results["grid"] if any("grid" in observable.axes for observable in known) else {}
    found = {k: Variable((k,), x.numpy(force=True).copy(), "bohr") for k, x in grid.items()}
    return found | momenta(record["mesh"])


def series_of(record: Chunk) -> Series | None:
    """What is logged of a chunk, if any of its members has started."""
    if (found := record["outputs"]) is None:
        return None
    return Series(record["members"].numpy(), found["series"], found["conserved"], found["method"])
