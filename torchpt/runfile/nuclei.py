"""The term of type `nuclei`: masses and velocities by atom, and thermal velocities from a seed."""

import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Self, TypeVar

import numpy as np
import torch
from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.errors import InputWarning
from torchpt.core.nuclear import NUCLEI, NuclearState
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.terms.nuclei import Nuclei
from torchpt.runfile.toml_table import Spec
from torchpt.runfile.values import Energy, Number, Scope, Value, value_of

T = TypeVar("T")

_LAST = "last of "
_Mass = Annotated[Value, value_of("mass")]
_Speed = Annotated[Value, value_of("velocity")]


def _by_atom(given: Any) -> Any:
    """A bare value as a table for all atoms, and a list as one by number, with its last marked."""
    if isinstance(given, list):
        return {_LAST * (n == len(given)) + str(n): x for n, x in enumerate(given, 1)}
    return given if isinstance(given, dict) else {"all": given}


class NucleiSpec(Spec):
    """`masses` and `velocities` are lists over all the atoms, or tables for some."""

    masses: Annotated[dict[str, _Mass], BeforeValidator(_by_atom)] = Field({})
    velocities: Annotated[dict[str, tuple[_Speed, _Speed, _Speed]], BeforeValidator(_by_atom)] = (
        Field({})
    )
    temperature: Energy | None = None
    seed: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.seed and not self.temperature:
            raise ValueError("A seed draws velocities at a temperature. Add that, or remove it.")
        return self

    @property
    def numbers_atoms(self) -> bool:
        """Whether a table names atoms by their numbers. A list, which has them all, does not."""
        tables = (x for x in (self.masses, self.velocities) if f"{_LAST}{len(x)}" not in x)
        return any(key.isdigit() for table in tables for key in table)

    def build(self, scope: Scope) -> Nuclei:
        if (ions := scope.system._ions) is None:
            raise ValueError(
                'Nuclei move only in a [system] of type = "crystal". That takes a molecule too, '
                'with vacuum = "4 angstrom".'
            )
        symbols = ions.structure.symbols
        masses, velocities = list(ions.structure.masses.unbind(-1)), {}
        for site, mass in _assigned("masses", self.masses, symbols):
            masses[site] = scope.tensor(mass)
        for site, row in _assigned("velocities", self.velocities, symbols):
            velocities[site] = _stack([scope.tensor(x) for x in row], -1)
        every, rest = _stack(masses, -1), ions.structure.velocities
        if self.temperature is not None:
            seed = every.new_zeros(()) if self.seed is None else scope.tensor(self.seed)
            kT, given = scope.tensor(self.temperature), list(velocities)
            if any(row.any() for site, row in enumerate(rest.unbind(-2)) if site not in given):
                warnings.warn(
                    "The temperature of the nuclei replaces the velocities of the structure file. "
                    "Remove temperature to start from those.",
                    InputWarning,
                    stacklevel=2,
                )
            rest = thermal_velocities(every, kT, seed, given, ions.structure.free)
        rows = [velocities.get(site, row) for site, row in enumerate(rest.unbind(-2))]
        return Nuclei(every, _stack(rows, -2))


def at_rest(hamiltonian: Hamiltonian) -> Hamiltonian:
    """`hamiltonian` without the velocities of its atoms, if those are not going to move.

    The file's own warning has named them, in the words of a run file.
    """
    ions = hamiltonian._ions
    if ions is None or any(isinstance(term, Nuclei) for term in hamiltonian.terms):
        return hamiltonian
    structure = replace(ions.structure, velocities=torch.zeros_like(ions.structure.velocities))
    still = copy.copy(hamiltonian)
    still._ions = replace(ions, structure=structure)
    return still


def ionic_facts(hamiltonian: Hamiltonian, count: int, kick: Tensor | None) -> dict[str, Tensor]:
    """What the spectra of `count` members need to know of their ions, if those move.

    That is their charges Z. With a `kick` `(count or 1, 3)` it is also their share of its sum rule,
    and the sum of Z v at the start.
    """
    ions, terms = hamiltonian._ions, [x for x in hamiltonian.terms if isinstance(x, Nuclei)]
    if ions is None or not terms:
        return {}
    nuclei = terms[0]._bind(Binding((count,), space=hamiltonian._space, ions=ions))
    charges = nuclei.initial.new_tensor(ions.charges)
    facts = {"ion_charges": charges[None]}
    if kick is not None:
        velocities = nuclei.allowed(NuclearState.of({NUCLEI: nuclei.initial}).velocities)
        facts["initial_ionic_current"] = charges @ velocities
        facts["ionic_sum_rule"] = nuclei.sum_rule(charges, kick)
    return facts


def thermal_velocities(
    masses: Tensor, kT: Tensor, seeds: Tensor, given: list[int], free: Tensor | None = None
) -> Tensor:
    """Maxwell's distribution for `masses` `(..., atoms)`, as `(..., atoms, 3)`.

    The atoms that are drawn, all but those `given` and the infinite masses, get no total momentum.
    That leaves them kT / 2 for each other degree of freedom, on average. With the projectors `free`
    of constraints, the momentum is removed only along the directions in which every atom may move,
    since no other component of it is conserved.
    """
    if (inputs.as_real("temperature", kT) < 0).any():
        raise ValueError("The temperature of the nuclei is negative. Give one such as '300 K'.")
    if not ((seeds == seeds.round()) & (seeds >= 0) & (seeds < 2**32)).all():
        raise ValueError("seed must be a whole number from 0 to 2^32 - 1.")
    # RandomState, because NumPy keeps its numbers the same in every release.
    shape = masses.shape[-1], 3
    draws = [np.random.RandomState(int(x)).standard_normal(shape) for x in seeds.flatten().tolist()]
    normal = torch.from_numpy(np.stack(draws)).reshape(*seeds.shape, *shape)
    drawn = masses.where(masses.isfinite(), 0)[..., None].clone()
    drawn[..., given, :] = 0
    unit = torch.eye(3, dtype=masses.dtype, device=masses.device)
    free = unit.expand(*shape, 3) if free is None else free
    held = (unit - free).sum(-3)
    common = unit - torch.linalg.pinv(held, atol=1e-9) @ held
    freedom = ((drawn > 0) * free.diagonal(dim1=-2, dim2=-1)).sum((-2, -1))
    if (freedom - common.diagonal(dim1=-2, dim2=-1).sum(-1) < 0.5).any():
        raise ValueError(
            "A temperature needs two atoms or more that may move and whose velocities are drawn, "
            "as their total momentum is removed. Use a larger cell, or give the velocities."
        )
    velocities = normal * (kT[..., None, None] / masses[..., None]).sqrt()
    drift = (drawn * velocities).sum(-2, keepdim=True) / drawn.sum(-2, keepdim=True)
    return (free @ (velocities - drift @ common)[..., None])[..., 0].where(drawn > 0, 0)


def _assigned(name: str, table: dict[str, T], symbols: tuple[str, ...]) -> Iterator[tuple[int, T]]:
    """Each atom that `table` names, with its entry. Numbers come last, and so overrule elements."""
    if f"{_LAST}{len(table)}" in table and len(table) != len(symbols):
        raise ValueError(
            f"{name} lists {len(table)} atoms, and there are {len(symbols)}. List all, or give a "
            f"table by element or atom number, as in {{ {symbols[-1]} = ..., 1 = ... }}."
        )
    for key in sorted(table, key=lambda key: (key != "all", key.isdigit())):
        number = re.fullmatch(rf"(?:{_LAST})?([0-9]{{1,9}})", key)
        place = int(number[1]) - 1 if number else None
        sites = [
            i for i, x in enumerate(symbols) if key == "all" or key.capitalize() == x or i == place
        ]
        if not sites:
            raise ValueError(
                f"{name} has the key {key[:20]!r}, which is no atom. Give an element out of "
                f"{', '.join(dict.fromkeys(symbols))}, or a number from 1 to {len(symbols)}."
            )
        yield from ((site, table[key]) for site in sites)


def _stack(values: list[Tensor], dim: int) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), dim)
