"""The start of a run, and what several methods derive from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.resolvent import Eigenbasis
from torchpt.core.batch import tensors
from torchpt.core.state import Factors
from torchpt.fields.activity import Activity
from torchpt.hamiltonian import sensitivity
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.frames import SortedTerms
from torchpt.methods.radius import Frequencies, frequencies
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
    tolerances: np.ndarray | tuple[float] = (math.inf,)  # Each member's, if the steps are adaptive.
    differentiable: bool = field(default_factory=torch.is_grad_enabled)
    """What is cached keeps its graph, even if it is first asked for under `no_grad`."""
    intervals: int = 1  # The runs of equal intervals between the save times.

    @cached_property
    def steppers(self) -> dict[str, Stepper]:
        """Those that were prepared for it, by their method."""
        return {}

    @cached_property
    def shared(self) -> dict[str, Any]:
        """What a method has found out about it, and the choice of the method needs too."""
        return {}

    @cached_property
    def time(self) -> Tensor:
        """The start, float64 `(1,)`."""
        return self.system.epsilon.new_full((1,), self.span[0]).detach()

    @property
    def fixed(self) -> bool:
        """Whether the static terms and epsilon need no gradient."""
        return not any(x.requires_grad for x in tensors((self.system.static, self.system.epsilon)))

    @property
    def has_graph(self) -> bool:
        """Whether a gradient may be taken in H or in the state."""
        inputs = tensors((self.system, self.state))
        return self.differentiable and any(x.requires_grad for x in inputs)

    @cached_property
    def sorted_terms(self) -> SortedTerms:
        return SortedTerms.of(self.system)

    @cached_property
    def activity(self) -> Activity:
        tolerance = self.time.new_tensor(self.tolerances)
        return sensitivity.activity(
            self.system, self.span, tolerance, self.state.phi, self.has_graph
        )

    @cached_property
    def background(self) -> Operator:
        """H_0 less its static terms: the initial mean field, and the terms that depend on A."""
        with torch.set_grad_enabled(self.differentiable):
            found = self.system.background(self.time, self.system.density(self.state))
            return self.system.space.collapse(found)

    @cached_property
    def frequencies(self) -> Frequencies:
        """Those of H_0."""
        return self.frequencies_with(self.system.space.collapse(self.system.static))

    def frequencies_with(self, static: Operator) -> Frequencies:
        """Those with `static` in the place of the static terms."""
        duration = self.span[1] - self.span[0]
        return frequencies(self.system, static + self.background, self.state.phi, duration)

    def phase_rounding(self, rate: Tensor, dtype: torch.dtype | None = None) -> np.ndarray:
        """That of phases which turn at `rate` `(B or 1,)` for the run, in `dtype` or the state's.

        The clock is rounded too, by more the later it starts.
        """
        (start, stop), eps = self.span, torch.finfo(dtype or self.state.phi.dtype).eps
        return rate.numpy(force=True) * (eps * (stop - start) + math.ulp(1) * abs(start))

    @cached_property
    def reference(self) -> Tensor:
        """H_0 as matrices `(B or 1, K or 1, Ng, Ng)`."""
        with torch.set_grad_enabled(self.differentiable):
            static = self.system.space.collapse(self.system.static)
            return (static + self.background).dense(self.state.phi)

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        return Eigenbasis.of(self.reference)

    @cached_property
    def occupations(self) -> Tensor | None:
        """The diagonal of sigma as `(B, K, N, 1)`, if it has no other entries and no gradient."""
        sigma = self.state.sigma
        diagonal = sigma.diagonal(dim1=-2, dim2=-1)
        plain = not sigma.requires_grad and sigma.count_nonzero() == diagonal.count_nonzero()
        return diagonal[..., None].clone() if self.system.space.across.all(plain) else None
