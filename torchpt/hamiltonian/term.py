"""The two forms of a term: what the user writes, and what the engine evaluates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.batch import Batched

if TYPE_CHECKING:
    from torchpt.hamiltonian.binding import Binding


class Term(ABC):
    """A description of one summand of H. It holds the user's arguments untouched."""

    @abstractmethod
    def _bind(self, binding: "Binding") -> "BoundTerm":
        """Check the arguments and lay them out for one batch, precision and device."""


class BoundTerm(Batched, ABC):
    """A term bound to a flat batch. Its flags tell the methods what structure they may use."""

    name = "term"
    """The label of its energy."""
    static = False
    """It depends on neither the time nor rho."""
    nonlinear = False
    """It depends on rho."""
    local = False
    """Its operator is diagonal, and reads nothing of rho but `Density.by_spin`."""
    hermitian = True
    compressible = False
    """It is so costly that an iteration should hold `compress` fixed for a while."""

    @abstractmethod
    def operator(self, t: Tensor, density: Density) -> Operator:
        """The operator at float64 times `t`, `(B or 1,)`."""

    def added_to(self, other: Operator, t: Tensor, density: Density) -> Operator:
        """`other` plus this part's operator. A dense part can do that in one pass over memory."""
        return other + self.operator(t, density)

    def energy(self, t: Tensor, density: Density) -> Tensor:
        """The energy `(B,)` whose derivative with respect to rho is `operator`."""
        return self.operator(t, density).expectation(density)

    def compress(self, t: Tensor, density: Density) -> "BoundTerm":
        """A cheap, constant part that acts on `density.phi` exactly as this one does."""
        return self


@dataclass(frozen=True)
class Constant(BoundTerm):
    """A part that is the same operator at all times."""

    value: Operator
    name: str = "term"
    local: bool = False
    hermitian: bool = True
    static = True

    def operator(self, t: Tensor, density: Density) -> Operator:
        return self.value
