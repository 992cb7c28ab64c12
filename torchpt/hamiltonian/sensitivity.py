"""How strongly each function of time in H acts, by which its features are judged."""

import contextlib

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core import probes
from torchpt.core.algebra import squared_norm
from torchpt.core.batch import collapse, map_tensors, tensors
from torchpt.core.errors import GradientError
from torchpt.fields.activity import Activity
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian

# The strength of an envelope that multiplies no fixed matrix. It is generous for the momenta that
# a vector potential multiplies.
_UNKNOWN = 10.0
NEAR_ZERO = 1e-3  # a parameter that may be an amplitude too weak to guide the steps
_SHARE = 0.3  # of the tolerance, that the features which steps ignore may take


def couplings(system: BoundHamiltonian) -> list[tuple[Envelope, Operator | None]]:
    """Each of the system's `envelopes`, with the operator W that it multiplies, if it has one."""
    shapes = {id(x.modulation[1]): x.modulation[0] for x in system.terms if x.modulation}
    return [(envelope, shapes.get(id(envelope))) for envelope in system.envelopes]


@torch.no_grad()
def activity(
    system: BoundHamiltonian,
    span: tuple[float, float],
    tolerance: Tensor,
    like: Tensor,
    graph: bool,
) -> Activity:
    """Where the functions of time change by enough to matter at `tolerance` `(B or 1,)`.

    With a `graph`, what a parameter hides matters too, since its gradient sees that: g in a g(t)
    at a = 0, or in (a - 1) g(t) at a = 1.
    """
    nothing = tolerance.new_zeros(1, 0)
    parts = [Activity(nothing, nothing, nothing, nothing)]
    jumps = {id(jump.rate): jump for jump in system.jumps}
    for envelope, shape in couplings(system):
        strength: Tensor | float = _UNKNOWN
        if id(envelope) in jumps and not envelope.closed_form:
            strength = (jumps[id(envelope)].strength(like) * system.epsilon).clamp(min=1e-30)
        if shape is not None and not envelope.closed_form:
            strength = half_width(system, collapse(shape), like)
            if graph and any(x.requires_grad for x in tensors(shape)):
                strength = strength.clamp(min=1)
        slight = _SHARE * tolerance * system.epsilon / strength
        parts.append(envelope.activity(*span, slight))
        if graph and not envelope.closed_form and any(x.requires_grad for x in tensors(envelope)):
            share = NEAR_ZERO if has_zeros(envelope) else 1
            # A plain function takes stand-ins for its parameters only while a graph is recorded.
            with torch.enable_grad(), contextlib.suppress(GradientError):
                shown = map_tensors(_nudged, envelope)
                parts.append(shown.activity(*span, share * slight.detach()))
    return collapse(Activity.joined(parts))


def has_zeros(envelope: Envelope) -> bool:
    """Whether any of its parameters that needs a gradient is near zero."""
    return any(x.requires_grad and (x.abs() < NEAR_ZERO).any() for x in tensors(envelope))


def _nudged(parameter: Tensor) -> Tensor:
    """Without its graph. If it has one, its entries are moved by unequal amounts."""
    if not parameter.requires_grad:
        return parameter
    values = parameter.detach()
    shifts = NEAR_ZERO * probes.pattern(values[0].numel(), values.device).abs().view_as(values[0])
    return values + shifts.to(values.dtype)


@torch.no_grad()
def half_width(system: BoundHamiltonian, shape: Operator, like: Tensor) -> Tensor:
    """That of the spectrum of `shape`, `(B or 1,)`, as twice its standard deviation."""
    probe = probes.chirp(like.shape[3:], like).expand(1, like.shape[1], 1, -1)
    applied = shape(probe)
    applied = applied - (applied * probe.conj()).mean(-1, keepdim=True) * probe
    return 2 * (system.space.max(squared_norm(applied, 1)).double() / like.shape[3]).sqrt()
