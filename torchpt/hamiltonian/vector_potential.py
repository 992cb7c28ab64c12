"""The uniform vector potential A(t) of the velocity gauge, and the kicks that step it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchpt.basis.bloch_matrices import BlochMatrices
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
        """A at float64 times `(..., B or 1)`, as `(..., B or 1, axes)`, or the `offset` alone."""
        return sum((x.direction * x.envelope(t)[..., None] for x in self.pulses), self.offset)

    def rate(self, t: Tensor) -> Tensor:
        """dA/dt, which is minus the electric field."""
        zero = torch.zeros_like(self.offset)
        return sum((x.direction * x.rate(t)[..., None] for x in self.pulses), zero)


@dataclass(frozen=True, kw_only=True)
class ComovingKick(BoundKick):
    """One in a basis that moves with A. It turns the orbitals by r, from the A `before` it on."""

    matrices: BlochMatrices
    before: VectorPotential

    def __call__(self, orbitals: Tensor) -> Tensor:
        assert self.boost is not None
        shift = self.before(self.boost.new_full((1,), self.given_time))
        return self.matrices.stepped(orbitals, shift.nan_to_num(0), self.boost)


def comoving(
    kicks: Sequence[BoundKick], potential: VectorPotential, matrices: BlochMatrices
) -> tuple[BoundKick, ...]:
    """The `kicks` of a tight-binding model, in the order in which they act."""
    found = []
    for kick in sorted(kicks, key=lambda x: x.time):
        assert kick.boost is not None
        found.append(ComovingKick(**vars(kick), matrices=matrices, before=potential))
        potential = replace(potential, offset=potential.offset + kick.boost)
    return tuple(found)
