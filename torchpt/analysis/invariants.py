"""The quantities that an exact propagation keeps."""

from torch import Tensor

from torchpt.algebra import identity, norm, overlap, trace
from torchpt.state import Factors

STRUCTURE = ("orthogonality", "hermiticity")
TRACES = ("trace", "trace2", "trace3")


def invariants(state: Factors, weight: float) -> dict[str, Tensor]:
    """||Phi^H Phi - I||_F, ||sigma - sigma^H||_F and Tr sigma^1,2,3, each float64 `(B,)`.

    Traces are summed over the blocks with `weight`, so that the first counts electrons.
    """
    phi, sigma = state.phi, state.sigma
    square = sigma @ sigma
    defects = (overlap(phi, phi) - identity(sigma.shape[-1], sigma), sigma - sigma.mH)
    traces = (trace(sigma), trace(square), (square * sigma.mT).sum((-2, -1)))
    values = [norm(defect).double() for defect in defects]
    values += [weight * value.real.double().sum(1) for value in traces]
    return dict(zip(STRUCTURE + TRACES, values, strict=True))
