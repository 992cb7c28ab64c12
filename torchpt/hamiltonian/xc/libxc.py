"""Any other LDA, GGA or hybrid, from libxc through PySCF. It is on the CPU, with no gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.extra import require
from torchpt.core.numpy_call import through_numpy
from torchpt.hamiltonian.xc.definition import Definition, UnknownFunctionalError, spelled_out
from torchpt.hamiltonian.xc.functional import FLOOR, Evaluation, ExactExchange, Functional

# By libxc's numbers, the names that pseudopotentials go by.
_NAMES: dict[tuple[int, ...], str] = {(101, 130): "pbe", (116, 133): "pbesol", (106, 131): "blyp"}
_NAMES |= {
    (106, 132): "bp86",
    (110, 131): "olyp",
    (406,): "pbe",
    (428,): "pbe",
    (402,): "blyp",
    (162,): "hcth120",
    (164,): "hcth407",
}
_CHOICES = "Use 'lda', 'pbe', 'pbe0', 'hse06', or an LDA, GGA or hybrid of libxc, such as 'pbesol'."
_REFUSAL = (
    "Functionals from libxc have no gradient. Use xc='lda', 'pbe', 'pbe0' or 'hse06', or take "
    "finite differences over a batch."
)


@dataclass(frozen=True)
class Libxc(Functional):
    """`code` describes the functional as PySCF does."""

    code: str
    name: str
    gradient_corrected: bool
    exact: ExactExchange | None = None

    @classmethod
    def named(cls, xc: str) -> "Libxc":
        """Look `xc` up, and refuse what is not an LDA, a GGA or a hybrid of one."""
        try:
            found = Definition.of(spelled_out(xc))
        except UnknownFunctionalError as error:
            raise ValueError(f"{error} {_CHOICES}") from error
        unserved = {
            "is a meta-GGA": found.family == "MGGA",
            "has non-local (VV10) correlation": found.vv10,
            "is defined with a dispersion term": found.dispersion,
        }
        for what, holds in unserved.items():
            if holds:
                raise ValueError(f"xc={xc!r} {what}, which crystals do not support. {_CHOICES}")
        numbers = tuple(sorted(part.number for part in found.parts))
        name = "lda" if found.family == "LDA" and not found.exact else _NAMES.get(numbers, xc)
        return cls(found.code, name, found.family == "GGA", found.exact)

    def __call__(self, n: Tensor, gradient: Tensor | None) -> Evaluation:
        n = n.clamp(min=FLOOR)
        if require("pyscf.dft.libxc").xc_type(self.code) == "HF":
            return Evaluation(0 * n[:, 0], 0 * n)
        variables = n[:, :, None] if gradient is None else torch.cat([n[:, :, None], gradient], 2)
        found = through_numpy(self._pointwise, variables.movedim(0, 2).flatten(2), _REFUSAL)
        found = found.unflatten(1, (len(n), -1)).movedim(1, 0)
        slopes = found[:, :-1].unflatten(1, variables.shape[1:3])
        flux = None if gradient is None else slopes[:, :, 1:]
        return Evaluation(found[:, -1] * n.sum(1), slopes[:, :, 0], flux)

    def _pointwise(self, variables: np.ndarray) -> np.ndarray:
        """For `(spins, 1 or 4, points)`, the derivatives, then the energy per electron."""
        numint = require("pyscf.dft.numint").NumInt()
        kind = "GGA" if self.gradient_corrected else "LDA"
        return pointwise(numint, self.code, kind, variables)


def pointwise(numint: Any, code: str, kind: str, variables: np.ndarray) -> np.ndarray:
    """Call PySCF on `(spins, variables, points)`: the derivatives, then the energy per electron."""
    spins, _, points = variables.shape
    shaped = variables[:, 0] if kind == "LDA" else variables
    energy, slopes = numint.eval_xc_eff(
        code, shaped if spins == 2 else shaped[0], deriv=1, xctype=kind
    )[:2]
    return np.concatenate([slopes.reshape(-1, points), energy[None]])
