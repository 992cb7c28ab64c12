"""The quantities that an exact propagation keeps."""

from torch import Tensor

from torchpt.core.algebra import norm, product, trace
from torchpt.core.state import Factors

STRUCTURE = ("orthogonality", "hermiticity")
TRACES = ("trace", "trace2", "trace3")
BALANCE = "energy_less_work"
"""The total energy less the work from outside, in hartree. Only runs with moving nuclei have it."""
CONSTANTS = (*TRACES, BALANCE)
"""Those that keep their first value. The others stay zero."""


def unit_of(name: str) -> str:
    return "hartree" if name == BALANCE else "1"


def invariants(state: Factors, weight: float) -> dict[str, Tensor]:
    """||Phi^H Phi - I||_F, ||sigma - sigma^H||_F and Tr sigma^1,2,3, each float64 `(B,)`."""
    return of_orbitals(state.phi) | of_occupations(state.sigma, weight)


def of_orbitals(phi: Tensor) -> dict[str, Tensor]:
    defect = product(phi, phi.mH)
    defect.diagonal(dim1=-2, dim2=-1).sub_(1)
    return {"orthogonality": norm(defect).double()}


def of_occupations(sigma: Tensor, weight: float) -> dict[str, Tensor]:
    """Traces are summed over the blocks with `weight`, so that the first counts electrons."""
    square = sigma @ sigma
    traces = trace(sigma), trace(square), (square * sigma.mT).sum((-2, -1))
    found = {name: weight * x.real.double().sum(1) for name, x in zip(TRACES, traces, strict=True)}
    return {"hermiticity": norm(sigma - sigma.mH).double()} | found
