"""The `[system]` of type `crystal`: a `Geometry`, with the arguments of `from_atoms`."""

import contextlib
import math
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, model_validator
from scipy.fft import next_fast_len

from torchpt.atoms import gth
from torchpt.atoms.ions import Ions
from torchpt.atoms.library import choose_pseudopotentials
from torchpt.atoms.structure import Structure, total_charge
from torchpt.basis.plane_waves import least_grid, wave_count
from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.hamiltonian.crystal import most_parts, three_counts, unused, warn_of_cutoff
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.xc.names import functional_named
from torchpt.runfile import revisions
from torchpt.runfile.arrays import Attachment
from torchpt.runfile.geometry import Geometry, Placed, attachment
from torchpt.runfile.system_spec import FunctionalName, one_or_all
from torchpt.runfile.toml_table import PerAxis, Spec, build
from torchpt.runfile.values import FixedNumber, Number, Scope, Value, Whole, value_of

_SMALL_CELL = 1000.0  # cubic angstrom, below which one k-point is far from enough for a solid
_TRIED = 5  # k-points, on which a trial is made whatever the mesh
_COARSE_SPACING = 0.3  # per bohr, between the k-points from which a basis is reduced by default
_FEWEST_FUNCTIONS = 30  # of a reduced basis whose size is yet to be chosen
_COPY = re.compile(re.escape(tempfile.gettempdir()) + r"[/\\]torchpt-\w+[/\\]\d+[/\\]")
_NO_SLIPS: Any = {"action": "ignore", "category": InputWarning}  # `slips` has given them once


def _pseudopotential(given: Any) -> str | Attachment:
    return given if isinstance(given, str) and gth.NAME.fullmatch(given) else attachment(given)


class Reduced(Spec):
    """The arguments of `reduce_basis`, and the mesh of the ground state that it starts from."""

    coarse_kpoints: PerAxis[Whole] | None = None
    size: Whole | None = None
    reach: Annotated[Value, value_of("vector potential", fixed=True)] | None = None


class Crystal(Geometry):
    cutoff: Annotated[Value, value_of("energy", fixed=True)]
    xc: FunctionalName = "lda"
    kpoints: PerAxis[Whole] | None = None
    kshift: PerAxis[FixedNumber] = Field([Value.parse(0, fixed=True)])
    fft: PerAxis[Whole] | None = None
    pseudopotentials: dict[str, Annotated[Any, PlainValidator(_pseudopotential)]] = Field({})
    spin: Literal["restricted", "polarized"] | None = None
    exchange_fraction: Number | None = None
    symmetry: StrictBool = True
    reduced: Reduced | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.moments and self.spin != "polarized":
            raise ValueError('Magnetic moments need spin = "polarized". Add it.')
        if self.reduced is not None and self.kpoints is None:
            raise ValueError("A reduced basis needs the mesh of the run. Add, say, kpoints = 12.")
        return self

    def has_spin(self) -> bool:
        return self.spin != "restricted"

    def points(self, scope: Scope) -> int:
        """The functions of the fewest k-points that symmetry could leave."""
        cell = Structure.of(self.placed(scope, most=1).geometries[0]).cell
        size = wave_count(cell, self._cutoff(scope))
        if self.reduced is not None:
            size = min(size, build(self.reduced.size, scope) or _FEWEST_FUNCTIONS)
        return size * math.ceil(math.prod(self.mesh(scope)) / most_parts(self.symmetry))

    def is_sampled(self, scope: Scope) -> bool:
        """Whether it is built for a trial, and has more k-points than that needs."""
        return scope.coarse and math.prod(self.mesh(scope)) > _TRIED

    def for_trial(self, hamiltonian: Hamiltonian, scope: Scope) -> Hamiltonian:
        """Its `hamiltonian`, on a sample of the k-points if it `is_sampled`."""
        return hamiltonian._sample(_TRIED) if self.is_sampled(scope) else hamiltonian

    def filling(self, scope: Scope) -> dict[str, float]:
        atoms = self.placed(scope, most=1).geometries[0]
        with warnings.catch_warnings(**_NO_SLIPS):
            return {"electrons": math.fsum(self._ions(atoms, scope).charges) - total_charge(atoms)}

    def slips(self, scope: Scope) -> Iterator[tuple[str, str]]:
        placed = self._ready(scope, most=1)
        atoms = placed.geometries[0]
        if not self._sweeps_frames(scope):
            yield from self._notes(placed)
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            warn_of_cutoff(ions := self._ions(atoms, scope), self._cutoff(scope))
        for text in (str(x.message) for x in caught if x.category is InputWarning):
            yield "cutoff" if text.startswith("cutoff") else "pseudopotentials", _as_named(text)
        yield from unused(ions.structure, self.mesh(scope), self._spin(atoms, scope))
        if self.kpoints is None and atoms.pbc.any() and atoms.get_volume() < _SMALL_CELL:
            text = "A solid needs a mesh, such as kpoints = 4. Give 1 for Gamma alone"
            yield "kpoints", f"{text}, or for a molecule vacuum in place of a cell."

    def build(self, scope: Scope) -> Hamiltonian:
        """In plane waves, and on the coarse mesh if it is to be `reduced`."""
        placed, cutoff = self._ready(scope), self._cutoff(scope)
        geometries = placed.geometries
        for key, text in self._notes(placed) if self._sweeps_frames(scope) else ():
            warnings.warn(f"system.{key}: {text}", InputWarning, stacklevel=2)
        fft = one_or_all(self.fft, scope) if self.fft else None
        if self.moves(scope) and not fft:  # the grid must not follow the symmetry of a chunk
            least = least_grid(Structure.of(geometries[0]).cell, cutoff)
            fft = tuple(next_fast_len(count, real=True) for count in least)
        with self._choices(scope) as choices, warnings.catch_warnings(**_NO_SLIPS):
            warnings.filterwarnings("always", "Some of the geometries")  # `slips` sees only one
            return Hamiltonian.from_atoms(
                geometries if len(geometries) > 1 else geometries[0],
                cutoff,
                xc=self.xc,
                kpoints=self._kpoints(geometries[0], scope),
                kshift=one_or_all(self.kshift, scope),
                fft=fft,
                pseudopotentials=choices,
                spin=self._spin(geometries[0], scope),
                exchange_fraction=build(self.exchange_fraction, scope),
                symmetry=self.symmetry,
            )

    def _kpoints(self, atoms: Any, scope: Scope) -> Any:
        """Those of the plane waves."""
        if self.reduced is None:
            return one_or_all(self.kpoints, scope) if self.kpoints else None
        if self.reduced.coarse_kpoints:
            return three_counts("coarse_kpoints", one_or_all(self.reduced.coarse_kpoints, scope))
        widths = np.linalg.norm(Structure.of(atoms).cell.reciprocal.vectors, axis=1)
        return np.minimum(np.ceil(widths / _COARSE_SPACING), self.mesh(scope)).astype(int).tolist()

    def _notes(self, placed: Placed) -> list[tuple[str, str]]:
        return placed.notes + [("file", x) for x in self.slips_of_bonds(placed.geometries[0])]

    def _sweeps_frames(self, scope: Scope) -> bool:
        """Then each build gives its own notes, since `slips` sees only some of the frames."""
        return self.frame is not None and bool(self.frame.parameters & scope.swept)

    def _ready(self, scope: Scope, most: int | None = None) -> Placed:
        """The atoms, with the symmetry that spares k-points, and the keys by axis checked."""
        placed = self.placed(scope, most, idealise=self.symmetry and max(self.mesh(scope)) > 1)
        by_axis = {key: getattr(self, key) for key in ("kpoints", "kshift", "fft")}
        by_axis["coarse_kpoints"] = self.reduced and self.reduced.coarse_kpoints
        for key, given in by_axis.items():
            values = build(given or [], scope)
            if len(values) == 3 and len({values[axis] for axis in placed.mixed}) > 1:
                axes = " and ".join(str(axis + 1) for axis in placed.mixed)
                if scope.revision <= 2:
                    placed.notes.append((key, revisions.OTHER_AXES))
                    continue
                raise ValueError(
                    f"{key} = {list(values)} goes by the axes of the given cell, and primitive "
                    f"mixes its axes {axes}. Give those one value, or remove primitive."
                )
        return placed

    def _spin(self, atoms: Any, scope: Scope) -> str:
        """The key, or else what the moments in the file call for."""
        magnetic = scope.revision > 2 and atoms.get_initial_magnetic_moments().any()
        return self.spin or ("polarized" if magnetic else "restricted")

    def mesh(self, scope: Scope) -> tuple[int, ...]:
        return three_counts("kpoints", one_or_all(self.kpoints or [1], scope))

    def _cutoff(self, scope: Scope) -> float:
        return inputs.positive_number("cutoff", build(self.cutoff, scope))

    def _ions(self, atoms: Any, scope: Scope) -> Ions:
        structure, xc = Structure.of(atoms), functional_named(self.xc)
        with self._choices(scope) as choices:
            kind = xc.name, xc.gradient_corrected
            chosen = choose_pseudopotentials(structure.elements, choices, *kind)
        return Ions(structure, chosen, structure.positions)

    @contextlib.contextmanager
    def _choices(self, scope: Scope) -> Iterator[dict[str, str | Path]]:
        """The pseudopotentials, with their stored files laid out on this machine's disk."""
        choices: dict[str, str | Path] = {}
        with tempfile.TemporaryDirectory(prefix="torchpt-") as folder:
            for index, (element, choice) in enumerate(self.pseudopotentials.items()):
                if isinstance(choice, Attachment):
                    content, choice = scope.files[choice.file], choice.file.replace("\\", "/")
                    choice = Path(folder, str(index), Path(choice).name)
                    choice.parent.mkdir()
                    choice.write_bytes(content)
                choices[element.capitalize()] = choice
            try:
                yield choices
            except ValueError as error:
                raise ValueError(_as_named(str(error))) from error


def _as_named(message: str) -> str:
    """`message` with the copies of files under the names that they were given."""
    return _COPY.sub("", message)
