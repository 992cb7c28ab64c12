"""Expands `[parameters]` and `[sweep]` into members, one for each point of the sweep."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, PlainValidator, StrictInt

from torchpt.runfile import units
from torchpt.runfile.formula import Formula
from torchpt.runfile.text import naming, suggest
from torchpt.runfile.toml_table import Spec
from torchpt.runfile.units import Quantity
from torchpt.runfile.values import VARIABLES, Scope, Value

MAX_MEMBERS = 1_000_000  # the parameters of all members are held in memory at once


@dataclass(frozen=True)
class Column:
    """The values of a swept parameter, in the unit in which the first was written."""

    values: np.ndarray
    unit: str
    bare: bool

    @classmethod
    def of(cls, quantities: list[Quantity]) -> "Column":
        unit = quantities[0].unit
        for other in quantities:
            if units.dimension(other.unit) != units.dimension(unit):
                raise ValueError(
                    f"It mixes the units {unit} and {other.unit}. Give every value a unit of the "
                    "same kind."
                )
        values = [x.value * (units.size(x.unit) / units.size(unit)) for x in quantities]
        return cls(np.array(values), unit, all(x.bare for x in quantities))


def _constant(given: Any) -> Quantity:
    only_numbers = (
        f"{given!r} is not a constant number. Only numbers can be swept: run one file for each "
        "choice of text, and put a formula of other parameters in [parameters]."
    )
    try:
        value = Value.parse(given)
    except ValueError as error:
        raise ValueError(f"{error} Only numbers can be swept, and no text.") from None
    if isinstance(value.source, Quantity):
        return value.source
    if value.parameters or (result := value.source({})).isnan():
        raise ValueError(only_numbers)
    return Quantity(result.item())


_Constant = Annotated[Quantity, PlainValidator(_constant)]


class _Range(Spec):
    first: _Constant = Field(alias="from")
    last: _Constant = Field(alias="to")
    count: Annotated[StrictInt, Field(ge=2, le=MAX_MEMBERS)]
    scale: Literal["linear", "log"] = "linear"


def _column(given: Any) -> Column:
    if isinstance(given, list) and given:
        return Column.of([_constant(entry) for entry in given])
    if not isinstance(given, dict):
        raise ValueError("Give a list of values, or { from = 1, to = 2, count = 5 }.")
    span = _Range.model_validate(given)
    ends = Column.of([span.first, span.last])
    low, high = ends.values.tolist()
    if not math.isfinite(high - low) or (span.scale == "log" and low * high <= 0):
        raise ValueError("The ends of a range must be finite, and of one sign on a log scale.")
    spaced = np.geomspace(low, high, span.count) if span.scale == "log" else None
    return replace(ends, values=np.linspace(low, high, span.count) if spaced is None else spaced)


class SweepSpec(Spec):
    product: dict[str, Annotated[Column, PlainValidator(_column)]] = Field(default_factory=dict)
    zipped: dict[str, Annotated[Column, PlainValidator(_column)]] = Field(default={}, alias="zip")
    listed: list[dict[str, _Constant]] = Field(default=[], alias="list")

    def axes(self, defaults: Mapping[str, Value]) -> dict[str, dict[str, Column]]:
        """The parameters along each axis of the sweep."""
        lengths = {name: len(column.values) for name, column in self.zipped.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"sweep.zip: The lengths are {lengths}. Make them equal.")
        listed = {}
        for name in dict.fromkeys(name for row in self.listed for name in row):
            default = defaults[name].source if name in defaults else None
            entries = [row.get(name, default) for row in self.listed]
            if not all(isinstance(entry, Quantity) for entry in entries):
                raise ValueError(
                    f"sweep.list: Some entries lack {name[:60]!r}. Add it to them, or give it a "
                    "number in [parameters]."
                )
            listed[name] = Column.of(entries)  # type: ignore[arg-type]
        names = [*self.product, *self.zipped, *listed]
        for name in names:
            if names.count(name) > 1 or name in ("zip", "list"):
                raise ValueError(f"sweep: {name!r} is swept twice, or names a kind of sweep.")
        axes = {name: {name: column} for name, column in self.product.items()}
        return axes | {k: v for k, v in (("zip", self.zipped), ("list", listed)) if v}


class Sweep:
    """The parameter values of every member. Members are numbered in C order over `axes`.

    Axes that change a `fixed` value, such as a grid size, come first, so that members which can
    share a batch have consecutive numbers.
    """

    def __init__(
        self, spec: SweepSpec, parameters: Mapping[str, Value], uses: list[tuple[str, Value]]
    ) -> None:
        axes = spec.axes(parameters)
        self.columns = {name: column for axis in axes.values() for name, column in axis.items()}
        derived = {name: x for name, x in parameters.items() if name not in self.columns}
        self.units = {name: column.unit for name, column in self.columns.items()}
        self._roots = {name: {name} for name in self.columns}
        self._lengths = {k for k, unit in self.units.items() if units.kind_of(unit) == "length"}
        self._with_unit = {name for name, column in self.columns.items() if not column.bare}
        self._written = {name: {unit} for name, unit in self.units.items()}
        self._derived: dict[str, Value] = {}
        for path, value in [*((f"parameters.{k}", v) for k, v in derived.items()), *uses]:
            _check_names(path, value, [*self.columns, *derived])
        try:
            graph = {name: value.parameters for name, value in derived.items()}
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(
                f"parameters: {circle} is a circle. Give one of them a number."
            ) from None
        for name in order:
            if name in derived:
                self._derive(name, derived[name])
        for path, value in uses:
            with naming(path):
                self._check_units(value)
        for name in sorted(set(self.columns) - self.swept_in(value for _, value in uses)):
            raise ValueError(
                f'sweep: Nothing uses {name!r}. Give it to a key, as in key = "{name}".'
            )

        self._fixed = [value for _, value in uses if value.fixed and self.swept_in([value])]
        shaping = self.swept_in(self._fixed)
        self.axes = dict(sorted(axes.items(), key=lambda axis: not shaping & set(axis[1])))
        self.shape = tuple(len(next(iter(axis.values())).values) for axis in self.axes.values())
        self.size = math.prod(self.shape)
        if self.size > MAX_MEMBERS:
            raise ValueError(
                f"sweep: It has {self.size:,} members, and the limit is {MAX_MEMBERS:,}. "
                "Split it into several runs."
            )

    def swept_in(self, values: Iterable[Value]) -> set[str]:
        """The swept parameters on which `values` depend."""
        return {root for x in values for name in x.parameters for root in self._roots[name]}

    def is_bare(self, value: Value) -> bool:
        """Whether no unit was written in `value`, or in any parameter on which it depends."""
        return getattr(value.source, "bare", True) and not value.parameters & self._with_unit

    def units_in(self, value: Value) -> set[str]:
        """The units that were written in `value`, and in the parameters on which it depends."""
        found = {getattr(value.source, "unit", "au")}
        for name in value.parameters:
            found |= self._written[name]
        return found

    def labels(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """The swept parameters of `members`, each in its own unit."""
        places = np.unravel_index(members, self.shape) if self.shape else ()
        pairs = zip(self.axes.values(), places, strict=True)
        return {
            name: column.values[place] for axis, place in pairs for name, column in axis.items()
        }

    def describe(self, member: int) -> str:
        """As in "member 3 (wavelength=800 nm)"."""
        own = self.labels(np.array([member])).items()
        values = ", ".join(f"{k}={x[0]:g} {self.units[k]}".removesuffix(" au") for k, x in own)
        return f"member {member}" + (f" ({values})" if values else "")

    def scope(self, members: np.ndarray, **context: Any) -> Scope:
        """The parameters of `members` in atomic units: `(members,)`, or `()` if all are equal."""
        swept = frozenset(name for name, roots in self._roots.items() if roots)
        scope = Scope({}, self.units, swept, **context)
        for name, given in self.labels(members).items():
            values = torch.from_numpy(units.to_atomic(given, self.units[name]))
            scope.values[name] = values[0] if (given == given[0]).all() else values
        for name, value in self._derived.items():
            scope.values[name] = scope.tensor(value)
        return scope

    def groups(self) -> list[np.ndarray]:
        """The sets of members that can share a batch, as they agree in every `fixed` value."""
        members = np.arange(self.size)
        scope, label = self.scope(members), np.zeros_like(members)
        for value in self._fixed:
            own = np.unique(scope.tensor(value).expand(self.size).numpy(), return_inverse=True)[1]
            label = np.unique(label * self.size + own, return_inverse=True)[1]
        groups = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
        return sorted(groups, key=lambda group: group[0])

    def _derive(self, name: str, value: Value) -> None:
        source = value.source
        if isinstance(source, Quantity):
            self.units[name] = source.unit
        else:
            self.units[name] = self.units.get(source.alias or "", "au")
        if units.kind_of(self.units[name]) == "length" or self._lengths_in(value):
            self._lengths.add(name)
        if not self.is_bare(value):
            self._with_unit.add(name)
        self._written[name] = self.units_in(value)
        self._roots[name], self._derived[name] = self.swept_in([value]), value

    def _lengths_in(self, value: Value) -> list[str]:
        """The parameters with a unit of length that `value` uses outside `photon(...)`."""
        used = value.source.outside_photon if isinstance(value.source, Formula) else set()
        return sorted(used & self._lengths)

    def _check_units(self, value: Value) -> None:
        alias = getattr(value.source, "alias", None)
        if alias in self.units and self.units[alias] != "au":
            return units.check_kind(self.units[alias], value.kind)
        for name in self._lengths_in(value):
            if value.kind in ("frequency", "rate", "time") or value.variables == ("t",):
                raise ValueError(
                    f"{name} comes from a length. In a formula, write photon(wavelength) for the "
                    "angular frequency of light, and give any other length in plain bohr."
                )
            if value.kind == "coordinate":
                raise ValueError(f"{name} comes from a length with a unit. Give a plain number.")


def _check_names(path: str, value: Value, known: list[str]) -> None:
    for name in sorted(value.parameters - set(known)):
        if name in VARIABLES:
            allowed = ", ".join([*value.variables, "the parameters"])
            raise ValueError(f"{path}: This formula cannot use {name}, only {allowed}.")
        raise ValueError(
            f"{path}: Unknown name {name!r}. Define it in [parameters] or [sweep]. "
            + suggest(name, [*value.variables, *known])
        )
