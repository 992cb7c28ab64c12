"""The relaxation times T1 and T2 of the semiconductor Bloch equations."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.core.state import State, require_state
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.relaxation import BoundRelaxation
from torchpt.hamiltonian.term import Term
from torchpt.solvers.levels import descending_occupations


@dataclass(frozen=True, eq=False)
class Relaxation(Term):
    """Damps rho in the eigenbasis of H(k + A), which leaves out the coupling E.r to a field.

    The populations of the levels relax at the rate 1 / t1. The coherence of two levels that are
    `gap` apart decays at 1 / t1 + (1 - exp(-gap^2 / width^2)) / t2.

    Args:
        t1, t2: Times, which may be swept, and may be `math.inf`.
        state: Needed for a finite `t1`. Its largest occupation at each k-point is that to which
            the lowest level relaxes there, and so on upwards.
        width: The gap below which dephasing fades, so that it is defined where bands touch.
    """

    t1: Values = math.inf
    t2: Values = math.inf
    _: KW_ONLY
    state: State | None = None
    width: Values = 1e-3

    def _bind(self, binding: Binding) -> BoundRelaxation:
        if not binding.space.basis.pointwise:
            raise ValueError(
                "Relaxation needs every level of H, and plane waves have too many. Use it with a "
                "tight-binding or Wannier model, from_matrices or a Grid."
            )
        t1, t2 = _time("t1", self.t1), _time("t2", self.t2)
        rates = (binding.flat(name, x, 0).reciprocal() for name, x in (("t1", t1), ("t2", t2)))
        decay, dephasing = rates
        width = binding.scalar("width", self.width, positive=True)
        occupations = None if self.state is None else self._occupations(binding, self.state)
        if t1.isinf().all():
            return BoundRelaxation(decay, dephasing, width, None)
        if occupations is None:
            raise ValueError(
                "A finite t1 needs the occupations to relax to. Give them as "
                "Relaxation(t1, t2, state=tp.thermal_state(H, ...)), or give only t2=..."
            )
        return BoundRelaxation(decay, dephasing, width, occupations)

    @staticmethod
    def _occupations(binding: Binding, state: State) -> Tensor:
        require_state("The state of Relaxation", state)
        space, (size, rank) = binding.space, state._outline.shape[-2:]
        batch = space.batch_of(state, "The Relaxation state")
        if state._spread and not space.share and state._spread == space.processes:
            filling = torch.zeros(*batch, 1, rank, device=inputs.CPU)  # Only a run reads them.
        else:
            filling = _on_mesh(space, state, batch)
        filling = binding.cast(binding.flat("the state of Relaxation", filling, 2))
        filling = space.keep(filling) if space.share else filling
        return torch.nn.functional.pad(filling, (0, size - rank))


def _on_mesh(space: Space, state: State, batch: tuple[int, ...]) -> Tensor:
    """The occupations of `state`, `(*batch, all blocks, rank)`."""
    sigma = space.factors(state, batch).sigma if state._spread else state.sigma
    filling = descending_occupations(inputs.as_finite("The state of Relaxation", sigma))
    filling = space.gather(filling) if state._spread else filling.expand(*batch, *space.blocks, -1)
    return filling.reshape(*batch, -1, filling.shape[-1])


def _time(name: str, value: Values) -> Tensor:
    time = inputs.as_tensor(name, value)
    if time.is_complex() or not time.numel() or not (time > 0).all():
        raise ValueError(
            f"{name} must be real and positive, and not NaN or empty. Give a time, or math.inf "
            "for none."
        )
    return time
