"""What a local or gradient-corrected functional provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

FLOOR = 1e-30
"""The least density, which keeps its roots and their gradients finite."""


class Evaluation(NamedTuple):
    """The energy per volume e `(B, points)`, de/dn, and for a GGA de/d(grad n)."""

    energy: Tensor
    potential: Tensor
    flux: Tensor | None = None


class Functional(ABC):
    """E_xc as the integral of e(n, grad n).

    `name` is the one by which pseudopotentials are matched to it. Every LDA has the name "lda".
    """

    name: str
    gradient_corrected: bool

    @abstractmethod
    def __call__(self, n: Tensor, gradient: Tensor | None) -> Evaluation:
        """Evaluate for float64 `n` `(B, spins, points)` and `gradient` `(B, spins, 3, points)`.

        One spin channel holds the total density of an unpolarized gas.
        """


@dataclass(frozen=True)
class GGA(Functional):
    """A functional given by `energy(n, gradient)` alone. Autograd supplies its derivatives."""

    name: str
    energy: Callable[[Tensor, Tensor], Tensor]
    gradient_corrected = True

    def __call__(self, n: Tensor, gradient: Tensor | None) -> Evaluation:
        assert gradient is not None
        keep = torch.is_grad_enabled() and n.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            # Copies, so that the derivative in n does not run on through the gradient made from n.
            variables = [x.clone() if keep else x.detach().clone() for x in (n, gradient)]
            energy = self.energy(*(x.requires_grad_() for x in variables))
            slopes = torch.autograd.grad(energy.sum(), variables, create_graph=keep)
        return Evaluation(energy if keep else energy.detach(), *slopes)


def cube_root(x: Tensor) -> Tensor:
    """For positive x. It is several times faster than a power."""
    return torch.exp(x.log() / 3)
