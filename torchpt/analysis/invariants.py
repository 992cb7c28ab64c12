"""The quantities that an exact propagation keeps."""

from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core.algebra import product, squared_norm, trace
from torchpt.core.nuclear import NUCLEI
from torchpt.hamiltonian.bound import BoundHamiltonian

STRUCTURE = ("orthogonality", "hermiticity")
TRACES = ("trace", "trace2", "trace3")
BALANCE = "energy_less_work"
"""The total energy less the work from outside, in hartree. Only runs with moving nuclei have it."""
CONSTANTS = (*TRACES, BALANCE)  # Those that keep their first value. The others stay zero.


def unit_of(name: str) -> str:
    return "hartree" if name == BALANCE else "1"


def conserved(system: BoundHamiltonian) -> tuple[str, ...]:
    """The invariants that should hold in a run. An absorber takes the traces off the list."""
    return STRUCTURE + TRACES * system.hermitian + (BALANCE,) * (NUCLEI in system.classical)


def orthogonality(space: Space, phi: Tensor) -> Tensor:
    """||Phi^H Phi - I||_F, float64 `(B,)`."""
    if phi.shape[2] == 1:  # a product of single rows is several times slower
        return space.norm(squared_norm(phi, 1) - 1).double()
    defect = product(phi, phi.mH)
    defect.diagonal(dim1=-2, dim2=-1).sub_(1)
    return space.norm(defect).double()


def of_occupations(space: Space, sigma: Tensor) -> dict[str, Tensor]:
    """||sigma - sigma^H||_F, and Tr sigma^1,2,3 per cell, so that the first counts electrons."""
    square = sigma @ sigma
    traces = trace(sigma), trace(square), (square * sigma.mT).sum((-2, -1))
    found = {name: space.per_cell(x.real.double()) for name, x in zip(TRACES, traces, strict=True)}
    return {"hermiticity": space.norm(sigma - sigma.mH).double()} | found
