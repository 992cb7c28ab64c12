"""The warning for pulses of E(t) whose area is not zero, so that A stays after them."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpt.atoms.ions import Ions
from torchpt.atoms.structure import VACUUM
from torchpt.core import inputs
from torchpt.core.batch import describe_member, take
from torchpt.core.errors import InputWarning
from torchpt.core.probes import irregular_times
from torchpt.fields.derivative import Derivative
from torchpt.fields.trains import Train
from torchpt.fields.waveforms import Carrier, Integral, Waveform
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.vector_potential import VectorPotential, VectorPulse

_MATTERS = 1e-3  # of the peak of A, and so of the current that A drives
_ROUNDING = 1e-12  # an A that is left by rounding alone
_FEW, _MANY = 32, 4096  # samples for the peak: of all members, and of those that then stay in doubt
_AT_ONCE = 8  # members that get the many samples together
_STRETCH = 0.02  # of the run, over which the field must be off at its end
_OFF = 0.01  # of its peak, below which a field is off

_Pulses = tuple[VectorPulse, ...]


@torch.no_grad()
def warn_of_leftover(
    system: BoundHamiltonian,
    ions: Ions | None,
    span: tuple[float, float],
    batch: tuple[int, ...],
    labels: Mapping[str, Tensor],
) -> None:
    """Warn of a member whose pulses that are over at the end leave A along a periodic axis.

    The A that a kick, a static field or a pulse given as A leaves is meant. In a molecule's box,
    and across a sheet or a wire, it is only a gauge.
    """
    space, potential = system.space, system.since(span[1]).vector_potential
    if potential is None or (space.cell_grid is not None and space.cell_grid.molecule):
        return
    if not any(space.basis.periodic) or all(
        isinstance(x.rate, Derivative) for x in potential.pulses
    ):
        return
    axes = _along_lattice(ions) if ions else np.diag(space.basis.periodic)
    if model := space.tight_binding:
        axes = np.linalg.pinv(model.lattice_vectors) @ model.lattice_vectors
    periodic = system.epsilon.new_tensor(axes)
    found = _first_left(potential, periodic, span)
    if found is None and (ended := _ended(potential, span[1])) is not None:
        found = _first_left(ended, periodic, span)
    if found is None:
        return
    member, left, share = found
    cause = (
        f"the field has a net area, so the vector potential stays at {left:.2g} "
        f"after it, {share:.1%} of its peak. In a periodic system that acts "
        "as a kick: it leaves a lasting current, and an energy that was not absorbed. "
        'Unless that is meant, give the pulse as A(t) with given="A" and an amplitude of '
        "E / omega, or use a pulse of zero area."
    )
    name = describe_member(member, batch, labels) if math.prod(batch) > 1 else ""
    warnings.warn(InputWarning(cause, member, name), stacklevel=5)


def _first_left(
    potential: VectorPotential, periodic: Tensor, span: tuple[float, float]
) -> tuple[int, float, float] | None:
    """The first member with an A that is left along `periodic`, its size, and its share."""
    pulses = tuple(x for x in potential.pulses if not isinstance(x.rate, Derivative))
    ends = periodic.new_tensor(span)[:, None]
    first, last = _sum(pulses, ends, "envelope") @ periodic
    # It must come from these pulses, in this run, and not be undone by anything else.
    parts = last, last - first, potential(ends[1]) @ periodic
    left = torch.stack(torch.broadcast_tensors(*parts)).norm(dim=-1).amin(0)
    if not (left > _ROUNDING).any():
        return None
    suspects = _shares(pulses, left, span, _FEW).nonzero()[:, 0]
    for members in suspects.split(_AT_ONCE) if len(suspects) else ():
        shares = _shares(*take((pulses, left), members), span, _MANY)
        for index in shares.nonzero()[:1, 0].tolist():
            return int(members[index]), left[members[index]].item(), shares[index].item()
    return None


def _ended(potential: VectorPotential, stop: float) -> VectorPotential | None:
    """Without the pulses of E that are still on at `stop`, if some are and others are over."""
    given, ended, on = [], [], False
    for pulse in potential.pulses:
        if not isinstance(pulse.rate, Waveform):
            given.append(pulse)
            continue
        parts = list(pulse.rate.parts())
        over = [x for x in parts if x.span()[1].max() <= stop]
        on |= len(over) < len(parts)
        if over:
            train = Train.of(over)
            ended.append(replace(pulse, envelope=Integral(train, train.primitive()), rate=train))
    return replace(potential, pulses=(*given, *ended)) if on and ended else None


def _along_lattice(ions: Ions) -> np.ndarray:
    """The projector on a crystal's axes, less those that are not periodic and have vacuum."""
    structure, positions = ions.structure, inputs.as_real("positions", ions.given)
    vacuum = structure.middles(positions)[1].reshape(-1, 3).min(0)
    marked = np.array(structure.periodic) | structure.isolated  # a solid that ASE left unmarked
    vectors = structure.cell.vectors[marked | (vacuum < VACUUM)]
    return np.asarray(np.linalg.pinv(vectors) @ vectors)


def _shares(pulses: _Pulses, left: Tensor, span: tuple[float, float], count: int) -> Tensor:
    """`left` over the peak of A in `count` samples, or zero where it is no cause for a warning."""
    (start, stop), device = span, left.device
    times = irregular_times(start, stop, count, device)
    values = _sum(pulses, torch.cat([times, times.new_full((1, 1), stop)]), "envelope")
    shares = left / values.norm(dim=-1).nan_to_num(0).amax(0).maximum(left)
    # A field that never reverses is there for its area. Few samples may have missed the reversals.
    steps, net = values.diff(dim=0).norm(dim=-1), (values[-1] - values[0]).norm(dim=-1)
    one_way = (steps.sum(0) < (1 + _MATTERS) * net) & ((4 * steps.amax(0) < net) | (count > _FEW))
    if one_way.any():  # unless it is light, cut shorter than half a cycle
        for part in (y for x in pulses if isinstance(x.rate, Waveform) for y in x.rate.parts()):
            one_way = one_way & (part.omega == 0) if isinstance(part, Carrier) else one_way
    found = (shares > _MATTERS) & (left > _ROUNDING) & ~one_way
    if not found.any():
        return shares.where(found, 0)
    field = _strongest(pulses, times).maximum(left / (stop - start))
    # It must be off in the last stretch of the run, or in the one after it if that is known.
    length = _STRETCH * (stop - start)
    known = all(isinstance(x.rate, Waveform) for x in pulses)
    over = torch.zeros_like(found)
    for begin in [stop - length] + [stop - 1e-6 * length] * known:
        times = irregular_times(begin, begin + length, _FEW, device)
        values = _sum(pulses, times, "envelope")
        settled = (values - values[0]).norm(dim=-1).amax(0) < left / 10
        over |= settled & (_strongest(pulses, times) <= _OFF * field)
    return shares.where(found & over, 0)


def _strongest(pulses: _Pulses, times: Tensor) -> Tensor:
    return _sum(pulses, times, "rate").norm(dim=-1).nan_to_num(0).amax(0)


def _sum(pulses: _Pulses, times: Tensor, part: str) -> Tensor:
    """A, from the `part` "envelope", or its slope, from "rate": `(times, B or 1, axes)`."""
    first, *rest = (x.direction * getattr(x, part)(times)[..., None] for x in pulses)
    return sum(rest, first)
