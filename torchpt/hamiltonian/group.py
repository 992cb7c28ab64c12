"""What is checked of a Hamiltonian whose k-points are spread over a group of processes."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchpt.core import probes
from torchpt.core.batch import tensors
from torchpt.core.errors import GradientError
from torchpt.core.inputs import CPU
from torchpt.core.processes import Processes
from torchpt.hamiltonian.binding import Binding
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import Term
from torchpt.hamiltonian.terms.hybrid_exchange import HybridExchange


class _GroupGradientError(GradientError, ValueError):
    """It is both a gradient that cannot be given, and a pair of inputs that is refused."""


def refuse_gradient(processes: Processes, inputs: object) -> None:
    """Raise if a gradient may be taken in any tensor of the `inputs`."""
    if processes and torch.is_grad_enabled() and any(x.requires_grad for x in tensors(inputs)):
        raise _GroupGradientError(
            "A gradient cannot be taken with a group of processes. Leave out the group, detach "
            "the inputs, or run under torch.no_grad()."
        )


def refuse_hybrid(terms: Iterable[Term]) -> None:
    if any(isinstance(term, HybridExchange) for term in terms):
        raise ValueError(
            "A hybrid functional cannot be used with a group of processes, since its exchange "
            "needs the orbitals of every k-point. Use an LDA or a GGA, or leave out the group."
        )


@torch.no_grad()
def require_same(system: BoundHamiltonian, binding: Binding) -> None:
    """Refuse a `system` that is not the same on all processes, as after unseeded random numbers."""
    space, device = system.space.whole, binding.device
    given: dict[str, Tensor | str] = {
        "the basis": f"{space.size} {space.spin} {space.kpoints} {space.basis.point_shape}",
        "the precision": str(binding.dtype),
        "the list of terms": " ".join(term.name for term in system.terms),
    }
    if model := space.tight_binding:
        cell, shift = model.cell, model.shift
    else:
        cell, shift = (crystal := space.crystal("A group")).cell.vectors, crystal.kpoints[0]
    given |= {"the cell": torch.tensor(cell, device=CPU), "kshift": torch.tensor(shift, device=CPU)}
    for name, values in binding.given or ():
        given[f"{name} (argument {len(given) - 3})" if name in given else name] = values
    times = probes.irregular_times(binding.times[0], binding.times[-1], 16, device)
    for number, envelope in enumerate(system.envelopes, 1):
        given[f"function of time {number}"] = probes.sketch(envelope(times).T)
    given["the time of a kick"] = repr([kick.time for kick in system.kicks])
    if space.cell_grid is not None and system.static.local is not None:
        given["the local potential"] = probes.sketch(system.static.local.double())
    system.space.across.require_same(given)
