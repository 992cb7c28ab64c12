"""The functionals that `xc` can name."""

from dataclasses import replace

from torchpt.core.inputs import Values
from torchpt.hamiltonian.xc.functional import GGA, Functional, Hybrid
from torchpt.hamiltonian.xc.hse06 import OMEGA, hse06_energy
from torchpt.hamiltonian.xc.lda import LocalDensity
from torchpt.hamiltonian.xc.libxc import Libxc
from torchpt.hamiltonian.xc.pbe import pbe_energy
from torchpt.hamiltonian.xc.pbe0 import pbe0_energy

_OWN: dict[str, Functional] = {
    "lda": LocalDensity(),
    "pbe": GGA("pbe", pbe_energy),
    "pbe0": Hybrid("pbe", pbe0_energy, 0.25),
    "hse06": Hybrid("pbe", hse06_energy, 0.25, OMEGA),
}


def functional_named(xc: object, fraction: Values | None = None) -> Functional:
    """One of our own, or else libxc's. `fraction` replaces a hybrid's share of exact exchange."""
    if not isinstance(xc, str):
        raise ValueError(f"xc is {xc!r}. Give the name of a functional, such as 'lda' or 'pbe'.")
    functional = _OWN.get(xc.strip().lower()) or Libxc.named(xc.strip())
    if fraction is None:
        return functional
    if not isinstance(functional, Hybrid):
        raise ValueError(f"exchange_fraction does not apply to xc={xc!r}. Use 'pbe0' or 'hse06'.")
    return replace(functional, fraction=fraction)
