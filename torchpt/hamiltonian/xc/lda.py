"""The local density approximation: Slater exchange and Perdew-Wang correlation."""

from torch import Tensor

from torchpt.hamiltonian.xc.functional import (
    FLOOR,
    Evaluation,
    Functional,
    cube_root,
    slater_potential,
)
from torchpt.hamiltonian.xc.pw92 import correlation


class LocalDensity(Functional):
    name = "lda"
    gradient_corrected = False

    def __call__(self, n: Tensor, gradient: Tensor | None) -> Evaluation:
        n = n.clamp(min=FLOOR)
        root = cube_root(n)
        exchange = slater_potential(root, n.shape[1] == 2)
        each, potential = correlation(n, root)
        return Evaluation((n * (0.75 * exchange + each)).sum(1), exchange + potential)


FUNCTIONAL = LocalDensity()
