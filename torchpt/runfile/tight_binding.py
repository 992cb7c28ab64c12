"""The `[system]` of type `tight_binding`: its bonds, or the arguments of `from_tight_binding`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator
from torch import Tensor

from torchpt.basis.tight_binding import TightBinding
from torchpt.core import inputs
from torchpt.hamiltonian import tight_binding
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.hopping import Hopping
from torchpt.runfile import bonds, units
from torchpt.runfile.arrays import Array, array, by_spin, validate
from torchpt.runfile.bonds import Bond
from torchpt.runfile.system_spec import BandModel
from torchpt.runfile.toml_table import Spec, build
from torchpt.runfile.values import Scope


def _lengths(*ranks: int) -> PlainValidator:
    """A validator for an array of lengths, or of plain numbers if other keys give their unit."""

    def read(given: Any, info: ValidationInfo) -> Any:
        fractions = info.field_name == "centres" and info.data.get("coordinates") == "fractional"
        kind = "coordinate" if fractions or info.data.get("unit") else "length"
        given = given if isinstance(given, dict | list) else [given]
        return validate(array(kind, *ranks, fixed=True), given)

    return PlainValidator(read)


def _real_entries(given: Any, info: ValidationInfo) -> Any:
    if bonds.is_imaginary(given):
        parts = "real energies" if info.field_name == "onsite" else "{ real = [...], imag = [...] }"
        raise ValueError(f"An entry is imaginary. Give {parts}.")
    return given


class TightBindingSystem(BandModel):
    unit: Literal["angstrom", "bohr"] | None = None
    coordinates: Literal["fractional", "cartesian"] | None = None
    cell: Annotated[Array, _lengths(1, 2)]
    centres: Annotated[Array, _lengths(1, 2)] | None = None
    onsite: Annotated[Array, array("energy", 1), BeforeValidator(_real_entries)] | None = None
    bonds: Annotated[list[Bond], Field(min_length=1)] | None = None
    translations: Annotated[Array, array("number", 1, 2, fixed=True)] | None = None
    hoppings: (
        Annotated[Spec, by_spin(array("energy", 3)), BeforeValidator(_real_entries)] | None
    ) = None
    position: Annotated[Array, _lengths(4)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        written, whole = given & {"bonds", "onsite"}, given & {"translations", "hoppings"}
        if written and (other := whole or given & {"position"}):
            raise ValueError(
                f"{min(written)} does not go with {min(other)}. Give bonds and onsite, or else "
                "translations and hoppings with any position."
            )
        if not written and len(whole) < 2:
            raise ValueError(
                "Give bonds, such as [{ orbitals = [1, 2], translation = [1, 0], hopping = "
                '"-2.7 eV" }], or both translations and hoppings.'
            )
        if self.coordinates and not self.centres:
            raise ValueError("coordinates says how centres are given. Add those, or remove it.")
        return self

    def build(self, scope: Scope) -> Hamiltonian:
        basis, term = self.on_mesh(scope)
        spin = self.spin or "restricted"
        return Hamiltonian._of_model(basis, term, spin, tight_binding.GIVE_POSITIONS)

    def model(self, scope: Scope, kpoints: Any, kshift: Any) -> tuple[TightBinding, Hopping]:
        scale = units.size(self.unit or "bohr")
        cell = scale * self.cell.build(scope)
        position = None if self.position is None else scale * self.position.build(scope)
        centres = self._centres(cell, scale, scope)
        if self.hoppings is None:
            onsite = inputs.as_real("onsite", self.onsite.build(scope)) if self.onsite else None
            size = _orbitals(centres, onsite)
            translations, hoppings = bonds.matrices(
                self.bonds or [], onsite, size, len(cell), scope
            )
        else:
            translations, hoppings = build([self.translations, self.hoppings], scope)
        return tight_binding.model(cell, translations, hoppings, kpoints, kshift, centres, position)

    def _centres(self, cell: Tensor, scale: float, scope: Scope) -> Tensor | None:
        """Cartesian, in bohr."""
        if self.centres is None:
            return None
        given = inputs.as_real("centres", self.centres.build(scope))
        given = given[:, None] if given.ndim == len(cell) == 1 else given
        if self.coordinates == "fractional" and cell.numel() == given.shape[-1] ** 2:
            return given @ inputs.as_real("cell", cell).reshape(given.shape[-1], -1)
        return scale * given  # whose shape, if it is wrong, is refused with the model


def _orbitals(centres: Tensor | None, onsite: Tensor | None) -> int | None:
    """Their number, if either key tells it."""
    if onsite is None:
        return None if centres is None else len(centres)
    if centres is not None and centres.ndim == 2 and len(centres) != onsite.shape[-1]:
        raise ValueError(
            f"centres has {len(centres)} orbitals, and onsite {onsite.shape[-1]}. Give both one "
            "entry for each."
        )
    return int(onsite.shape[-1])
