"""The quantities that an exact propagation keeps."""

from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import ranks
from torchpt.core.algebra import product, squared_norm, trace
from torchpt.core.nuclear import NUCLEI
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.solvers import small

STRUCTURE = ("orthogonality", "hermiticity")
TRACES = ("trace", "trace2", "trace3")
BALANCE = "energy_less_work"
"""The total energy less the work from outside, in hartree. Only runs with moving nuclei have it."""
CONSTANTS = (*TRACES, BALANCE)  # Those that keep their first value. The others stay zero.
RANK, DISCARDED = "rank", "discarded_weight"
"""Those of a dissipative run. They are recorded with the invariants, and are expected to change."""
_SAME_COUNT = 1e-5  # relatively, which single precision keeps


def unit_of(name: str) -> str:
    return "hartree" if name == BALANCE else "1"


def conserved(system: BoundHamiltonian, sigma: Tensor | None = None) -> tuple[str, ...]:
    """The invariants that should hold in a run from `sigma`.

    An absorber changes all the traces, and dissipation all but the first. That too changes under a
    relaxation to another number of electrons.
    """
    traces: tuple[str, ...] = TRACES[:1] if system.dissipation else TRACES
    if sigma is not None and system.relaxation and system.relaxation.occupations is not None:
        counts = (
            system.space.sum(system.relaxation.occupations),
            system.space.sum(trace(sigma).real),
        )
        traces *= bool(((counts[0] - counts[1]).abs() <= _SAME_COUNT * counts[1]).all())
    return STRUCTURE + traces * system.hermitian + (BALANCE,) * (NUCLEI in system.classical)


def orthogonality(space: Space, phi: Tensor, padded: bool = False) -> Tensor:
    """||Phi^H Phi - I||_F, float64 `(B,)`. If it is `padded`, orbitals of zero are left out."""
    if padded and ranks.has_shared_identity(phi):
        return phi.real.new_zeros(len(phi)).double()
    unit = ranks.occupied(phi).to(phi.real.dtype) if padded else 1
    if phi.shape[2] == 1:  # a product of single rows is several times slower
        return space.norm(squared_norm(phi, 1) - unit).double()
    defect = product(phi, phi.mH)
    defect.diagonal(dim1=-2, dim2=-1).sub_(unit)
    return space.norm(defect).double()


def rank(phi: Tensor) -> Tensor:
    """The most orbitals in any block of `phi` `(Q, B, K, N, Ng)`, float64 `(Q, B)`."""
    if ranks.has_shared_identity(phi):
        return phi.real.new_full(phi.shape[:2], phi.shape[3]).double()
    return ranks.occupied(phi).sum(-1).amax(-1).double()


def of_occupations(space: Space, sigma: Tensor) -> dict[str, Tensor]:
    """||sigma - sigma^H||_F, and Tr sigma^1,2,3 per cell, so that the first counts electrons."""
    square = small.product(sigma, sigma)
    traces = trace(sigma), trace(square), (square * sigma.mT).sum((-2, -1))
    found = {name: space.per_cell(x.real.double()) for name, x in zip(TRACES, traces, strict=True)}
    return {"hermiticity": space.norm(sigma - sigma.mH).double()} | found
