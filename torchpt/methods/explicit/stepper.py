"""The method that serves any terms, batch, drive and saves, and that the others must beat."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.core.algebra import add_weighted, for_each_set, squared_norm
from torchpt.core.batch import join, member_count, tensors, tile
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.sensitivity import half_width
from torchpt.methods.block import Steps, rounding_of, to_device
from torchpt.methods.costs import BLOCK, CALL, MULTIPLY_ADD, Sizes, Work
from torchpt.methods.explicit.assembled import AssembledSlopes
from torchpt.methods.explicit.buffers import FEW, Buffers
from torchpt.methods.explicit.centred import CentredMarch
from torchpt.methods.explicit.dense_output import DenseOutput
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.explicit.march import March
from torchpt.methods.explicit.packing import PackedHamiltonian
from torchpt.methods.explicit.passage import OrbitalPassage
from torchpt.methods.explicit.rotating import RotatingMarch
from torchpt.methods.explicit.scheme import ORDER, STAGES, TERMS, scheme
from torchpt.methods.explicit.slopes import Slopes
from torchpt.methods.explicit.stacked import StackedSlopes
from torchpt.methods.explicit.streamed import StreamedSlopes, suits
from torchpt.methods.frames import Frame
from torchpt.methods.method import Method
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.problem import InitialProblem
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
class OrbitalStepper(EmbeddedStepper):
    """Explicit steps of the orbitals in the Schroedinger gauge.

    Attributes:
        occupations: The diagonal `(B or 1, K, N, 1)` of sigma, if that is all that H reads of it.
    """

    packed: PackedHamiltonian
    occupations: Tensor | None

    def most_steps(self, state: Factors) -> int:
        """A block costs as much as 30 steps of a small state, or as one of a large one."""
        return min(max((1 << 23) // state_bytes(state), 32), 1024)

    def most_saves(self, state: Factors) -> int:
        """A block ends on a save time and cuts a step for that, so it should pass many."""
        return min(max((64 << 20) // state_bytes(state), 2), 1024)

    def workspace(self, state: Factors, steps: int) -> int:
        packed, (_, _, rank, size) = self.packed, state.phi.shape
        tables = size * len(packed.own) * packed.entrywise
        tables += -(-size // rank) * (packed.assembled is not None)
        tables += (packed.levels is not None) * 2 * STAGES // (1 if rank < FEW else rank)
        states = (STAGES + 8 + len(packed.sources) + tables + _HELD) * (1 + self.system.nonlinear)
        matrices = operator_bytes(self.system, state) * bool(self.packed.others)
        return states * state.phi[0].numel() * state.phi.element_size() + matrices

    def weights(self, sigma: Tensor, tolerance: np.ndarray) -> Tensor:
        """What the squared error of each orbital adds to the squared relative one of rho.

        Nearly empty orbitals count a little all the same, so that they stay orthonormal.
        """
        space, shares = self.system.space, squared_norm(sigma, 1)
        shares = shares / space.sum(shares).clamp(min=1e-30)[:, None, None]
        least = (tolerance[:, None, None] / _LOST) ** 2 / space.orbitals(sigma.shape[-1])
        return 2 * shares.maximum(to_device(sigma.device, least))

    def work(self, sizes: Sizes, rotating: bool) -> Work:
        """What its steps take with the structure that it has found, at rest or `rotating`."""
        packed, (calls, work) = self.packed, sizes.mean_field
        products = packed.products(sizes)
        calls, work = calls + CALL + products[0], work + 3 * sizes.passes + products[1]
        if rotating:
            calls, work = calls + CALL / 2, work + 3 * sizes.passes
        linear = [x for x in (self.system.terms[i] for i in packed.others) if not x.nonlinear]
        if packed.rest or linear:
            context = self.system.context(
                self.radius.new_zeros(1),
                Density.empty(self.system.space, self.radius.device, self.system.dtype),
            )
            more = sizes.applied(sum_operators(linear, context, packed.rest))
            around = CALL * sum(100 if term.envelopes else 10 for term in linear)
            calls, work = calls + more[0] + around, work + more[1]
        work = (1 + self.system.nonlinear) * STAGES * (work + sizes.drives + sizes.tables)
        save = 8 * sizes.passes + rotating * sizes.phases
        return Work(STAGES * calls, work, self.samples, save, 10 * BLOCK, rotating * BLOCK, tried=3)

    @torch.no_grad()
    def march(self, states: list[Factors], slack: float, period: int = 1) -> March:
        """Set out from the first of `states`. A second one is its reference run."""
        own, state = tile(self, len(states)), join(states) if len(states) > 1 else states[0]
        phi = own.into_basis(state.phi)
        room = working_bytes(phi.device) // (2 * _HELD * phi.numel() * phi.element_size())
        if room < 4:  # beside such steps, making the buffers again costs nothing
            buffers = Buffers(self.packed, phi, max(room, 1))
        else:
            make = lambda: Buffers(self.packed, phi, min(room, _MOST_HELD))  # noqa: E731
            buffers = self.memo.get(phi.shape, (), make)
        kind: type[Slopes] = StackedSlopes if self.packed.assembled is None else AssembledSlopes
        kind = StreamedSlopes if self.system.nonlinear and suits(self.packed, phi) else kind
        slopes = kind(own.system, own.packed, buffers, state.sigma, own.occupations)
        radius = (own.radius + own.beat) * own.system.epsilon
        if self.packed.levels is not None:
            return RotatingMarch(slopes, phi, len(states), radius, slack / 50)
        return CentredMarch(slopes, phi, len(states), radius, period)

    def passage(self, states: list[Factors], orders: Orders) -> Passage:
        march, sigma = self.march(states, orders.slack, orders.period), states[0].sigma
        return OrbitalPassage(
            march, self.from_basis, sigma, self.weights(sigma, orders.tolerance), orders
        )

    def into_basis(self, phi: Tensor) -> Tensor:
        """Orbitals in the basis of the steps. Checkpoints hold the user's basis."""
        return phi if self.packed.basis is None else self.packed.basis.forward(phi)

    def from_basis(self, sets: Tensor) -> Tensor:
        """Several `sets` of orbitals, back in the user's basis."""
        if self.packed.basis is None or not len(sets):
            return sets
        return for_each_set(self.packed.basis.backward, sets)

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        state, start = point.state, block.starts[:, :1]
        marks = start + np.concatenate([0 * start, block.sizes.cumsum(1)], 1)
        times = np.take_along_axis(marks, block.nodes, 1) + block.lags
        slack = 50 * float(rounding_of(abs(marks).max()))
        dense = DenseOutput(times, np.zeros(1, int), times.shape[1], state.phi, slack)
        dense.values[:] = self.into_basis(state.phi.detach())  # for a member with no steps
        for first in range(0, block.sizes.shape[1], _MOST_HELD):
            sizes = block.sizes[:, first : first + _MOST_HELD]
            state = self._with_graph(
                state, marks[:, first : first + sizes.shape[1] + 1], sizes, dense
            )
            dense.keep(np.ones(1, bool))
        return StepResult(
            StepState(state), Outputs(self.from_basis(dense.values), state.sigma[None])
        )

    def _with_graph(
        self, state: Factors, marks: np.ndarray, sizes: np.ndarray, dense: DenseOutput
    ) -> Factors:
        """The steps between the `marks`, about one set of energies."""
        system, starts, march = self.system, marks[:, :-1], self.march([state], dense.slack)
        phi, (times, taus) = self.into_basis(state.phi), march.stage_times(starts, sizes)
        with torch.no_grad():
            origins = march.prepare(starts, times, taus, march.slopes.drives(times))
        needed, weights = dense.plan(starts, sizes, origins, march.rates), scheme().stages[:, 1:]
        factors, energies = (-1j * taus[..., None, None, None]).to(phi.dtype), march.energies

        def slope(phi: Tensor, now: int) -> Tensor:
            own = state.replace(phi=self.from_basis(phi[None])[0])
            applied = self.into_basis(system.operator(times[now], system.density(own))(own.phi))
            return factors[now] * applied.addcmul(energies, phi, value=-1)

        for step, wanted in enumerate(needed):
            rows = [phi]
            turns = march.turns(sizes[:, step]) if isinstance(march, RotatingMarch) else None
            for stage in range(STAGES + 1):
                node = min(stage, STAGES - 1)
                phi = add_weighted(rows[0], weights[stage, :stage].tolist(), rows[1:])
                phi = phi if turns is None else phi * turns[node]
                if stage < STAGES or wanted:
                    found = slope(phi, STAGES * step + node)
                    rows.append(found if turns is None else found * turns[node].conj())
            if wanted:
                dense.collect(torch.stack([rows[index] for index in TERMS]).contiguous())
                dense.flush()
        return state.replace(phi=self.from_basis(march.arrived(phi, marks[:, -1])[None])[0])


@dataclass(frozen=True, repr=False)
class DOP853(Method):
    """The explicit scheme of order 8 by Dormand and Prince, which needs only products by H.

    Its `frame` may rotate with the diagonal of the static terms, or with all of them.
    """

    frame: Frame | None = None

    def _work(self, sizes: Sizes) -> Work:
        """That in the eigenbasis is counted before it is found. There every drive is dense."""
        if self.frame != "eigenbasis":
            stepper = replace(self, frame=None)._prepared(sizes.problem)
            assert isinstance(stepper, OrbitalStepper)
            work = stepper.work(sizes, bool(self.frame))
            if not self.frame or (levels := sizes.problem.sorted_terms.static.local) is None:
                return work
            space = sizes.system.space
            width = (space.max(levels.real) + space.max(-levels.real)) / sizes.system.epsilon
            return replace(work, removed=(width / stepper.radius).max().item())
        terms = sizes.problem.sorted_terms
        distinct, drives = (
            max(sizes.distinct, member_count(tuple(terms.drives.values()))),
            len(terms.drives),
        )
        real = all(not x.is_complex() for x in tensors((terms.static, terms.drives)))
        product = sizes.product(distinct) / (1 + real)
        stage = drives * product + (7 + drives) * sizes.passes + sizes.drives + sizes.tables
        setup = sizes.eigenbasis + 2 * drives * distinct * sizes.size**3 * MULTIPLY_ADD
        save = 8 * sizes.passes + sizes.phases + product
        return Work(
            STAGES * 4 * CALL, STAGES * stage, 4, save, 10 * BLOCK, setup, exact=True, tried=3
        )

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        """At rest each step rounds differently, so that the errors mostly cancel."""
        radius, norm = problem.frequencies
        if self.frame:
            return problem.phase_rounding(norm, torch.float64)
        return problem.phase_rounding(radius) / 10

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, phi = problem.system, problem.state.phi
        terms = problem.sorted_terms.in_frame(self.frame, phi)
        radius, _ = problem.frequencies_with(terms.static) if self.frame else problem.frequencies
        beat = terms.beat(system, phi) if self.frame else 0 * radius
        occupations = system.space.collapse(problem.occupations) if system.nonlinear else None
        drives = problem.sorted_terms.drives.items()
        widths = {
            index: half_width(system, x, phi) / system.epsilon.detach() for index, x in drives
        }
        packed = PackedHamiltonian.of(terms, Sizes(problem))
        parts = radius, beat, widths, problem.has_graph, packed, occupations
        return OrbitalStepper(system, ORDER, STAGES, *parts, memo=Memo(3))
