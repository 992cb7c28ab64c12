"""Numeric entries of a run file, and their evaluation for a batch of members."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from pydantic import PlainValidator
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.layout import BatchLayout
from torchpt.fields.envelope import Envelope, TimeFunction
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.runfile import revisions, units
from torchpt.runfile.formula import CONSTANTS, FUNCTIONS, Formula
from torchpt.runfile.sparse import SparseTable
from torchpt.runfile.tables import Table
from torchpt.runfile.units import Quantity

VARIABLES = ("x", "y", "z", "r", "t", "n")


@dataclass(frozen=True)
class Value:
    """A number, a quantity or a formula of the parameters and `variables`.

    `kind` is its dimension, such as "energy". A `fixed` value is one number for a whole batch.
    """

    source: Quantity | Formula
    kind: str = "any"
    fixed: bool = False
    whole: bool = False
    variables: tuple[str, ...] = ()
    key: str = "The value"

    @classmethod
    def parse(cls, given: Any, kind: str = "any", may_change: bool = False, **role: Any) -> "Value":
        """With `may_change`, t is the last of its variables if a formula uses it."""
        source: Quantity | Formula
        if isinstance(given, str):
            source = (None if len(given) > 100 else Quantity.parse(given)) or Formula(given)
        elif type(given) is float or (type(given) is int and abs(given) < 1e308):
            source = Quantity(float(given))
        else:
            hint = " To sweep it, name a parameter of [sweep]." * isinstance(given, list | dict)
            raise ValueError(f'Give a number, or a quantity or formula in "quotes".{hint}')
        if isinstance(source, Quantity):
            units.check_kind(source.unit, kind)
            if source.value != source.value:
                raise ValueError("Give a number in place of nan.")
        elif may_change and "t" in source.names:
            role["variables"] = (*role.get("variables", ()), "t")
        return cls(source, kind, **role)

    @property
    def parameters(self) -> set[str]:
        """The parameters that it reads."""
        names = self.source.names if isinstance(self.source, Formula) else set()
        return names - set(self.variables)


def value_of(kind: str, **role: Any) -> PlainValidator:
    """A validator for a `Value`, which notes its key for messages."""
    return PlainValidator(
        lambda given, info: Value.parse(given, kind, **{"key": info.field_name or "It", **role})
    )


Number = Annotated[Value, value_of("number")]
Anything = Annotated[Value, value_of("any")]
Energy = Annotated[Value, value_of("energy")]
Frequency = Annotated[Value, value_of("frequency")]
Length = Annotated[Value, value_of("length")]
Time = Annotated[Value, value_of("time")]
Angle = Annotated[Value, value_of("angle")]
Wavenumber = Annotated[Value, value_of("wavenumber")]
Whole = Annotated[Value, value_of("number", fixed=True, whole=True)]
FixedNumber = Annotated[Value, value_of("number", fixed=True)]
FixedLength = Annotated[Value, value_of("length", fixed=True)]
FixedTime = Annotated[Value, value_of("time", fixed=True)]


def check_name(name: str, taken: Iterable[str]) -> None:
    """Refuse a name that a formula could not use, or that means something else."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            f"{name[:60]!r} cannot be a name. Use up to 40 of a-z, A-Z, 0-9 and _, and start with "
            "a letter."
        )
    if name in ("True", "False", "None", *VARIABLES, *CONSTANTS, *FUNCTIONS, *taken):
        raise ValueError(f"The name {name!r} already has a meaning. Choose another.")


@dataclass
class Scope:
    """The context in which a `Value` is evaluated for one batch of members.

    `values` holds each parameter in atomic units, `(members,)` or one number for all, and `units`
    the unit that it was given in. `swept` names those that vary over the whole sweep. `system` is
    the Hamiltonian so far, once there is one, and `unperturbed` the same without the fields that
    the initial state does not feel. With `coarse`, a solid has few k-points, for a trial.
    """

    values: dict[str, Tensor]
    units: Mapping[str, str]
    swept: frozenset[str] = frozenset()
    files: Mapping[str, bytes] = field(default_factory=dict)
    tables: Mapping[tuple[str, str | None], Table | SparseTable] = field(default_factory=dict)
    start: float = 0.0
    revision: int = revisions.CURRENT
    coarse: bool = False
    system: Hamiltonian = field(init=False)
    unperturbed: Hamiltonian = field(init=False)

    @property
    def is_solid(self) -> bool:
        """Whether the system has a cell and, not being a molecule, has no dipole."""
        grid = self.system._space.cell_grid
        return self.is_model or (grid is not None and not grid.molecule)

    @property
    def is_model(self) -> bool:
        """Whether the system is a tight-binding or Wannier model."""
        return self.system._space.tight_binding is not None

    def tensor(self, value: Value) -> Tensor:
        """The value in atomic units, `(members,)` or `()`."""
        source = value.source
        if isinstance(source, Quantity):
            given = torch.tensor(source.value, dtype=torch.float64, device=inputs.CPU)
            result, unit = units.to_atomic(given, source.unit), source.unit
        else:
            result, unit = source(self.values), self.units.get(source.alias or "", "au")
        wavelength = value.kind == "frequency" and units.kind_of(unit) == "length"
        return units.photon(result) if wavelength else result

    def argument(self, value: Value) -> Any:
        """The value as a Python argument: a tensor, a plain number or a function."""
        if value.variables and isinstance(value.source, Formula):
            used = {name: self.values[name] for name in sorted(value.parameters)}
            if value.variables == ("t",):
                return _TimeFormula(value.source, used, self.start)
            return self._function(value.source, used, value.variables)
        result = self.tensor(value)
        if value.variables == ("t",):
            return _TimeFormula(Formula("constant"), {"constant": result}, self.start)
        if value.variables:
            return self._function(Formula("constant"), {"constant": result}, value.variables)
        if not value.fixed:
            return result
        plain = result.reshape(-1)[0].item()
        if value.whole and not (abs(plain) < 1e15 and abs(plain - round(plain)) < 1e-9):
            text = f" = {value.source.text!r}" if isinstance(value.source, Formula) else ""
            raise ValueError(f"{value.key}{text} is {plain:g}, where a whole number is needed.")
        return round(plain) if value.whole else plain

    def of_time(self, value: Value, axes: int) -> Callable[[Tensor], Tensor]:
        """The value as a function of t, with so many `axes` of length 1 after any member axis."""
        source = value.source
        if not (value.variables and isinstance(source, Formula)):
            constant = _spread(self.tensor(value), axes)
            return lambda t: constant
        used = {name: _spread(self.values[name], axes) for name in sorted(value.parameters)}
        return lambda t: source({name: x.to(t.device) for name, x in used.items()} | {"t": t})

    def _function(
        self, formula: Formula, used: dict[str, Tensor], variables: tuple[str, ...]
    ) -> Callable[..., Tensor]:
        """`formula` as f(x, y, z), or as f(r) or f(n) if that is the first of `variables`.

        With t among them, it is f(x, y, z, t) or f(t, n).
        """
        spatial = formula.names & set(variables[1:] if variables[0] != "x" else variables) - {"t"}
        basis = self.system._space.basis
        placed = basis.commutes_with_potentials and bool(spatial)
        points = dict(zip("xyz", basis.coordinates, strict=False)) if placed else {}
        if points:
            points["r"] = torch.stack(list(points.values())).norm(dim=0)
        for name in sorted(spatial - set(points)):
            raise ValueError(f"The formula {formula.text!r} uses {name}, which this system lacks.")
        known = {name: points[name] for name in spatial}
        known |= {name: _spread(x, 1) for name, x in used.items()}

        def function(first: Tensor, *others: Tensor, **time: Tensor) -> Tensor:
            scope = {name: x.to(first.device) for name, x in known.items()} | time
            result = formula(scope if variables[0] == "x" else scope | {variables[0]: first})
            return torch.broadcast_tensors(result.to(first.device), first)[0]

        if "t" not in variables:
            return function
        if variables[0] != "x":
            return lambda t, n: function(n, t=t)
        return (
            lambda x, t: function(x, t=t),
            lambda x, y, t: function(x, t=t),
            lambda x, y, z, t: function(x, t=t),
        )[len(basis.coordinates) - 1]


def _spread(value: Tensor, axes: int) -> Tensor:
    """A parameter that differs between members, with `axes` more of length 1."""
    return value.reshape(-1, *[1] * axes) if value.ndim else value


class _TimeFormula(TimeFunction):
    """A formula of t. Like a pulse, it binds its parameters to the batch, one per member."""

    def __init__(self, formula: Formula, parameters: dict[str, Tensor], start: float) -> None:
        self.formula, self.parameters = formula, parameters
        time = torch.tensor(start, dtype=torch.float64, device=inputs.CPU)
        inputs.as_real(f"{formula.text!r} at t={start:g}", self(time))

    def __call__(self, t: Tensor) -> Tensor:
        return _BoundFormula(self.formula, self.parameters)(t)

    def _bind(self, layout: BatchLayout) -> Envelope:
        bound = {name: layout.flat(name, x, 0) for name, x in self.parameters.items()}
        return _BoundFormula(self.formula, bound)


@dataclass(frozen=True)
class _BoundFormula(Envelope):
    formula: Formula
    parameters: dict[str, Tensor]

    def __call__(self, t: Tensor) -> Tensor:
        return torch.broadcast_tensors(self.formula(self.parameters | {"t": t}).to(t.device), t)[0]
