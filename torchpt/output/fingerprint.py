"""The fingerprint of a problem: a few numbers by which a checkpoint of another one is refused.

They come from what the Hamiltonian does, not from how it is stored, so they see into the
parameters that a user's function closes over, and they allow for rounding on another machine.
"""

import math

import torch
from torch import Tensor

from torchpt.core import probes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian

_SAMPLES = 256


def probe_times(system: BoundHamiltonian, start: float, stop: float) -> list[Tensor]:
    """Times all over the run `(samples, 1)`, then its end and each drive's peak `(B or 1,)`."""
    times = probes.irregular_times(start, stop, _SAMPLES, system.epsilon.device)
    peaks = [times[e(times).abs().nan_to_num(0).argmax(0), 0] for e in system.envelopes]
    return [times, times[-1], *peaks]


def same_state(system: BoundHamiltonian, one: Factors, other: Factors, slack: float) -> bool:
    """Whether they agree to a relative `slack`. rho is tried on a vector, so no gauge matters."""
    vector = probes.pattern(one.phi.shape[-1], one.phi.device).to(one.phi.dtype)[:, None]
    ours, theirs = ([_sketch(x.phi.mT @ (x.sigma @ (x.phi.conj() @ vector)))] for x in (one, other))
    shapes = [{name: y.shape for name, y in x.classical.items()} for x in (one, other)]
    return (
        shapes[0] == shapes[1]
        and agree(ours, theirs, slack)
        and all(
            (variable.size(one.classical[name] - other.classical[name]) <= slack).all()
            for name, variable in system.classical.items()
        )
    )


def of_system(system: BoundHamiltonian, initial: Factors, times: list[Tensor]) -> list[Tensor]:
    """The fingerprint of H at the `probe_times`, and of its envelopes and kicks."""
    samples, *moments = (time.to(initial.phi.device) for time in times)
    vector = probes.pattern(initial.phi.shape[-1], initial.phi.device).to(initial.phi.dtype)
    vector, density = vector.expand_as(initial.phi[:, :, :1]).contiguous(), system.density(initial)
    values = [system.since(math.inf).operator(t, density)(vector) for t in moments]
    values += [envelope(samples).T for envelope in system.envelopes]
    for kick in system.kicks:
        values += [kick(vector), samples.new_full((1, 1), kick.given_time)]
    values += [system.epsilon, samples.new_full((1, 1), system.space.weight)]
    values += [x for variable in system.classical.values() for x in variable.fingerprint()]
    return [_sketch(value) for value in values]


def agree(ours: list[Tensor], theirs: list[Tensor], slack: float) -> bool:
    """Whether two fingerprints are equal to the relative accuracy `slack`."""
    return len(ours) == len(theirs) and all(
        (len(a) == len(b) or 1 in (len(a), len(b))) and ((a - b).abs() <= slack * b[:, :1]).all()
        for a, b in zip(ours, theirs, strict=True)
    )


def _sketch(values: Tensor) -> Tensor:
    """Each member's norm and one complex projection, `(B, 3)` on the CPU."""
    flat = values.reshape(len(values), -1).nan_to_num(0.0, 0.0, 0.0)
    weights = probes.pattern(flat.shape[1] + 1, flat.device)[1:].flip(0)
    projection = flat.to(torch.complex128) @ weights
    norm = torch.linalg.vector_norm(flat, dim=1).double()
    return torch.stack([norm, projection.real, projection.imag], 1).cpu()
