"""The variables of a result, with their units and axes, for `result.nc` and for xarray."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from torchpt.analysis.invariants import DISCARDED, RANK, unit_of
from torchpt.analysis.leakage import LEAKAGE
from torchpt.analysis.observables import lookup
from torchpt.basis.space import Space
from torchpt.core.state import State

if TYPE_CHECKING:
    import xarray

TRUNCATION = (RANK, DISCARDED)
"""The series that a dissipative run keeps among its invariants, though they are none."""

MOMENTA = ("kx", "ky", "kz")
"""The Cartesian coordinates along the axis "kpoint"."""

PARTS = ("real", "imag")
"""The entries along the axis "part", by which files and logs hold complex values."""


def in_parts(values: np.ndarray) -> np.ndarray:
    """Complex `values` with `PARTS` along a new last axis. Where one is NaN, both are."""
    parts = values[..., None].view(values.real.dtype)
    missing = np.isnan(values)[..., None]
    return np.where(missing, np.nan, parts).astype(parts.dtype) if missing.any() else parts


@dataclass(frozen=True)
class Variable:
    """`values` has the axes of the batch and then `dims`. A coordinate has only `dims`."""

    dims: tuple[str, ...]
    values: np.ndarray
    unit: str = "1"


@dataclass(frozen=True)
class AxisNames:
    """What the axes after the batch and the time are called.

    Attributes:
        blocks: The lengths of "spin" and "kpoint", where the run has them.
        points: The names of the density's axes, which in a crystal lie along the cell's vectors.
        grid: The positions along those, in bohr, where they are Cartesian.
        known: For each built-in observable, by the user's name for it, its own name.
        mesh: The Cartesian k-points `(k-points, axes)`, if there are any.
    """

    blocks: dict[str, int] = field(default_factory=dict)
    points: tuple[str, ...] = ("point",)
    grid: dict[str, Tensor] = field(default_factory=dict)
    known: dict[str, str] = field(default_factory=dict)
    mesh: Tensor | None = None

    @classmethod
    def of(cls, space: Space, probes: Mapping[str, Any], meshed: bool = True) -> Self:
        blocks = dict(zip(["spin"] * (space.spins - 1) + ["kpoint"], space.blocks, strict=False))
        grid = dict(zip("xyz", space.basis.density_grid.axes, strict=False))
        points = tuple(grid) or ("point",)
        known = {name: x for name, x in probes.items() if isinstance(x, str)}
        return cls(blocks, points, grid, known, space.mesh() if space.kpoints and meshed else None)

    def label(self, values: Tensor | np.ndarray, unit: str, *axes: str) -> Variable:
        """`axes` may hold "blocks" and "grid", which stand for all the axes of their kind."""
        groups = {"blocks": tuple(self.blocks), "grid": self.points}
        dims = tuple(dim for axis in axes for dim in groups.get(axis, (axis,)))
        array = values.numpy(force=True) if isinstance(values, Tensor) else values
        return Variable(dims, array, unit)

    def variables(
        self,
        observables: Mapping[str, Tensor],
        invariants: Mapping[str, Tensor],
        error_estimate: Tensor | None,
        stats: Mapping[str, Any],
        state: State | None,
        at_each_time: bool = True,
    ) -> Iterator[tuple[str, Variable]]:
        """Every variable of a result. The `state` is kept `at_each_time`, or is final."""
        for name, values in observables.items():
            known = lookup(self.known[name]) if name in self.known else None
            unit, axes = (known.unit, known.axes) if known else ("au", ())
            yield name, self.label(values, unit, "time", *axes)
        for name, values in invariants.items():
            yield name, self.label(values, unit_of(name), "time")
        if error_estimate is not None:
            yield "error_estimate", self.label(error_estimate, "1", "time")
        for name, values in stats.items():
            yield name, self.label(values, "hartree" if name == LEAKAGE else "1")
        if state is not None:
            leading = ["time"] * at_each_time + ["blocks"]
            yield "phi", self.label(state.phi, "1", *leading, "point", "orbital")
            yield "sigma", self.label(state.sigma, "1", *leading, "orbital", "partner")


def momenta(mesh: Tensor | None) -> dict[str, Variable]:
    """The coordinates of the k-points `(k-points, axes)`."""
    columns = () if mesh is None else mesh.numpy(force=True).T
    pairs = zip(MOMENTA, columns, strict=False)
    return {name: Variable(("kpoint",), x.copy(), "1/bohr") for name, x in pairs}


def dataset(
    found: Iterable[tuple[str, Variable]],
    shape: tuple[int, ...],
    times: Tensor,
    parameters: Mapping[str, Tensor],
    names: AxisNames,
) -> "xarray.Dataset":
    """The variables of a batch of this `shape`. A name that is taken gets an underscore."""
    import xarray

    variables: dict[str, tuple[list[str], np.ndarray, dict[str, str]]] = {}
    for name, x in found:
        unnamed = [f"{name}_{index}" for index in range(x.values.ndim - len(shape) - len(x.dims))]
        variables[_free(name, variables)] = [*x.dims, *unnamed], x.values, {"units": x.unit}
    inner = {"time", *(dim for dims, _, _ in variables.values() for dim in dims)}
    variables = {_free(k, inner | set(variables) - {k}): x for k, x in variables.items()}
    batch, coords = _batch_axes(shape, parameters, inner | set(variables))
    coords["time"] = ("time", times.numpy(force=True), {"units": "hbar/hartree"})
    for name in inner & set(names.grid):
        coords[name] = (name, names.grid[name].numpy(), {"units": "bohr"})
    for name, x in momenta(names.mesh if "kpoint" in inner else None).items():
        coords[_free(name, {*coords, *variables})] = (x.dims, x.values, {"units": x.unit})
    data = {name: (batch + dims, *rest) for name, (dims, *rest) in variables.items()}
    return xarray.Dataset(data, coords)


def _batch_axes(
    shape: tuple[int, ...], parameters: Mapping[str, Tensor], taken: set[str]
) -> tuple[list[str], dict[str, Any]]:
    """Name each batch axis after the first parameter that varies along it alone."""
    labels: dict[str, tuple[list[int], np.ndarray]] = {}
    for name, value in parameters.items():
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
