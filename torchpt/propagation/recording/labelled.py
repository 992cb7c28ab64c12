"""A result for people: in a few lines, or as an `xarray.Dataset` with the axes of `result.nc`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from torchpt.analysis.invariants import unit_of
from torchpt.analysis.observables import lookup
from torchpt.basis.space import Space

if TYPE_CHECKING:
    import xarray

    from torchpt.propagation.result import Result


@dataclass(frozen=True)
class AxisNames:
    """What the axes after the batch and the time are called.

    Attributes:
        blocks: The lengths of "spin" and "kpoint", where the run has them.
        points: The names of the density's axes, which in a crystal lie along the cell's vectors.
        grid: The positions along those, in bohr, where they are Cartesian.
        known: For each built-in observable, by the user's name for it, its own name.
    """

    blocks: dict[str, int] = field(default_factory=dict)
    points: tuple[str, ...] = ("point",)
    grid: dict[str, Tensor] = field(default_factory=dict)
    known: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, space: Space, probes: Mapping[str, Any]) -> Self:
        blocks = dict(zip(["spin"] * (space.spins - 1) + ["kpoint"], space.blocks, strict=False))
        grid = dict(zip("xyz", space.basis.density_grid.axes, strict=False))
        points = tuple(grid) or ("point",)
        return cls(blocks, points, grid, {k: x for k, x in probes.items() if isinstance(x, str)})

    def spread(self, *names: str) -> list[str]:
        """`names`, with "blocks" and "grid" replaced by the axes that they stand for."""
        groups = {"blocks": tuple(self.blocks), "grid": self.points}
        return [axis for name in names for axis in groups.get(name, (name,))]


def describe(result: "Result") -> str:
    """The repr of a result: its method, its series, its error and its failures."""
    times, steps = result.times, result.stats["steps"]
    swept = ", ".join(result.parameters)
    shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in result.observables.items())
    least, most = (f"{int(x):,}" for x in (steps.min(), steps.max()))
    rows = {
        "batch": f"{tuple(steps.shape)}" + f" over {swept}" * bool(swept) if steps.ndim else "",
        "times": f"{len(times):,} from {times[0]:g} to {times[-1]:g}",
        "method": f"{result.method!r}, {least}" + f" to {most}" * (most != least) + " steps",
        "observables": shapes or "none",
        "states": "" if result.states is None else f"phi {tuple(result.states.phi.shape)}",
    }
    if result.error_estimate is not None:
        rows["error"] = f"{result.error_estimate.nan_to_num(0).max():.0e} at most, by estimate"
    if result.failures:
        rows["failed"] = f"{len(result.failures):,} of {steps.numel():,}, see .failures"
    return "\n".join(["Result", *(f"  {name:13}{text}" for name, text in rows.items() if text)])


def to_xarray(result: "Result", names: AxisNames) -> "xarray.Dataset":
    import xarray

    depth = result.status.ndim
    variables: dict[str, tuple[list[str], np.ndarray, dict[str, str]]] = {}

    def add(name: str, value: Tensor | np.ndarray, unit: str, *axes: str) -> None:
        values = value.numpy(force=True) if isinstance(value, Tensor) else value
        dims = names.spread(*axes)
        dims += [f"{name}_{index}" for index in range(values.ndim - depth - len(dims))]
        variables[_free(name, variables)] = dims, values, {"units": unit}

    for name, value in result.observables.items():
        known = lookup(names.known[name]) if name in names.known else None
        add(name, value, known.unit if known else "au", "time", *(known.axes if known else ()))
    for name, value in result.invariants.items():
        add(name, value, unit_of(name), "time")
    if result.error_estimate is not None:
        add("error_estimate", result.error_estimate, "1", "time")
    causes = np.full(result.status.shape, "", dtype=object)
    for index, cause in result.failures.items():
        causes[index] = cause
    for name, value in (result.stats | {"status": result.status}).items():
        add(name, value, "1")
    add("failure", causes.astype(str), "1")
    if result.states is not None:
        add("phi", result.states.phi, "1", "time", "blocks", "point", "orbital")
        add("sigma", result.states.sigma, "1", "time", "blocks", "orbital", "partner")

    inner = {"time", *(dim for dims, _, _ in variables.values() for dim in dims)}
    variables = {_free(k, inner | set(variables) - {k}): x for k, x in variables.items()}
    batch, coords = _batch_axes(result, inner | set(variables))
    coords["time"] = ("time", result.times.numpy(force=True), {"units": "hbar/hartree"})
    for name in inner & set(names.grid):
        coords[name] = (name, names.grid[name].numpy(), {"units": "bohr"})
    data = {name: (batch + dims, *rest) for name, (dims, *rest) in variables.items()}
    return xarray.Dataset(data, coords, {"method": repr(result.method)})


def _batch_axes(result: "Result", taken: set[str]) -> tuple[list[str], dict[str, Any]]:
    """Name each batch axis after the first parameter that varies along it alone."""
    shape, labels = result.status.shape, dict[str, tuple[list[int], np.ndarray]]()
    for name, value in result.parameters.items():
        values = value.numpy(force=True).reshape((1,) * (len(shape) - value.ndim) + value.shape)
        for axis in range(len(shape)):  # as after torch.meshgrid, which repeats the values
            first = values.take([0], axis)
            values = first if (values == first).all() else values
        along = [axis for axis, length in enumerate(values.shape) if length > 1]
        labels[_free(name, taken | set(labels))] = along, values.squeeze()
    dims = []
    for axis in range(len(shape)):
        plain = _free("member" if len(shape) == 1 else f"member_{axis}", taken | set(labels))
        dims.append(next((name for name, (along, _) in labels.items() if along == [axis]), plain))
    return dims, {k: ([dims[axis] for axis in along], x) for k, (along, x) in labels.items()}


def _free(name: str, taken: Mapping[str, Any] | set[str]) -> str:
    """`name`, with as many underscores after it as make it new."""
    return _free(name + "_", taken) if name in taken else name
