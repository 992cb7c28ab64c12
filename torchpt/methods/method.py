"""A method as the user writes it: a few numbers, from which each run prepares a `Stepper`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.core import inputs
from torchpt.core.batch import collapse
from torchpt.core.state import Factors
from torchpt.fields.envelope import Activity
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.stepper import Stepper


@dataclass(frozen=True)
class InitialProblem:
    """H and the initial state of a run over `span` with `saves` save times, to prepare a method.

    `bind` lays out a further Hamiltonian for the same batch.
    """

    system: BoundHamiltonian
    span: tuple[float, float]
    saves: int
    state: Factors
    bind: Callable[[Hamiltonian], BoundHamiltonian]
    differentiable: bool = field(default_factory=torch.is_grad_enabled)
    """What is cached keeps its graph, even if it is first asked for under `no_grad`."""

    @cached_property
    def time(self) -> Tensor:
        """The start, float64 `(1,)`."""
        return self.system.epsilon.new_full((1,), self.span[0]).detach()

    @cached_property
    def activity(self) -> Activity:
        return self.system.activity(*self.span)

    @cached_property
    def background(self) -> Operator:
        """H_0 less its static terms: the initial mean field, and the terms that depend on A."""
        with torch.set_grad_enabled(self.differentiable):
            return collapse(self.system.background(self.time, self.system.density(self.state)))

    @cached_property
    def reference(self) -> Tensor:
        """H_0 as matrices `(B or 1, K or 1, Ng, Ng)`."""
        with torch.set_grad_enabled(self.differentiable):
            return (collapse(self.system.static) + self.background).dense(self.state.phi)

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis.of(self.reference)

    @cached_property
    def occupations(self) -> Tensor | None:
        """The diagonal of sigma as `(B, K, N, 1)`, if it has no other entries and no gradient."""
        sigma = self.state.sigma
        diagonal = sigma.diagonal(dim1=-2, dim2=-1)
        plain = not sigma.requires_grad and sigma.count_nonzero() == diagonal.count_nonzero()
        return diagonal[..., None].clone() if plain else None

    def sample_times(self, count: int) -> Tensor:
        """Times `(count, 1)` all over the run, too irregular to fall in step with a drive."""
        index = torch.arange(count, dtype=torch.float64, device=self.time.device)
        shares = (index + index * (5**0.5 - 1) / 2 % 1) / count
        return (self.span[0] + (self.span[1] - self.span[0]) * shares)[:, None]


@dataclass(frozen=True)
class Method(ABC):
    """A scheme with either a fixed `step` or a `tolerance` that makes its steps adaptive."""

    step: float | None = None
    _: KW_ONLY
    tolerance: float | None = None
    max_step: float | None = None
    _reducible = True
    """Whether it can work on the irreducible k-points of a crystal."""
    _moves_nuclei = False
    """Whether its stepper carries the `nuclei` of a state along."""

    def __post_init__(self) -> None:
        name = type(self).__name__
        if (self.step is None) == (self.tolerance is None):
            raise ValueError(
                f"Give {name} either step, for fixed steps, or tolerance, for adaptive ones. "
                "An implicit solver's own tolerance goes in solver=tp.Anderson(tolerance=...)."
            )
        if self.step is not None and self.max_step is not None:
            raise ValueError("max_step limits adaptive steps. Leave it out beside a fixed step.")
        for key in ("step", "tolerance", "max_step"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, inputs.positive_number(key, getattr(self, key)))

    def __repr__(self) -> str:
        shown = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _embed(self, state: Factors) -> Factors:
        """The factors that this method propagates for `state`."""
        return state

    @abstractmethod
    def _stepper(self, problem: InitialProblem) -> Stepper:
        """Prepare for `problem`, or raise ValueError with the reason why this method cannot."""


def check_order(method: Any, orders: tuple[int, ...]) -> None:
    """Refuse an order that `method` does not have."""
    if method.order not in orders:
        raise ValueError(
            f"{type(method).__name__} has no order {method.order!r}. Choose from {orders}."
        )
