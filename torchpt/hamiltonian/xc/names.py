"""The functionals that `xc` can name."""

import importlib
from dataclasses import replace

from torchpt.core.inputs import Values
from torchpt.hamiltonian.xc.functional import Functional, Hybrid
from torchpt.hamiltonian.xc.libxc import Libxc

_OWN = ("lda", "pbe", "pbe0", "hse06")  # Each is a file beside this one that defines `FUNCTIONAL`.


def functional_named(xc: object, fraction: Values | None = None) -> Functional:
    """One of our own, or else libxc's. `fraction` replaces a hybrid's share of exact exchange."""
    if not isinstance(xc, str):
        raise ValueError(f"xc is {xc!r}. Give the name of a functional, such as 'lda' or 'pbe'.")
    if (name := xc.strip().lower()) in _OWN:
        functional = importlib.import_module(f"torchpt.hamiltonian.xc.{name}").FUNCTIONAL
    else:
        functional = Libxc.named(xc.strip())
    if fraction is None:
        return functional
    if not isinstance(functional, Hybrid):
        raise ValueError(f"exchange_fraction does not apply to xc={xc!r}. Use 'pbe0' or 'hse06'.")
    return replace(functional, fraction=fraction)
