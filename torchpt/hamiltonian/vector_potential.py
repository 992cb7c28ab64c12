"""The uniform vector potential A(t) of the velocity gauge, and the kicks that step it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.algebra import phase, transform
from torchpt.core.batch import Batched
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.term import Ingredient


@dataclass(frozen=True)
class VectorPulse(Ingredient):
    """One summand of A: `direction` `(B or 1, axes)` times `envelope(t)`, whose slope is `rate`."""

    direction: Tensor
    envelope: Envelope
    rate: Envelope


@dataclass(frozen=True)
class BoundKick(Ingredient):
    """exp(i `generator`) on the orbitals at `time`, and a step `boost` `(B or 1, axes)` in A."""

    time: float
    generator: Operator
    boost: Tensor | None
    moved_from: float | None = None
    """The time that was given, if it missed a save time by rounding."""

    @property
    def given_time(self) -> float:
        return self.time if self.moved_from is None else self.moved_from

    def __call__(self, orbitals: Tensor) -> Tensor:
        if not self.generator.is_local:
            return transform(torch.linalg.matrix_exp(1j * self.generator.dense(orbitals)), orbitals)
        if self.generator.local is None:
            return orbitals
        return orbitals * phase(self.generator.local)[:, :, None]


@dataclass(frozen=True)
class VectorPotential(Batched):
    """A(t) = `offset` + the sum of the `pulses`. `offset` `(B or 1, axes)` holds past kicks."""

    pulses: tuple[VectorPulse, ...]
    offset: Tensor

    def __call__(self, t: Tensor) -> Tensor:
        """A at float64 times `(B or 1,)`, as `(B or 1, axes)`."""
        return sum((x.direction * x.envelope(t)[:, None] for x in self.pulses), self.offset)

    def rate(self, t: Tensor) -> Tensor:
        """dA/dt, which is minus the electric field."""
        zero = torch.zeros_like(self.offset)
        return sum((x.direction * x.rate(t)[:, None] for x in self.pulses), zero)
