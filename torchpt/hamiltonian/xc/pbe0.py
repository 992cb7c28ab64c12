"""The semilocal part of the hybrid of Adamo and Barone, J. Chem. Phys. 110, 6158 (1999)."""

from torch import Tensor

from torchpt.hamiltonian.xc.functional import Hybrid
from torchpt.hamiltonian.xc.pbe import pbe_correlation, pbe_exchange


def pbe0_energy(n: Tensor, gradient: Tensor, fraction: Tensor) -> Tensor:
    """PBE without the `fraction` `(B, 1)` of its exchange that is exact."""
    return (1 - fraction) * pbe_exchange(n, gradient) + pbe_correlation(n, gradient)


FUNCTIONAL = Hybrid("pbe", pbe0_energy, 0.25)
