"""The base class of every TOML table in a run file, and helpers to read, walk and build them."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    create_model,
    model_validator,
)

from torchpt.runfile.text import suggest
from torchpt.runfile.values import Scope, Value

T = TypeVar("T")

PerAxis = Annotated[list[T], BeforeValidator(lambda x: x if isinstance(x, list) else [x])]
"""A list with one entry per axis. A bare value is read as a list of one."""

# Keys that other codes have, the key that serves here, and how.
_INSTEAD = {
    "spacing dx h": ("points", "the length of the box over the spacing"),
    "n npoints size shape": ("points", "the number of grid points along each axis"),
    "length box radius xmin xmax": ("lower", "and upper, the ends of the box"),
    "dt timestep time_step": ("step", "the time step"),
    "dt interval": ("every", "the spacing of the save times, or else step in [method]"),
    "end t_end tmax t_max duration until": ("stop", "the last time"),
    "wavelength lambda frequency energy": ("omega", 'which also takes a wavelength, as "800 nm"'),
    "intensity strength e0": ("amplitude", 'which also takes an intensity, as "1e13 W/cm^2"'),
    "fwhm width cycles tau sigma": ("duration", "a time: for a Gaussian, the intensity's FWHM"),
    "center centre t0 start": ("delay", "the time at which a pulse starts, or a Gaussian peaks"),
    "vector_potential a": ("given", 'as "A", and then pulse is the vector potential'),
    "cep": ("phase", 'in radians, or as "90 deg"'),
    "direction axis": ("polarization", "one number per axis"),
    "spin multiplicity": ("unpaired", "the number of unpaired electrons, or multiplicity - 1"),
    "functional method": ("xc", "the name of the functional"),
    "smearing t kt": ("temperature", 'as "300 K"'),
    "pseudo pseudopotential": ("ecp", "the name of the core potentials"),
    "ecut encut ecutwfc": ("cutoff", 'the orbitals\' kinetic cut-off, as "12 Ha" or "300 eV"'),
    "structure geometry cif poscar xyz path": ("file", "the name of a CIF, POSCAR or XYZ file"),
    "lattice lattice_vectors vectors a alat": ("cell", "the lattice vectors as rows"),
    "fractional scaled": ("coordinates", 'either "fractional" or "cartesian"'),
    "pseudo pseudos pseudopotential": ("pseudopotentials", 'as { Si = "Si.upf" }'),
    "magmom magmoms": ("moments", "one for each atom"),
    "psi psi0 vector": ("ket", "the amplitudes of a pure state"),
    "rho rho0": ("density_matrix", "the state as a matrix"),
    "gamma kappa strength": ("rate", "which multiplies L rho L^H"),
    "matrix jump l": ("operator", "the jump operator L"),
    "seedname prefix": ("seed", "the path of the Wannier90 files without their suffix"),
    "centers sites positions orbitals": ("centres", "the position of each orbital"),
    "on_site energies": ("onsite", "the energy of each orbital"),
    "from to i j m n sites": ("orbitals", "as [m, n] for <0m|H|Rn>, counted from 1"),
    "r cell offset": ("translation", "the cell R of the second orbital, in whole numbers"),
    "t amplitude value energy": ("hopping", 'an energy, such as "-2.7 eV"'),
    "dephasing tau": ("t2", 'the dephasing time, such as "5 fs"'),
    "kpoints kpts coarse mesh": ("coarse_kpoints", "the mesh of the first ground state"),
    "kpts kmesh mesh": ("kpoints", "the number of k-points along each axis"),
}


def _remedy(key: str, keys: list[str]) -> str:
    for others, (own, meaning) in _INSTEAD.items():
        if key.lower() in others.split() and own in keys:
            return f"Give {own}, {meaning}."
    return suggest(key, keys)


class Spec(BaseModel):
    """A TOML table that refuses unknown keys. `build` passes the given keys to `target`."""

    model_config = ConfigDict(extra="forbid", arbitrary_types_allowed=True, defer_build=True)
    target: ClassVar[Any]

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("Give a table of keys here, under a [heading] or in { }.")
        keys = cls.accepted()
        for key in given:
            if key not in keys:
                raise ValueError(f"Unknown key {key[:60]!r}. {_remedy(key, keys)}")
        return given

    @classmethod
    def accepted(cls) -> list[str]:
        """The keys of this table."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    def arguments(self, scope: Scope, *omitted: str) -> dict[str, Any]:
        given = (name for name, _ in self if name in self.model_fields_set - set(omitted))
        return {name: build(getattr(self, name), scope) for name in given}

    def build(self, scope: Scope) -> Any:
        return type(self).target(**self.arguments(scope))


def table_for(target: Any, **kinds: Any) -> type[Spec]:
    """The table whose keys are those of the `kinds` that `target` takes as arguments.

    A key is required if its argument has no default. One that is left out is not passed on.
    """
    taken = inspect.signature(target).parameters
    keys: dict[str, Any] = {
        key: (kind, ... if taken[key].default is inspect.Parameter.empty else None)
        for key, kind in kinds.items()
        if key in taken
    }
    table = create_model(target.__name__, __base__=Spec, **keys)
    table.target = target
    return table


def build(item: Any, scope: Scope) -> Any:
    """Turn an entry of a table into its Python argument: a tensor, a term, a tuple and so on."""
    if isinstance(item, Value):
        return scope.argument(item)
    if isinstance(item, list | tuple):
        return tuple(build(entry, scope) for entry in item)
    return item.build(scope) if isinstance(item, Spec) else item


def walk(item: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every table and value inside `item`, with its path, such as "terms[2].pulse.omega"."""
    if isinstance(item, Spec | Value):
        yield path, item
    if isinstance(item, Spec | dict):
        for name, entry in dict(item).items():
            yield from walk(entry, f"{path}.{name}".lstrip("."))
    elif isinstance(item, list | tuple):
        for index, entry in enumerate(item, 1):
            yield from walk(entry, f"{path}[{index}]")


def pick(given: Any, kinds: Mapping[str, type[Spec]], default: str | None = None) -> Spec:
    """Read a table as the kind that its `type` names, in any case and with or without - or _."""
    if not isinstance(given, dict):
        raise ValueError(f"Give a table with a type, one of {', '.join(kinds)}.")
    name = given.get("type", default)
    if not isinstance(name, str):
        raise ValueError(f'Add a key such as type = "{next(iter(kinds))}". {suggest("", kinds)}')
    for kind, spec in kinds.items():
        if kind.lower().replace("_", "") == name.lower().replace("_", "").replace("-", ""):
            entries = {key: x for key, x in given.items() if key != "type"}
            for key in (key for key in entries if key not in spec.accepted()):
                others = [other for other in kinds if key in kinds[other].accepted()]
                if others and _remedy(key, spec.accepted()) == suggest(key, spec.accepted()):
                    raise ValueError(
                        f"Unknown key {key!r} for the type {kind}, which takes "
                        f"{', '.join(spec.accepted())}. Remove it, or give a type that has it: "
                        f"{', '.join(others)}."
                    )
            return spec.model_validate(entries)
    raise ValueError(f"Unknown type {name[:60]!r}. {suggest(name, kinds)}")


def table_or(
    table: Callable[[Any], Any], kind: str, *variables: str, may_change: bool = False
) -> PlainValidator:
    """A validator for a formula of `variables`. A TOML table or list goes to `table` instead."""
    parse = functools.partial(Value.parse, kind=kind, variables=variables, may_change=may_change)
    return PlainValidator(lambda x: table(x) if isinstance(x, dict | list) else parse(x))
