"""What every kind of `[system]` tells the rest of a run file."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from torchpt.basis.tight_binding import TightBinding
from torchpt.core.state import State
from torchpt.hamiltonian.terms.hopping import Hopping
from torchpt.runfile.toml_table import PerAxis, Spec, build
from torchpt.runfile.values import FixedNumber, Scope, Value, Whole

MAX_ATOMS = 500

_FINE = 4096  # k-points, beyond which a model is tried out on a coarse mesh
# Its k-points along each of one, two or three axes. As primes, they divide few other lengths.
_COARSE = (347, 19, 7)

FunctionalName = Annotated[str, Field(pattern=r"^[A-Za-z0-9+*(),. _-]{1,100}$")]


class SystemSpec(Spec):
    """A `[system]` table. `build` returns its Hamiltonian, without the `[[terms]]`."""

    def points(self, scope: Scope) -> int:
        """The grid points or plane waves times the k-points, found without building anything."""
        return 1

    def inputs(self, folder: Path) -> dict[str, Path]:
        """The files that it needs and does not name one by one, for a run file in `folder`."""
        return {}

    def state(self, scope: Scope) -> State:
        """The initial state that comes with the system, which only a molecule has."""
        raise NotImplementedError

    def filling(self, scope: Scope) -> dict[str, float]:
        """The `electrons`, and any `magnetization`, for a `[state]` that gives none."""
        return {}

    def slips(self, scope: Scope) -> Iterator[tuple[str, str]]:
        """The keys that are valid but probably not what was meant, each with its warning."""
        yield from ()


class RealMatter(SystemSpec):
    """Real atoms, which bring their own electrons, so that `[state]` may be left out."""


class BandModel(SystemSpec):
    """A tight-binding or Wannier model."""

    kpoints: PerAxis[Whole]
    kshift: PerAxis[FixedNumber] = Field([Value.parse(0, fixed=True)])
    spin: Literal["restricted", "none", "polarized"] | None = None

    def model(self, scope: Scope, kpoints: Any, kshift: Any) -> tuple[TightBinding, Hopping]:
        """Its basis and its term."""
        raise NotImplementedError

    def on_mesh(self, scope: Scope) -> tuple[TightBinding, Hopping]:
        mesh = one_or_all(self.kpoints, scope), one_or_all(self.kshift, scope)
        basis, term = self.model(scope, *mesh)
        if scope.coarse and math.prod(basis.counts) > _FINE:
            most = _COARSE[sum(count > 1 for count in basis.counts) - 1]
            basis = replace(basis, counts=tuple(min(count, most) for count in basis.counts))
        return basis, term

    def points(self, scope: Scope) -> int:
        first = {name: x.reshape(-1)[0] for name, x in scope.values.items()}
        basis = self.on_mesh(replace(scope, values=first))[0]
        return basis.size * math.prod(basis.counts)


def one_or_all(entries: list[Any], scope: Scope) -> Any:
    """The argument of a key that has one entry per axis, or one for all."""
    return build(entries[0] if len(entries) == 1 else entries, scope)
