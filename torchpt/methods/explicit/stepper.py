"""The method that serves any terms, batch, drive and saves, and that the others must beat."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import add_weighted, squared_norm
from torchpt.core.batch import collapse, join, tile
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.methods.block import Steps, rounding_of, to_device
from torchpt.methods.costs import BLOCK, CALL, Sizes, Work
from torchpt.methods.explicit.buffers import Buffers
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.packing import PackedHamiltonian
from torchpt.methods.explicit.scheme import ORDER, STABLE, STAGES, TERMS, scheme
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

_HELD = 20  # states for each step whose tables are made at once: potentials and errors
_LOST = 0.03  # the error that an orbital may gather even if it is empty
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
        return min(max((1 << 23) // state_bytes(state), 32), 1024)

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

    def weights(self, sigma: Tensor, tolerance: np.ndarray) -> Tensor:
        """What the squared error of each orbital adds to the squared relative one of rho.

        Nearly empty orbitals count a little all the same, so that they stay orthonormal.
        """
        space, shares = self.system.space, squared_norm(sigma, 1)
        shares = shares / space.sum(shares).clamp(min=1e-30)[:, None, None]
        least = (tolerance[:, None, None] / _LOST) ** 2 / space.orbitals(sigma.shape[-1])
        return 2 * shares.maximum(to_device(sigma.device, least))

    def work(self, sizes: Sizes) -> Work:
        """What its steps take, with the structure that it has found."""
        packed, (calls, work) = self.packed, sizes.mean_field
        calls, work = calls + 3.5 * CALL, work + (5 + len(packed.sources)) * sizes.passes
        if shared := packed.shared:
            count = 1 if shared.assembled else shared.matrix.numel() / sizes.size**2
            dense = count * sizes.product() / (1 if shared.matrix.is_complex() else 2)
            work += (
                sizes.sparse(len(shared.matrix.values())) if shared.matrix.is_sparse_csr else dense
            )
        work += len(packed.own) * sizes.product(sizes.matrices)
        linear = [x for x in (self.system.terms[i] for i in packed.others) if not x.nonlinear]
        if packed.rest or linear:
            context = self.system.context(
                self.radius.new_zeros(1),
                Density.empty(self.system.space, self.radius.device, self.system.dtype),
            )
            more = sizes.applied(sum_operators(linear, context, packed.rest))
            calls, work = calls + more[0] + 10 * CALL * len(linear), work + more[1]
        work = (1 + self.system.nonlinear) * STAGES * (work + sizes.drives)
        return Work(STAGES * calls, work, self.samples, 8 * sizes.passes, 10 * BLOCK)

    @torch.no_grad()
    def march(self, states: list[Factors], clock: np.ndarray) -> March:
        """Set out from the first of `states`. A second one is its reference run."""
        own, state = tile(self, len(states)), join(states) if len(states) > 1 else states[0]
        phi = state.phi
        room = working_bytes(phi.device) // (2 * _HELD * phi.numel() * phi.element_size())
        if room < 4:  # beside such steps, making the buffers again costs nothing
            buffers = Buffers(self.packed, phi, max(room, 1))
        else:
            make = lambda: Buffers(self.packed, phi, min(room, _MOST_HELD))  # noqa: E731
            buffers = self.memo.get(phi.shape, (), make)
        radius = own.radius * own.system.epsilon
        slopes = Slopes(own.system, own.packed, buffers, state.sigma, own.occupations)
        return March(slopes, phi, clock, radius, len(states))

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        state, start = point.state, block.starts[:, :1]
        marks = start + np.concatenate([0 * start, block.sizes.cumsum(1)], 1)
        times = np.take_along_axis(marks, block.nodes, 1) + block.lags
        slack = 50 * float(rounding_of(abs(marks).max()))
        dense = DenseOutput(times, np.zeros(1, int), times.shape[1], state.phi, slack)
        dense.values[:] = state.phi.detach()  # for a member with no steps
        for first in range(0, block.sizes.shape[1], _MOST_HELD):
            sizes = block.sizes[:, first : first + _MOST_HELD]
            state = self._with_graph(
                state, marks[:, first : first + sizes.shape[1] + 1], sizes, dense
            )
            dense.keep(np.ones(1, bool))
        return StepResult(StepState(state), Outputs(dense.values, state.sigma[None]))

    def _with_graph(
        self, state: Factors, marks: np.ndarray, sizes: np.ndarray, dense: DenseOutput
    ) -> Factors:
        """The steps between the `marks`, about one set of energies."""
        system, phi, march = self.system, state.phi, self.march([state], marks[:, 0])
        times, taus = march.stage_times(marks[:, :-1], sizes)
        with torch.no_grad():
            march.centre(marks[:, 0], times, taus, march.slopes.drives(times))
        assert march.energies is not None
        needed = dense.plan(marks[:, :-1], sizes, march.origin, march.rates)
        factors, shift = (
            (-1j * taus[..., None, None, None]).to(phi.dtype),
            march.energies[..., None],
        )
        weights = scheme().stages[:, 1:].tolist()
        for step, wanted in enumerate(needed):
            rows = [phi]
            for stage in range(STAGES + 1):
                phi = add_weighted(rows[0], weights[stage][:stage], rows[1:])
                if stage < STAGES or wanted:
                    now = STAGES * step + min(stage, STAGES - 1)
                    operator = system.operator(times[now], system.density(state.replace(phi=phi)))
                    rows.append(factors[now] * operator(phi).addcmul(shift, phi, value=-1))
            if wanted:
                terms = torch.stack([rows[index] for index in TERMS]).contiguous()
                dense.collect(terms, torch.view_as_real(terms).flatten(1))
                dense.flush(terms)
        return state.replace(phi=phi * march.turn(marks[:, -1]))


@dataclass(frozen=True, repr=False)
class DOP853(Method):
    """The explicit scheme of order 8 by Dormand and Prince, which needs only products by H."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system = problem.system
        packed, radius = PackedHamiltonian.of(system, problem.state.phi), spectral_radius(problem)
        occupations = collapse(problem.occupations) if system.nonlinear else None
        return EmbeddedStepper(system, ORDER, STAGES, packed, occupations, radius, memo=Memo(3))
