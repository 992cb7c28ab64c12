"""The functionals that `xc` can name."""

from torchpt.hamiltonian.xc.functional import GGA, Functional
from torchpt.hamiltonian.xc.lda import LocalDensity
from torchpt.hamiltonian.xc.libxc import Libxc
from torchpt.hamiltonian.xc.pbe import pbe_energy

_OWN: dict[str, Functional] = {
    "lda": LocalDensity(),
    "pbe": GGA("pbe", pbe_energy),
}


def functional_named(xc: object) -> Functional:
    """One of our own, or else libxc's."""
    if not isinstance(xc, str):
        raise ValueError(f"xc is {xc!r}. Give the name of a functional, such as 'lda' or 'pbe'.")
    return _OWN.get(xc.strip().lower()) or Libxc.named(xc.strip())
