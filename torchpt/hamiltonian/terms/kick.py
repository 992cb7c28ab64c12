"""Impulses, which multiply the orbitals by exp(i strength . x)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.grid import Grid
from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.algebra import phase, transform
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Term


@dataclass(frozen=True, eq=False)
class Kick(Term):
    """An impulse that gives every electron the momentum `strength` at `time`.

    `strength` is a number in 1D and one value per axis otherwise, and may be swept. `time` is
    common to all members. What is saved at `time` is the state after the kick. Along a periodic
    axis, where exp(i strength x) would jump at the boundary, the kick is a step in the vector
    potential.
    """

    strength: Values
    time: float = 0.0

    def _bind(self, binding: Binding) -> BoundTerm:
        time = inputs.as_real("The time of a kick", self.time)
        if time.ndim or time.requires_grad:
            raise ValueError("The time of a kick must be one plain number. Sweep a pulse's delay.")
        strength = binding.vector("strength", self.strength)
        basis = binding.space.basis
        if not (isinstance(basis, Grid) and any(basis.periodic)):
            return BoundKick(time.item(), binding.position(strength), None)
        boost = strength * strength.new_tensor(basis.periodic)
        return BoundKick(time.item(), binding.position(strength - boost), boost)


@dataclass(frozen=True)
class BoundKick(BoundTerm):
    """exp(i generator) at `time`, and a step `boost` `(B, axes)` in the vector potential."""

    time: float
    generator: Operator
    boost: Tensor | None

    def operator(self, t: Tensor, density: Density) -> Operator:
        return Operator()

    def __call__(self, orbitals: Tensor) -> Tensor:
        if self.generator.local is not None:
            return orbitals * phase(self.generator.local)[:, :, None]
        return transform(torch.linalg.matrix_exp(1j * self.generator.dense(orbitals)), orbitals)
