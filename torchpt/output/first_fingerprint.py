"""The coarser fingerprint of checkpoints of versions 1 and 2. Its numbers must not change."""

import math
from dataclasses import replace

from torch import Tensor

from torchpt.core import probes
from torchpt.core.probes import sketch
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.output.fingerprint import agree, allowing, rounding


def matches(
    system: BoundHamiltonian, initial: Factors, times: list[Tensor], values: list[Tensor]
) -> bool:
    """Whether H has the stored `values`: of its envelopes at `times[0]`, and itself at the rest."""
    system = system.as_given()
    samples, *moments = (time.to(initial.phi.device) for time in times)
    vector = probes.pattern(initial.phi.shape[-1], initial.phi.device).to(initial.phi.dtype)
    vector, density = vector.expand_as(initial.phi[:, :, :1]).contiguous(), system.density(initial)
    known = replace(system.since(math.inf), terms=tuple(x.for_fingerprint() for x in system.terms))
    own = [known.operator(t, density)(vector) for t in moments]
    own += [envelope(samples).T for envelope in system.envelopes]
    for kick in system.kicks:
        own += [kick(vector), samples.new_full((1, 1), kick.given_time)]
    own += [system.epsilon, samples.new_full((1, 1), system.space.weight)]
    own += [x for variable in system.classical.values() for x in variable.fingerprint()]
    stored = [allowing(x, rounding(system)) for x in values]
    return len(own) == len(stored) and all(map(agree, map(sketch, own), stored))
