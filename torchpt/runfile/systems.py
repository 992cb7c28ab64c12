"""The `[system]` of a run file: a model, a grid, matrices or a molecule."""

import functools
import math
import warnings
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator, StrictBool

from torchpt import models
from torchpt.basis.grid import Grid
from torchpt.core.state import State
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.molecules import from_pyscf
from torchpt.runfile.arrays import Array, array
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

MAX_POINTS = 1 << 24

_Spin = Literal["none", "restricted", "polarized"]


class SystemSpec(Spec):
    """A `[system]` table. `build` returns its Hamiltonian, without the `[[terms]]`."""

    def points(self, scope: Scope) -> int:
        """The grid points times the k-points, found without building anything."""
        return 1

    def state(self, scope: Scope) -> State | None:
        """The system's default initial state, if it has one."""
        return None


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
    counts: PerAxis[Whole] = Field(alias="points")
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
        return Grid(*(_one_or_all(key, scope) for key in keys), build(self.stencil, scope))  # type: ignore[call-arg]

    def points(self, scope: Scope) -> int:
        grid, mesh = self._grid(scope), _one_or_all(self.kpoints or [1], scope)
        return grid.size * (math.prod(mesh) if type(mesh) is tuple else mesh ** sum(grid.periodic))

    def build(self, scope: Scope) -> Hamiltonian:
        kpoints = _one_or_all(self.kpoints, scope) if self.kpoints else None
        epsilon = scope.tensor(self.epsilon)
        return Hamiltonian(self._grid(scope), [], self.spin, kpoints=kpoints, epsilon=epsilon)


def _one_or_all(entries: list[Any], scope: Scope) -> Any:
    return build(entries[0] if len(entries) == 1 else entries, scope)


class _Matrices(SystemSpec):
    target: ClassVar[Any] = Hamiltonian.from_matrices
    h0: Annotated[Array, array("energy", 2)]
    position: Annotated[Array, array("length", 2, 3, fixed=True)] | None = None
    spin: _Spin | None = None
    epsilon: Number | None = None


# PySCF evaluates the text of a geometry and of a basis file, so it gets only numbers and names.
_Coordinate = Annotated[Value, value_of("coordinate", fixed=True)]
_Atom = tuple[
    Annotated[str, Field(pattern="^[A-Za-z]{1,2}$")], _Coordinate, _Coordinate, _Coordinate
]


class Molecule(SystemSpec):
    atoms: Annotated[list[_Atom], Field(min_length=1, max_length=500)]
    unit: Literal["angstrom", "bohr"]
    basis: Annotated[str, Field(pattern=r"^[A-Za-z0-9+*(), _-]{1,40}$")]
    xc: Annotated[str, Field(pattern=r"^[A-Za-z0-9+*(),. _-]{1,100}$")] = "hf"
    charge: Whole = Value.parse(0, fixed=True, whole=True)
    unpaired: Whole = Value.parse(0, fixed=True, whole=True)
    unrestricted: StrictBool = False
    temperature: Annotated[Value, value_of("energy", fixed=True)] = Value.parse(0, fixed=True)

    def _solved(self, scope: Scope) -> tuple[Hamiltonian, State]:
        return _molecule(**{name: build(value, scope) for name, value in self})

    def build(self, scope: Scope) -> Hamiltonian:
        return self._solved(scope)[0]

    def state(self, scope: Scope) -> State:
        return self._solved(scope)[1]


@functools.lru_cache(maxsize=1)
def _molecule(
    atoms: tuple[tuple[Any, ...], ...],
    unit: str,
    basis: str,
    xc: str,
    charge: int,
    unpaired: int,
    unrestricted: bool,
    temperature: float,
) -> tuple[Hamiltonian, State]:
    try:
        from pyscf import dft, gto, scf
    except ImportError as error:
        raise ImportError(
            "A molecule needs PySCF. Install torchpt with its extra [pyscf]."
        ) from error
    if not 0 <= temperature < math.inf:
        raise ValueError(f"The temperature is {temperature:g}. Give 0 or a positive one.")
    try:
        geometry = [(symbol, position) for symbol, *position in atoms]
        options = {"unit": unit, "charge": charge, "spin": unpaired, "verbose": 0}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Basis may be available")
            molecule = gto.M(atom=geometry, basis=_basis(basis), **options)
        two_spins = unrestricted or unpaired != 0
        if xc.lower() == "hf":
            mf = (scf.UHF if two_spins else scf.RHF)(molecule)
        else:
            mf = (dft.UKS if two_spins else dft.RKS)(molecule, xc=xc)
        if temperature:
            mf = scf.addons.smearing_(mf, sigma=temperature, method="fermi")
        mf.run(conv_tol=1e-11, conv_tol_grad=1e-8, max_cycle=200, chkfile=None)
    except (RuntimeError, KeyError, AssertionError, ValueError) as error:
        raise ValueError(
            f"PySCF refuses the molecule: {' '.join(str(error).split())}. Check the atoms, basis, "
            "xc, charge and unpaired electrons."
        ) from error
    if not mf.converged:
        raise ValueError("PySCF did not converge. Check the geometry, or give it a temperature.")
    return from_pyscf(mf)


def _basis(name: str) -> str:
    if Path(name).is_file() or Path(name[3:]).is_file():
        raise ValueError(f"it would read the file {name!r} in this folder in place of that basis")
    return name


SYSTEMS: dict[str, type[Spec]] = {
    "grid": GridSystem,
    "matrices": _Matrices,
    "molecule": Molecule,
    "driven_lattice": _Lattice,
    "yukawa_trap": _Trap,
}

System = Annotated[SystemSpec, PlainValidator(lambda given: pick(given, SYSTEMS))]
