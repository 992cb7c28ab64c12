"""What a local, gradient-corrected or hybrid functional provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpt.core import inputs
from torchpt.core.batch import Batched
from torchpt.core.inputs import Values
from torchpt.core.layout import BatchLayout

FLOOR = 1e-30  # The least density, which keeps its roots and their gradients finite.


class Evaluation(NamedTuple):
    """The energy per volume e `(B, points)`, de/dn, and for a GGA de/d(grad n)."""

    energy: Tensor
    potential: Tensor
    flux: Tensor | None = None


class ExactExchange(NamedTuple):
    """The interaction `fraction` (`full` + `short` erfc(`omega` r)) / r of a hybrid.

    If `yukawa`, exp(-`omega` r) takes the place of erfc.
    """

    fraction: Values
    full: float
    short: float = 0.0
    omega: float = 0.0
    yukawa: bool = False


class Functional(ABC):
    """E_xc as the integral of e(n, grad n).

    `name` is the one by which pseudopotentials are matched to it. Every LDA has the name "lda".
    """

    name: str
    gradient_corrected: bool

    @property
    def exact(self) -> ExactExchange | None:
        """What a hybrid adds to e."""
        return None

    def bound(self, layout: BatchLayout) -> "Functional":
        """With its parameters laid out for a batch."""
        return self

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
        return _with_slopes(self.energy, n, gradient)


@dataclass(frozen=True, eq=False)
class Hybrid(Functional, Batched):
    """A GGA `energy(n, gradient, fraction)`, and a `fraction` of exact exchange.

    With an `omega`, that exchange is the short range erfc(omega r) / r.
    """

    name: str
    energy: Callable[[Tensor, Tensor, Tensor], Tensor]
    fraction: Values
    omega: float = 0.0
    gradient_corrected = True

    @property
    def exact(self) -> ExactExchange:
        return ExactExchange(
            self.fraction, float(not self.omega), float(self.omega > 0), self.omega
        )

    def bound(self, layout: BatchLayout) -> Functional:
        fraction = inputs.as_real("exchange_fraction", self.fraction)
        if (fraction - 0.5).abs().max() > 0.501:  # which leaves room for a finite difference
            raise ValueError("exchange_fraction is outside [0, 1]. Give a share, such as 0.25.")
        return replace(self, fraction=layout.flat("exchange_fraction", fraction, 0))

    def __call__(self, n: Tensor, gradient: Tensor | None) -> Evaluation:
        assert isinstance(self.fraction, Tensor)
        assert gradient is not None
        members = max(len(n), len(self.fraction))
        n, gradient = (x.expand(members, *x.shape[1:]) for x in (n, gradient))
        return _with_slopes(self.energy, n, gradient, self.fraction[:, None])


def _with_slopes(function: Callable[..., Tensor], *arguments: Tensor) -> Evaluation:
    """`function` and its derivatives in the first two `arguments`, by autograd."""
    keep = torch.is_grad_enabled() and any(x.requires_grad for x in arguments)
    with torch.inference_mode(False), torch.enable_grad():
        # Copies, so that the derivative in n does not run on through the gradient made from n.
        copies = [x.clone() if keep else x.detach().clone() for x in arguments]
        variables = [x.requires_grad_() for x in copies[:2]]
        energy = function(*copies)
        slopes = torch.autograd.grad(energy.sum(), variables, create_graph=keep)
    return Evaluation(energy if keep else energy.detach(), *slopes)


def cube_root(x: Tensor) -> Tensor:
    """For positive x. It is several times faster than a power."""
    return torch.exp(x.log() / 3)


def slater_potential(root: Tensor, polarized: bool) -> Tensor:
    """v_x = -(3 n / pi)^(1/3), given n^(1/3). The energy per electron is 3/4 of it.

    If `polarized`, n is the density of one spin.
    """
    return root * -(((6 if polarized else 3) / math.pi) ** (1 / 3))
