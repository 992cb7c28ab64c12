"""Matrices, profiles and other arrays of a run file, written out or read from files."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, PlainValidator, StrictInt
from torch import Tensor

from torchpt.core import inputs
from torchpt.runfile.sparse import SparseTable
from torchpt.runfile.tables import Table
from torchpt.runfile.toml_table import Spec, table_or
from torchpt.runfile.values import Scope, Value


class Attachment(Spec):
    """A TOML table `{ file = ... }`, whose file is stored with the run."""

    file: str


class File(Attachment):
    """An attachment that holds a table of numbers."""

    decimal: Literal[".", ","] | None = None

    def table(self, scope: Scope) -> Table:
        if isinstance(found := self.contents(scope), SparseTable):
            raise ValueError(
                f"{self.file} is a sparse matrix, which this key does not take. Give a .npy file."
            )
        return found

    def contents(self, scope: Scope) -> Table | SparseTable:
        return scope.tables[self.file, self.decimal]


class Curve(File):
    """A file of y(x): which two columns to read, and their units."""

    columns: Annotated[list[StrictInt | str], Field(min_length=2, max_length=2)] | None = None
    units: Annotated[list[str], Field(min_length=2, max_length=2)] | None = None


class _ProfileFile(Curve):
    unit: str | None = None

    def build(self, scope: Scope) -> Tensor:
        from scipy.interpolate import CubicSpline

        table, grid = self.table(scope), scope.system.grid
        shape = table.values.shape
        if grid is None or shape in (grid.shape, (grid.size,)):
            fits = len(shape) == 1 or shape == scope.system._space.basis.point_shape
            if self.columns or self.units or not fits:
                raise ValueError(
                    f"{self.file} is read as one value per point. Give just those, with "
                    'unit = "..." in place of columns and units.'
                )
            return inputs.as_tensor(self.file, table.array(self.unit, "any"))
        if grid.ndim > 1 or len(shape) == 1 or shape[1] == 1:
            raise ValueError(
                f"{self.file} has shape {shape}, and the grid {grid.shape}. Give a .npy file of "
                "that shape, or in 1D two columns, x and the value."
            )
        if self.unit:
            raise ValueError(
                f"{self.file} has two columns. Give both their units, in a list units."
            )
        x, y = table.curve(self.columns, self.units, ("length", "any"))
        points = grid.axes[0].numpy()
        slack = 0.01 * min(grid.spacing[0], np.diff(x).min())
        if points[0] < x[0] - slack or points[-1] > x[-1] + slack:
            raise ValueError(
                f"{self.file} runs from {x[0]:g} to {x[-1]:g} bohr, and the grid from "
                f"{points[0]:g} to {points[-1]:g}. Extend the table, or check its units."
            )
        return inputs.as_tensor(self.file, CubicSpline(x, y)(points))


class _ArrayFile(File):
    unit: str | None = None


class _Parts(Spec):
    real: Any
    imag: Any


class Array(Spec):
    """An array in a file, or written out as `real` and `imag` entries in C order."""

    shape: tuple[int, ...] = ()
    real: list[Any] = Field(default_factory=list)
    imag: list[Any] = Field(default_factory=list)
    source: Any = None
    kind: str
    ranks: tuple[int, ...]
    fixed: bool
    sparse: bool

    def rank(self, scope: Scope) -> int:
        """The number of axes, not counting the member axis."""
        return len(self.shape) if self.source is None else self.source.contents(scope).values.ndim

    def build(self, scope: Scope) -> Any:
        """A tensor, or the SciPy matrix in a file if it may be `sparse`."""
        found = None if self.source is None else self.source.contents(scope)
        if self.sparse and isinstance(found, SparseTable):
            return found.array(self.source.unit, self.kind)
        if self.source is None:
            entries = torch.broadcast_tensors(*map(scope.tensor, self.real + self.imag))
            flat = torch.stack(entries, -1)
            flat = torch.complex(*flat.chunk(2, -1)) if self.imag else flat
            array = (flat[0] if self.fixed and flat.ndim > 1 else flat).unflatten(-1, self.shape)
        else:
            table = self.source.table(scope)
            array = inputs.as_tensor("", table.array(self.source.unit, self.kind))
        if self.rank(scope) not in self.ranks:
            wanted = " or ".join(map(str, self.ranks))
            name = getattr(self.source, "file", "An array")
            raise ValueError(f"{name} has {self.rank(scope)} axes. Give one with {wanted}.")
        return array


def array(kind: str, *ranks: int, fixed: bool = False, sparse: bool = False) -> PlainValidator:
    """A validator for nested lists, `{real = ..., imag = ...}` or `{file = ...}`."""

    role: dict[str, Any] = {"kind": kind, "ranks": ranks, "fixed": fixed, "sparse": sparse}

    def entries(given: Any) -> tuple[tuple[int, ...], list[Value]]:
        nested = np.array(given, dtype=object)
        if not nested.size or not nested.ndim or any(isinstance(x, list) for x in nested.flat):
            raise ValueError('Give lists of equal length, or { file = "name.npy" }.')
        return nested.shape, [Value.parse(x, kind, fixed=fixed) for x in nested.flat]

    def read(given: Any) -> Array:
        if not isinstance(given, dict):
            shape, real = entries(given)
            return Array(shape=shape, real=real, **role)
        if not {"real", "imag"} & set(given):
            return Array(source=_ArrayFile.model_validate(given), **role)
        parts = _Parts.model_validate(given)
        (shape, real), (other, imag) = entries(parts.real), entries(parts.imag)
        if shape != other:
            raise ValueError(f"real has shape {shape} and imag {other}. Make them equal.")
        return Array(shape=shape, real=real, imag=imag, **role)

    return PlainValidator(read)


def profile(may_change: bool = False) -> PlainValidator:
    """A validator for a formula of the coordinates, a list of values or `{file = ...}`."""

    def read(given: Any) -> Spec:
        if isinstance(given, dict):
            return _ProfileFile.model_validate(given)
        return validate(array("any", 1), given)

    return table_or(read, "any", "x", "y", "z", "r", may_change=may_change)


def by_spin(validator: PlainValidator) -> PlainValidator:
    """A validator for what `validator` takes, or for `{up = ..., down = ...}` of that."""
    kind: Any = Annotated[Any, validator]

    class Spins(Spec):
        target: ClassVar[Any] = dict
        up: kind
        down: kind

    def read(given: Any) -> Any:
        both = isinstance(given, dict) and {"up", "down"} & set(given)
        return Spins.model_validate(given) if both else validate(validator, given)

    return PlainValidator(read)


def validate(validator: PlainValidator, given: Any) -> Any:
    return validator.func(given)  # type: ignore[call-arg]
