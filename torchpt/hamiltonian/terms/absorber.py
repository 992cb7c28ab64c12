"""The absorbing boundary."""

from dataclasses import dataclass

import torch

from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.term import BoundTerm, Constant, Term


@dataclass(frozen=True, eq=False)
class Absorber(Term):
    """The potential -i strength (depth / width)^2, in a layer of `width` inside each boundary.

    It lines the open axes, or every axis of a fully periodic grid. The charge that it takes
    leaves sigma, and the observable "ionised_charge" counts it.
    """

    width: Values
    strength: Values

    def _bind(self, binding: Binding) -> BoundTerm:
        grid = binding.space.grid("Absorber")
        axes = [a for a in range(grid.ndim) if not grid.periodic[a] or all(grid.periodic)]
        if all(grid.periodic) and binding.space.cells > 1:
            raise ValueError("A crystal has no boundary to absorb at. Give the grid an open axis.")
        widths = inputs.as_real("width", self.width, positive=True)
        room = min(grid.upper[axis] - grid.lower[axis] for axis in axes) / 2
        if (widths >= room).any():
            raise ValueError(
                f"An absorber of width {widths.max().item():g} on each side fills the grid. "
                f"Give a width below {room:g}, or a larger grid."
            )
        strengths = inputs.as_real("strength", self.strength)
        if (strengths < 0).any():
            raise ValueError("A negative absorber would create charge. Give a positive strength.")
        width = binding.flat("width", widths, 0)[:, None]
        strength = binding.flat("strength", strengths, 0)[:, None]
        profile, coordinates = width.new_zeros(()), grid.coordinates
        for axis in axes:
            x = coordinates[axis].to(binding.device)
            gap = torch.minimum(x - grid.lower[axis], grid.upper[axis] - x)
            profile = profile + (1 - gap / width).clamp(min=0).square()
        potential = binding.cast(-1j * strength * profile)[:, None]
        return Constant(binding.space.potential(potential), "absorber", hermitian=False)
