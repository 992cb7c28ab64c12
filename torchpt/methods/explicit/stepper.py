"""The method that serves any terms, batch, drive and saves, and that the others must beat."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import add_weighted
from torchpt.core.batch import collapse, join, tile
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, rounding_of, to_device
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.packing import PackedHamiltonian
from torchpt.methods.explicit.scheme import ORDER, STABLE, STAGES, scheme, stage_times
from torchpt.methods.explicit.slopes import Slopes
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.rates import spectral_radius
from torchpt.methods.stepper import (
    Memo,
    Outputs,
    Stepper,
    StepResult,
    StepState,
    operator_bytes,
    state_bytes,
)

_HELD = 24  # states for each step whose tables are made at once: potentials, errors and series
_MOST_HELD = 32  # of those steps, beyond which the calls for their tables no longer count


@dataclass(frozen=True)
class EmbeddedStepper(Stepper):
    """A stepper whose `march` finds the errors of its own steps, so that it needs no second run.

    `advance` repeats such steps as pure operations, which autograd can follow.

    Attributes:
        occupations: The diagonal `(B or 1, K, N, 1)` of sigma, if that is all that H reads of it.
        radius: The highest frequency `(B or 1,)` of the first orbitals under H without its drives.
    """

    packed: PackedHamiltonian
    occupations: Tensor | None
    radius: Tensor

    @property
    def samples(self) -> int:
        return 4

    @property
    def stable_step(self) -> Tensor:
        return STABLE / self.radius

    def most_steps(self, state: Factors) -> int:
        """A block costs as much as 30 steps of a small state, or as one of a large one."""
        return min(max((1 << 23) // state_bytes(state), 16), 512)

    def most_saves(self, state: Factors) -> int:
        """A block ends on a save time and cuts a step for that, so it should pass many."""
        return min(max((64 << 20) // state_bytes(state), 2), 256)

    def workspace(self, state: Factors, steps: int) -> int:
        states = (STAGES + 8 + len(self.packed.sources) + _HELD) * (1 + self.system.nonlinear)
        matrices = operator_bytes(self.system, state) * bool(self.packed.others)
        return states * state.phi[0].numel() * state.phi.element_size() + matrices

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        """That which would suit a state that is spread evenly over the spectrum."""
        rate = 0.7 * self.radius
        return (tolerance / (2e-7 * rate * (span[1] - span[0]))) ** (1 / ORDER) / rate

    @torch.no_grad()
    def march(self, states: list[Factors], span: tuple[np.ndarray, np.ndarray]) -> March:
        """Set out from the first of `states`. A second one is its reference run."""
        own, state = tile(self, len(states)), join(states) if len(states) > 1 else states[0]
        phi = state.phi
        room = working_bytes(phi.device) // (2 * _HELD * phi.numel() * phi.element_size())
        if room < 4:  # beside such steps, making the buffers again costs nothing
            buffers = Buffers(self.packed, phi, max(room, 1))
        else:
            make = lambda: Buffers(self.packed, phi, min(room, _MOST_HELD))  # noqa: E731
            buffers = self.memo.get(phi.shape, (), make)
        slopes = Slopes(own.system, own.packed, buffers, state.sigma, own.occupations)
        return March(slopes, phi, span, len(states))

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        system, state, phi = self.system, point.state, point.state.phi
        start, lengths = block.starts[:, :1], block.sizes.sum(1, keepdims=True)
        march = self.march([state], (start[:, 0], (start + lengths)[:, 0]))
        ends = np.concatenate([0 * lengths, block.sizes.cumsum(1)], 1)
        lags = np.take_along_axis(ends, block.nodes, 1) + block.lags
        slack = 50 * float(rounding_of(abs(start).max() + lengths.max()))
        dense = DenseOutput(start + lags, np.zeros(1, int), lags.shape[1], phi, slack)
        dense.values[:] = phi.detach()  # for a member with no steps
        needed, weights = dense.plan(block.starts, block.sizes), scheme().stages[:, 1:].tolist()
        t, h = (to_device(phi.device, x.T) for x in (block.starts, block.sizes))
        times, taus = stage_times(t, h, system.epsilon)
        factors, shift = (
            (-1j * taus[..., None, None, None]).to(phi.dtype),
            march.energies[..., None],
        )
        interpolant, series = to_device(phi.device, scheme().interpolant).to(phi.dtype), []
        for step, wanted in enumerate(needed):
            rows = [phi]
            for stage in range(STAGES + 1):
                phi = add_weighted(rows[0], weights[stage][:stage], rows[1:])
                if stage < STAGES or wanted:
                    now = STAGES * step + min(stage, STAGES - 1)
                    operator = system.operator(times[now], system.density(state.replace(phi=phi)))
                    rows.append(factors[now] * operator(phi).addcmul(shift, phi, value=-1))
            if wanted:
                series.append(torch.tensordot(interpolant, torch.stack(rows), 1))
        if series:
            dense.fill(slice(0, len(needed)), torch.stack(series))
        end = StepState(Factors(phi * march.turns(lengths)[0], state.sigma))
        return StepResult(end, Outputs(dense.values * march.turns(lags), state.sigma[None]))


@dataclass(frozen=True, repr=False)
class DOP853(Method):
    """The explicit scheme of order 8 by Dormand and Prince, which needs only products by H."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system = problem.system
        packed, radius = PackedHamiltonian.of(system, problem.state.phi), spectral_radius(problem)
        occupations = collapse(problem.occupations) if system.nonlinear else None
        return EmbeddedStepper(system, ORDER, STAGES, packed, occupations, radius, memo=Memo(3))
