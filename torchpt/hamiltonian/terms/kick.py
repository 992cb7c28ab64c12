"""Impulses, which multiply the orbitals by exp(i strength . x)."""

from dataclasses import dataclass

from torchpt.basis.operator import Operator
from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import Term
from torchpt.hamiltonian.vector_potential import BoundKick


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

    def _bind(self, binding: Binding) -> BoundKick:
        time = inputs.as_real("The time of a kick", self.time)
        if time.ndim or time.requires_grad:
            raise ValueError("The time of a kick must be one plain number. Sweep a pulse's delay.")
        space = binding.space
        strength = binding.vector("strength", self.strength, space.axes("A kick"))
        boost = strength * strength.new_tensor(space.basis.periodic)
        if all(space.basis.periodic):
            return BoundKick(time.item(), Operator(), boost)
        generator = space.position(strength - boost, binding.dtype)
        return BoundKick(time.item(), generator, boost if any(space.basis.periodic) else None)
