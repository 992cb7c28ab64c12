"""The top of a run file, and its tables `[method]`, `[time]`, `[output]` and `[run]`."""

import math
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import AfterValidator, Field, PlainValidator, StrictBool, StrictInt, model_validator
from torch import Tensor

from torchpt.analysis.observables import OBSERVABLES
from torchpt.core import inputs
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.nuclei import Nuclei
from torchpt.methods.auto import Auto
from torchpt.methods.exponential.adams import Adams
from torchpt.methods.exponential.lawson import Exponential
from torchpt.methods.implicit.methods import PTIM, SDIM, GaugeIM, PTGauss, VonNeumann
from torchpt.methods.runge_kutta import RK4
from torchpt.methods.splitting.stepper import Splitting
from torchpt.output.checkpoint import EVERY
from torchpt.runfile import units
from torchpt.runfile.arrays import array, validate
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.state import StateSpec
from torchpt.runfile.sweep import SweepSpec
from torchpt.runfile.system_spec import BandModel, RealMatter
from torchpt.runfile.systems import SYSTEMS, GridSystem, System
from torchpt.runfile.terms import Terms
from torchpt.runfile.text import suggest
from torchpt.runfile.toml_table import PerAxis, Spec, build, pick, table_for
from torchpt.runfile.values import (
    Anything,
    FixedNumber,
    FixedTime,
    Scope,
    Value,
    Whole,
)
from torchpt.solvers.anderson import Anderson

MAX_SAVES = 1_000_000  # more are likely a slip in the unit of time.every


_SOLVER = {"tolerance": FixedNumber, "max_iterations": Whole, "depth": Whole, "alpha": FixedNumber}
_METHOD_KEYS: dict[str, Any] = {
    "tolerance": FixedNumber,
    "max_step": FixedTime,
    "step": FixedTime,
    "solver": table_for(Anderson, **_SOLVER, predictor=StrictBool),
    "order": Whole,
    "stages": Whole,
}  # The keys of `[method]`. Each method has those that it takes in Python.


class _GaugeIM(table_for(GaugeIM, **_METHOD_KEYS)):  # type: ignore[misc]
    gauge: Terms

    def build(self, scope: Scope) -> GaugeIM:
        space, terms = scope.system._space, build(self.gauge, scope)
        gauge = Hamiltonian(space.basis, terms, space.spin, kpoints=space.kpoints or None)
        return GaugeIM(gauge=gauge, **self.arguments(scope, "gauge"))


_METHODS = Auto, PTIM, SDIM, GaugeIM, VonNeumann, PTGauss, Splitting, Exponential, Adams, RK4
METHODS = {method.__name__: table_for(method, **_METHOD_KEYS) for method in _METHODS}
METHODS["GaugeIM"] = _GaugeIM


class TimeSpec(Spec):
    start: FixedTime = Value.parse(0, fixed=True)
    stop: FixedTime | None = None
    every: FixedTime | None = None
    at: Annotated[list[FixedTime], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.stop is None) == (self.at is None) or (self.at and len(self.model_fields_set) > 1):
            raise ValueError(
                "Give stop, with start and every if you wish, or else only at = [...]."
            )
        return self

    def times(self, scope: Scope, extensions: list[float]) -> Tensor:
        """The save times. Each end in `extensions` adds to them, and changes none."""
        if self.at is not None:
            times = inputs.as_real("time.at", [*build(self.at, scope), *extensions])
            if (times.diff() <= 0).any():
                raise ValueError("time.at must increase. Sort it and remove repeats.")
            return times
        start, stop = build([self.start, self.stop], scope)
        if not -math.inf < start < stop < math.inf:
            raise ValueError(f"time runs from {start:g} to {stop:g}. Give a later, finite stop.")
        every = (stop - start) / 100 if self.every is None else build(self.every, scope)
        every, last = inputs.positive_number("time.every", every), max([stop, *extensions])
        if not (last - start) / every < MAX_SAVES:
            raise ValueError(
                f"time asks for {(last - start) / every:.3g} save times, and the limit is "
                f"{MAX_SAVES:,}. Give a larger every, or an earlier end."
            )
        index = torch.arange(1, (last - start) // every + 1, dtype=torch.float64, device=inputs.CPU)
        regular, ends = start + every * index, index.new_tensor([stop, *extensions])
        apart = (regular[:, None] - ends).abs().amin(1) > 1e-6 * every
        return torch.cat([index.new_tensor([start]), regular[apart], ends]).sort().values


def _observable(name: str) -> str:
    if name not in OBSERVABLES:
        raise ValueError(f"Unknown observable {name[:60]!r}. {suggest(name, OBSERVABLES)}")
    return name


def _operator(given: Any) -> Any:
    if isinstance(given, dict | list):
        return validate(array("any", 2, sparse=True), given)
    return Value.parse(given, variables=("x", "y", "z", "r"))


class OutputSpec(Spec):
    observables: PerAxis[Annotated[str, AfterValidator(_observable)]] | None = None
    operators: dict[str, Annotated[Any, PlainValidator(_operator)]] = Field(default_factory=dict)
    states: Literal["none", "final", "all"] = "none"
    tensorboard: StrictBool = True

    def build(self, scope: Scope) -> dict[str, Any]:
        """The `observables` of `propagate`."""
        space = scope.system._space
        response = ["current" if scope.is_solid else "dipole"] * bool(space.basis.periodic)
        names = [*response, "energy"] if self.observables is None else self.observables
        if any(isinstance(term, Nuclei) for term in scope.system.terms):
            names = [*names, "positions", "velocities", "work"]
        chosen: dict[str, Any] = {name: name for name in names}
        for name, operator in self.operators.items():
            chosen[name] = build(operator, scope)
            if callable(chosen[name]):
                places = space.tight_binding or space.grid(f"The operator {name}")
                values = chosen[name](*places.coordinates)
                chosen[name] = _expectation(inputs.as_real(name, values), scope.system)
        return chosen


def _expectation(values: Tensor, hamiltonian: Hamiltonian) -> Any:
    """Tr(f rho) as a function of the state, for f `(..., Ng)` on the grid."""

    def measure(state: State) -> Tensor:
        charge = (state.phi @ state.sigma * state.phi.conj()).real.sum(-1)
        for _ in hamiltonian.blocks:
            charge = charge.sum(-2)
        return hamiltonian._space.weight * (charge * values.to(charge)).sum(-1)

    return measure


class RunSpec(Spec):
    device: Annotated[str, Field(pattern=r"^(cpu|auto|cuda(:\d+)?)$")] = "cpu"
    dtype: Literal["complex128", "complex64"] = "complex128"
    memory: Annotated[int, PlainValidator(units.parse_bytes)] | None = None
    chunk: Annotated[StrictInt, Field(ge=1)] | None = None
    checkpoint_every: Annotated[float, PlainValidator(units.parse_seconds)] = EVERY


class Document(Spec):
    version: int = 1
    parameters: dict[str, Anything] = Field(default_factory=dict)
    sweep: SweepSpec = Field(default_factory=SweepSpec)
    system: System
    terms: Terms = Field(default_factory=list)
    state: StateSpec = Field(default_factory=StateSpec)
    method: Annotated[Spec, PlainValidator(lambda given: pick(given, METHODS, "Auto"))] = Field(
        default_factory=METHODS["Auto"]
    )
    time: TimeSpec
    output: OutputSpec = Field(default_factory=OutputSpec)
    run: RunSpec = Field(default_factory=RunSpec)

    @property
    def is_reduced(self) -> bool:
        """Whether the system is a crystal in a reduced basis."""
        return isinstance(self.system, Crystal) and self.system.reduced is not None

    @model_validator(mode="before")
    @classmethod
    def _find_misplaced_keys(cls, given: dict[str, Any]) -> dict[str, Any]:
        homes: dict[str, list[type[Spec]]] = {
            **{"state": [StateSpec], "time": [TimeSpec], "output": [OutputSpec], "run": [RunSpec]},
            **{"method": list(METHODS.values()), "system": list(SYSTEMS.values())},
        }
        keys = {name: {k for x in specs for k in x.accepted()} for name, specs in homes.items()}
        for name in (name for name in homes if isinstance(given.get(name), dict)):
            for key in sorted(set(given[name]) - keys[name]):
                for home in (home for home in homes if key in keys[home]):
                    raise ValueError(f"{name}: Unknown key {key!r}. Move it to [{home}].")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.state.counts_electrons or isinstance(self.system, RealMatter)):
            raise ValueError(
                "Add a table [state] with electrons, or with phi and sigma, a ket or a "
                "density_matrix."
            )
        if isinstance(self.system, Crystal | BandModel) and self.state.kick:
            raise ValueError('state.kick: A crystal takes its kick as a term with type = "kick".')
        if self.is_reduced and self.state.is_written:
            raise ValueError(
                "system.reduced: The basis is made from a thermal state, so [state] cannot be "
                "written out. Remove one of them."
            )
        if isinstance(self.system, GridSystem) and not self.terms:
            raise ValueError('A grid needs [[terms]], such as one with type = "kinetic".')
        return self
