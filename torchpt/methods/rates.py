"""The frequencies of a problem made of dense matrices, from which steps and costs are predicted."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core import probes
from torchpt.core.algebra import squared_norm, trace
from torchpt.core.batch import Batched, collapse
from torchpt.methods.problem import InitialProblem

_SAMPLES = 24  # times at which the drives are tried, to find their peaks roughly
_POWERS = 6


@dataclass(frozen=True)
class Rates(Batched):
    """Angular frequencies, each float64 `(B or 1,)`.

    Attributes:
        width: The width of the spectrum of H_0.
        strength: What the drives add to it at their peaks.
        carrier: How fast the drives change.
    """

    width: Tensor
    strength: Tensor
    carrier: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, problem: InitialProblem) -> "Rates":
        system, space, scale = problem.system, problem.system.space, problem.activity.scale
        times = probes.irregular_times(*problem.span, _SAMPLES, problem.time.device)
        strength = torch.zeros_like(system.epsilon)
        for term in system.varying:
            if term.modulation is not None:
                shape, envelope = term.modulation
                peak = envelope(times).abs().nan_to_num(0, 0).amax(0)
                strength = strength + peak * spectral_width(space, shape.dense(problem.state.phi))
        carrier = 1 / scale.amin(1) if scale.numel() else torch.zeros_like(system.epsilon)
        width = spectral_width(space, problem.reference)
        return cls(width / system.epsilon, strength / system.epsilon, carrier)

    def magnus_step(self, duration: float, tolerance: Tensor | float, size: int) -> Tensor:
        """The error of a run is about 6e-6 (h omega)^6 times the angle that the drives turn.

        The constants are fitted to driven levels. Errors of many periods cancel, hence the cap.
        """
        omega = (self.width + self.strength + self.carrier).clamp(min=1e-300)
        angle = self.strength * (10 / omega).clamp(max=duration)
        # A drive that changes slowly beside the levels leaves H nearly constant in a step.
        angle = angle * (4 * self.carrier / omega).clamp(max=1) ** 1.5
        typical = 1 if size == 2 else 0.6  # few pairs of levels span the whole width
        return (tolerance / (6e-6 * angle)) ** (1 / 6) / (typical * omega)


def spectral_width(space: Space, matrix: Tensor) -> Tensor:
    """The width `(B,)` of the spectrum of `(B, K, n, n)`, estimated from its variance."""
    size = matrix.shape[-1]
    mean = trace(matrix).real / size
    variance = torch.linalg.matrix_norm(matrix).square() / size - mean.square()
    return space.max(variance).clamp(min=0).sqrt().double() * (2 if size == 2 else 3.5)


@torch.no_grad()
def spectral_radius(problem: InitialProblem, static: Operator | None = None) -> Tensor:
    """The largest distance `(B or 1,)` from an orbital's energy to a level of H_0, over epsilon.

    A few steps of the power method come within about a tenth of it, from below. It is at least one
    over the duration. `static` takes the place of the static terms.
    """
    system, space, phi = problem.system, problem.system.space, collapse(problem.state.phi)
    operator = (static or collapse(system.static)) + problem.background
    energies = (phi.conj() * operator(phi)).sum(-1, keepdim=True).real
    centre = energies.mean(2, keepdim=True)
    vector = probes.chirp(phi.shape[3:], phi)[None, None, None]
    vector = vector if (mask := space.basis.mask(phi.device)) is None else vector * mask[:, None]
    for _ in range(_POWERS):
        vector = operator(vector) - centre * vector
        length = squared_norm(vector, 1).sqrt()[..., None]
        vector = vector * length.clamp(min=1e-30).reciprocal()
    radius = space.max(length + (energies - centre).abs()).double() / system.epsilon
    return radius.nan_to_num(0, 0).clamp(min=1 / ((problem.span[1] - problem.span[0]) or 1))
