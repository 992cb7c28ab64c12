"""The contract of a named observable. See "Adding other parts" in docs/architecture.md."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian


@dataclass(frozen=True)
class Moment:
    """All that an observable may read. `t` is float64 `(B or 1,)`, and `initial` starts the run."""

    system: BoundHamiltonian
    t: Tensor
    density: Density
    initial: Factors
    state: Factors  # Its classical variables have acted on `system`.


@dataclass(frozen=True)
class Observable:
    """`measure` gives `(B, ...)`. `unit` and `axes`, the names of its further axes, label files."""

    measure: Callable[[Moment], Tensor]
    unit: str
    axes: tuple[str, ...] = ()
