"""The `[system]` of a run file: a model, a grid, matrices, a molecule, a crystal or bands."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool

from torchpt import models
from torchpt.basis.grid import Grid
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.runfile import molecule
from torchpt.runfile.arrays import Array, array, by_spin
from torchpt.runfile.crystal import Crystal
from torchpt.runfile.system_spec import (
    MAX_ATOMS,
    FunctionalName,
    RealMatter,
    SystemSpec,
    one_or_all,
)
from torchpt.runfile.tight_binding import TightBindingSystem
from torchpt.runfile.toml_table import PerAxis, Spec, build, pick
from torchpt.runfile.values import (
    Energy,
    FixedLength,
    Frequency,
    Number,
    Scope,
    Value,
    Wavenumber,
    Whole,
    value_of,
)
from torchpt.runfile.wannier import WannierSystem

MAX_POINTS = 1 << 24  # 256^3, at which one orbital takes 268 MB

_Spin = Literal["none", "restricted", "polarized"]


class _Lattice(SystemSpec):
    target: ClassVar[Any] = models.driven_lattice
    cells: Whole = Value.parse(4, fixed=True, whole=True)
    points_per_cell: Whole = Value.parse(64, fixed=True, whole=True)
    omega: Frequency | None = None
    amplitude: Energy | None = None
    epsilon: Number | None = None

    def points(self, scope: Scope) -> int:
        return scope.argument(self.cells) * scope.argument(self.points_per_cell)


class _Trap(_Lattice):
    target: ClassVar[Any] = models.yukawa_trap
    kappa: Wavenumber | None = None
    epsilon0: Number | None = None


class GridSystem(SystemSpec):
    lower: PerAxis[FixedLength]
    upper: PerAxis[FixedLength]
    counts: PerAxis[Annotated[Value, value_of("number", fixed=True, whole=True, key="points")]] = (
        Field(alias="points")
    )
    periodic: PerAxis[StrictBool] = Field([True])
    stencil: Annotated[
        Any,
        PlainValidator(lambda x: x if x == "spectral" else Value.parse(x, fixed=True, whole=True)),
    ] = "spectral"
    spin: _Spin = "none"
    kpoints: PerAxis[Whole] | None = None
    epsilon: Number = Value.parse(1)

    def _grid(self, scope: Scope) -> Grid:
        keys = self.lower, self.upper, self.counts, self.periodic
        return Grid(*(one_or_all(key, scope) for key in keys), build(self.stencil, scope))  # type: ignore[call-arg]

    def points(self, scope: Scope) -> int:
        grid, mesh = self._grid(scope), one_or_all(self.kpoints or [1], scope)
        return grid.size * (math.prod(mesh) if type(mesh) is tuple else mesh ** sum(grid.periodic))

    def build(self, scope: Scope) -> Hamiltonian:
        kpoints = one_or_all(self.kpoints, scope) if self.kpoints else None
        epsilon = scope.tensor(self.epsilon)
        return Hamiltonian(self._grid(scope), [], self.spin, kpoints=kpoints, epsilon=epsilon)


class Matrices(SystemSpec):
    target: ClassVar[Any] = Hamiltonian.from_matrices
    h0: Annotated[Spec, by_spin(array("energy", 2, sparse=True))]
    position: Annotated[Array, array("length", 2, 3, fixed=True, sparse=True)] | None = None
    spin: _Spin | None = None
    epsilon: Number | None = None


# PySCF evaluates the text of a geometry and of a basis file, so it gets only numbers and names.
_Coordinate = Annotated[Value, value_of("coordinate", fixed=True)]
_Atom = tuple[
    Annotated[str, Field(pattern="^[A-Za-z]{1,2}$")], _Coordinate, _Coordinate, _Coordinate
]


_Library = Annotated[str, Field(pattern=r"^[A-Za-z0-9+*(), _-]{1,40}$")]


class Molecule(RealMatter):
    atoms: Annotated[list[_Atom], Field(min_length=1, max_length=MAX_ATOMS)]
    unit: Literal["angstrom", "bohr"]
    basis: _Library
    ecp: Annotated[
        dict[str, _Library],
        BeforeValidator(lambda x: x if isinstance(x, dict) else {"": x or "none"}),
    ] = Field(default_factory=dict)
    xc: FunctionalName = "hf"
    charge: Whole = Value.parse(0, fixed=True, whole=True)
    unpaired: Whole = Value.parse(0, fixed=True, whole=True)
    unrestricted: StrictBool = False
    temperature: Annotated[Value, value_of("energy", fixed=True)] = Value.parse(0, fixed=True)

    def _solved(self, scope: Scope) -> tuple[Hamiltonian, State]:
        keys = {name: build(value, scope) for name, value in self}
        keys["xc"] = molecule.functional(self.xc)
        if scope.revision == 1:
            return molecule.converged(**keys | {"ecp": (("", "none"),)}, fix_spin=False)
        keys["ecp"] = tuple(sorted(self.ecp.items()))
        return molecule.converged(**keys, fix_spin="unpaired" in self.model_fields_set)

    def filling(self, scope: Scope) -> dict[str, float]:
        hamiltonian, state = self._solved(scope)
        electrons = state.sigma.diagonal(0, -2, -1).real.sum().item() * hamiltonian._space.weight
        filling: dict[str, float] = {"electrons": round(electrons)}
        if hamiltonian.spin == "polarized" and "unpaired" in self.model_fields_set:
            filling["magnetization"] = build(self.unpaired, scope)
        return filling

    def build(self, scope: Scope) -> Hamiltonian:
        return self._solved(scope)[0]

    def state(self, scope: Scope) -> State:
        return self._solved(scope)[1]


SYSTEMS: dict[str, type[Spec]] = {
    "grid": GridSystem,
    "matrices": Matrices,
    "molecule": Molecule,
    "crystal": Crystal,
    "tight_binding": TightBindingSystem,
    "wannier90": WannierSystem,
    "driven_lattice": _Lattice,
    "yukawa_trap": _Trap,
}

System = Annotated[SystemSpec, PlainValidator(lambda given: pick(given, SYSTEMS))]
