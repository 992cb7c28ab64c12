"""Terms given as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Term
from torchpt.hamiltonian.terms.potential import Driven


@dataclass(frozen=True, eq=False)
class Matrix(Term):
    """A Hermitian matrix `(*batch, Ng, Ng)`, times `envelope(t)` if there is one."""

    matrix: Values
    envelope: Callable[..., Any] | None = None

    def _bind(self, binding: Binding) -> BoundTerm:
        if self.envelope is None:
            operator = binding.matrix("The static matrix", self.matrix)
            return Constant(operator, "matrix", local=operator.matrix is None)
        operator = binding.matrix("The drive's matrix", self.matrix)
        return Driven(operator, binding.envelope("The drive's envelope", self.envelope))
