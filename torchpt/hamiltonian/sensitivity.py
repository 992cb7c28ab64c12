"""How strongly each function of time in H acts, by which its features are judged."""

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import collapse
from torchpt.fields.activity import Activity
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian

# The strength of an envelope that multiplies no fixed matrix. It is generous for the momenta that
# a vector potential multiplies.
_UNKNOWN = 10.0
_SHARE = 0.3  # of the tolerance, that the features which steps ignore may take


def couplings(system: BoundHamiltonian) -> list[tuple[Envelope, Operator | None]]:
    """Each of the system's `envelopes`, with the operator W that it multiplies, if it has one."""
    shapes = {id(x.modulation[1]): x.modulation[0] for x in system.terms if x.modulation}
    return [(envelope, shapes.get(id(envelope))) for envelope in system.envelopes]


@torch.no_grad()
def activity(
    system: BoundHamiltonian, span: tuple[float, float], tolerance: Tensor, like: Tensor
) -> Activity:
    """Where the functions of time change by enough to matter at `tolerance` `(B or 1,)`."""
    parts = [Activity(*[tolerance.new_zeros(1, 0)] * 4)]
    for envelope, shape in couplings(system):
        strength: Tensor | float = _UNKNOWN
        if shape is not None and not envelope.closed_form:
            strength = half_width(system, collapse(shape), like)
        parts.append(envelope.activity(*span, _SHARE * tolerance * system.epsilon / strength))
    return collapse(Activity.joined(parts))


@torch.no_grad()
def half_width(system: BoundHamiltonian, shape: Operator, like: Tensor) -> Tensor:
    """That of the spectrum of `shape`, `(B or 1,)`, as twice its standard deviation."""
    probe = probes.chirp(like.shape[3:], like).expand(1, like.shape[1], 1, -1)
    applied = shape(probe)
    applied = applied - (applied * probe.conj()).mean(-1, keepdim=True) * probe
    return 2 * (system.space.max(squared_norm(applied, 1)).double() / like.shape[3]).sqrt()
