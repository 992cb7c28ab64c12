"""How far a run's vector potential moves the k-points. A reduced basis must reach that far."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.fields.activity import Activity
from torchpt.hamiltonian.bound import BoundHamiltonian

_FINER = 8  # samples within a pulse's time scale, which find its peak to a few parts in a thousand
_FEWEST, _MOST = 64, 1 << 22  # samples: of each pulse, and of all pulses and members together
_SLACK = 1.01  # A basis is as good that far beyond its reach, which may have been rounded.


@torch.no_grad()
def largest_potential(system: BoundHamiltonian, span: tuple[float, float]) -> Tensor:
    """The length `(B or 1,)` of the largest A between two times, with the steps of the kicks."""
    potential, device = system.vector_potential, system.epsilon.device
    if potential is None:
        return system.epsilon.new_zeros(1)
    kicks = sorted((x for x in system.kicks if x.boost is not None), key=lambda x: x.time)
    instants = system.epsilon.new_tensor([x.time for x in kicks])
    times = [torch.cat([instants.new_tensor(span), instants])[:, None]]
    if potential.pulses and span[1] > span[0]:
        slight = instants.new_full((1,), math.inf)
        found = Activity.joined(x.envelope.activity(*span, slight) for x in potential.pulses)
        start, stop = (x.clamp(*span).T for x in (found.start, found.stop))
        wanted = _FINER * ((stop - start) / found.scale.T).nan_to_num(0).sum(0).max().item()
        count = int(max(min(wanted, _MOST / max(start.numel(), 1)), _FEWEST))
        shares = torch.linspace(0, 1, count, dtype=start.dtype, device=device)[:, None, None]
        times += [torch.lerp(start, stop, shares).flatten(0, 1), found.thinned_edges(_MOST).T]
        times.append(span[0] + (span[1] - span[0]) * shares[:, 0])
    zero = torch.zeros_like(potential.offset[:1])
    steps = torch.stack(torch.broadcast_tensors(zero, *(x.boost for x in kicks))).cumsum(0)
    pulses, members = replace(potential, offset=zero), torch.arange(steps.shape[1], device=device)
    largest = zero[:, 0]
    for t in (x.clamp(*span).contiguous() for x in times if len(x)):
        for after in (False, True):  # a kick at that time
            shift = pulses(t) + steps[torch.searchsorted(instants, t, right=after), members]
            largest = largest.maximum(shift.norm(dim=-1).nan_to_num(0, 0).amax(0))
    return largest


def settled(system: BoundHamiltonian, span: tuple[float, float]) -> float:
    """The end of `span`, or that of the last kick or pulse that is known to end, if it is later."""
    pulses = system.vector_potential.pulses if system.vector_potential else ()
    slight = system.epsilon.new_full((1,), math.inf)
    stops = [x.envelope.activity(*span, slight).stop.nan_to_num(0, span[1]) for x in pulses]
    return max(
        [span[1], *(x.time for x in system.kicks), *(x.max().item() for x in stops if x.numel())]
    )


def check_reach(
    system: BoundHamiltonian, span: tuple[float, float], name: Callable[[int], str]
) -> None:
    """Refuse a vector potential that is too large for a reduced basis. `name` names a member."""
    if (basis := system.space.reduced_basis) is None:
        return
    lengths, reach = largest_potential(system, span), basis.functions.reach
    if (largest := lengths.max().item()) > _SLACK * reach + 1e-12:
        whose = f" of {name(int(lengths.argmax()))}" if len(lengths) > 1 else ""
        raise ValueError(
            f"The vector potential{whose} reaches {largest:.3g}, and the reduced basis was made "
            f"for reach={reach:g}. Make it with reach={rounded_up(largest):g} or more, or use a "
            "weaker field."
        )


def rounded_up(length: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(length)) - 1) if length else 1.0
    return float(f"{math.ceil(length / unit - 1e-6) * unit:.2g}")
