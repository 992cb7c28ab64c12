"""The methods that `Auto` takes for the Lindblad equation, and the choice of the form of rho."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core import memory, ranks
from torchpt.core.algebra import trace
from torchpt.core.batch import join, map_tensors, take, tile
from torchpt.core.state import Factors
from torchpt.hamiltonian.sensitivity import half_width
from torchpt.methods.block import Steps
from torchpt.methods.dissipative import costs
from torchpt.methods.dissipative.exact import ExactPassage
from torchpt.methods.dissipative.generator import Generator, as_one_sparse
from torchpt.methods.dissipative.low_rank import LowRankPassage
from torchpt.methods.dissipative.passage import OpenPassage, Setting
from torchpt.methods.dissipative.radius import highest_frequency
from torchpt.methods.dissipative.superoperator import Sorting, Superoperator
from torchpt.methods.dissipative.whole import (
    GRAPH,
    WholePassage,
    advance_with_graph,
    most_steps_with_graph,
)
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.explicit.scheme import ORDER, STABLE, STAGES
from torchpt.methods.method import Method
from torchpt.methods.passage import Orders
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import StepResult, StepState

_GROWTH = 8  # orbitals that a run is expected to gain at the least
_USUAL_RANK = 64  # for which memory is set aside, since the rank to come is unknown
_STAY = 1.5  # times the cost of the whole rho, whose saves and set-up cost more than its stages
_HELD = 16  # copies of rho in a step on the whole of it, with the superoperator
_LARGEST_EXACT = 64  # levels, at which a superoperator takes 134 MB


@dataclass(frozen=True)
class OpenStepper(EmbeddedStepper):
    """Steps a state with as many orbitals as the basis as the whole rho, and others at a low rank.

    Attributes:
        superoperator: Builds that of all members, once, when it is first needed.
        members: The places of its own among those, `(B,)`.
        most: The rank above which the whole rho is cheaper. With zero it is never left.
        trace: Tr rho at the start, `(B,)`.
        strengths: The norm of L^H L for each jump whose rate changes.
        exact: Whether the whole rho is moved by the exponential of its superoperator.
    """

    generator: Generator
    superoperator: Callable[[], Superoperator]
    members: Tensor
    most: int
    trace: Tensor
    strengths: dict[int, Tensor]
    exact: bool

    keeps_orthonormal = True

    @property
    def driven(self) -> bool:
        return bool(self.widths or self.strengths)

    def judged_bytes(self, state: Factors) -> int:
        return self._rho_bytes(state) * (8 if self.most else 1) // 2

    def most_steps(self, state: Factors) -> int:
        """With a graph, few enough that it fits in memory."""
        if self.graph:
            return most_steps_with_graph(state)
        return min(max((1 << 23) // self._rho_bytes(state), 32), 1024)

    def most_saves(self, state: Factors) -> int:
        return min(max((16 << 20) // self._state_bytes(state), 2), 1024)

    def is_tiny(self, phi: Tensor) -> bool:
        return phi.numel() <= 1 << 11 and not self.generator.others

    def workspace(self, state: Factors, steps: int) -> int:
        copies = _HELD if ranks.is_whole(state) else 2 * (STAGES + 8 + 2 * len(self.system.jumps))
        copies = copies + 5 * state.phi.shape[3] ** 2 * self.exact
        copies = GRAPH * steps if self.graph and torch.is_grad_enabled() else copies
        return copies * self._state_bytes(state) * (1 + self.system.nonlinear)

    def grown_bytes(self, state: Factors) -> int:
        """Of the whole rho, or of a rank that few runs exceed before that is cheaper."""
        rank, size = state.phi.shape[2:]
        rank = max(rank + _GROWTH, _USUAL_RANK) if self.most > _USUAL_RANK / 2 else size
        return 2 * self._rho_bytes(state) * min(rank, size) // size

    def longest_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        """Orbitals have as little as half of the highest frequency of rho."""
        if self.exact:
            return self.first_step(span, tolerance)
        return super().longest_step(span, tolerance) * (2 if self.most else 1)

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        if self.exact:
            return torch.full_like(self.radius, span[1] - span[0])
        return super().first_step(span, tolerance)

    @torch.no_grad()
    def driven_rate(self, times: Tensor) -> Tensor:
        each = (self.system.jumps[index].rates(times) * x for index, x in self.strengths.items())
        return sum(each, super().driven_rate(times)).nan_to_num(0, 0)

    def _rho_bytes(self, state: Factors) -> int:
        return state.phi.shape[1] * state.phi.shape[3] ** 2 * state.phi.element_size()

    def _state_bytes(self, state: Factors) -> int:
        """Of one member, with room for its rank to grow."""
        rank, size = state.phi.shape[2:]
        return self._rho_bytes(state) * min(rank + 2 * _GROWTH, size) // size

    def in_whole(self, state: Factors) -> Factors:
        """`state` as Phi = I and sigma = rho, if there is the memory for its steps."""
        if ranks.has_shared_identity(state.phi):
            return state
        need = self._rho_bytes(state) * (4 * len(state.phi) + _HELD)
        remedy = "Its rank has grown too large for less. Loosen the tolerance, or end earlier."
        memory.require(need, state.phi.device, "The whole rho of this Lindblad run", remedy)
        return Factors(**ranks.as_whole(ranks.density_matrix(state)))

    @torch.no_grad()
    def passage(self, states: list[Factors], orders: Orders) -> OpenPassage:
        own, copies = tile(self, len(states)), len(states)
        setting = Setting(own.system, copies, orders, own.radius, own.trace)
        if ranks.is_whole(states[0]):
            rho = torch.cat([self.in_whole(state).sigma for state in states])
            superoperator = tile(take(self.superoperator(), self.members), copies)
            return (ExactPassage if self.exact else WholePassage)(setting, superoperator, rho)
        system, generator = map_tensors(_in_double, (own.system, own.generator))
        jumps = (
            replace(x, operator=as_one_sparse(x.operator), adjoint=as_one_sparse(x.adjoint))
            for x in system.jumps
        )
        system, generator = (
            replace(system, dtype=torch.complex128, jumps=tuple(jumps)),
            generator.compact(),
        )
        setting = setting._replace(system=system, radius=own.radius / 2)
        return LowRankPassage(setting, generator, join(ranks.aligned(states)), self.most)

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        return advance_with_graph(self.system, block, point)


def _in_double(values: Tensor) -> Tensor:
    if not (values.is_floating_point() or values.is_complex()):
        return values
    return values.to(torch.promote_types(values.dtype, torch.float64))


@dataclass(frozen=True, repr=False)
class WholeRho(Method):
    """The scheme of order 8 by Dormand and Prince on the Lindblad equation for the whole rho."""

    _reducible = False
    _dissipative = True

    def _embed(self, state: Factors) -> Factors:
        count, blocks, _, size = state.phi.shape
        need = (4 * count + _HELD) * blocks * size**2 * state.phi.element_size()
        remedy = "Gradients need it. Use torch.no_grad(), fewer members or a smaller basis."
        memory.require(need, state.phi.device, "The whole rho of this Lindblad run", remedy)
        return Factors(**ranks.as_whole(ranks.density_matrix(state)))

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        return problem.phase_rounding(problem.frequencies.radius) / 10

    def _most(self, sorting: Sorting, generator: Generator) -> int:
        return 0

    def _stepper(self, problem: InitialProblem) -> OpenStepper:
        system, state, epsilon = problem.system, problem.state, problem.system.epsilon.detach()
        generator, sorting = _sorted(problem)
        widths = {
            i: 2 * half_width(system, x, state.phi) / epsilon for i, x in generator.drives.items()
        }
        strengths = {i: x.strength(state.phi) for i, x in enumerate(system.jumps) if x.envelopes}
        radius, most = highest_frequency(problem), self._most(sorting, generator)
        sorting, exact = (sorting, False) if most else _cheapest(problem, radius)
        return OpenStepper(
            system=system,
            order=ORDER,
            stages=STAGES,
            radius=radius,
            beat=0 * radius,
            widths=widths,
            graph=problem.has_graph,
            generator=generator,
            superoperator=cache(sorting.built),
            members=torch.arange(len(state.phi), device=radius.device),
            most=most,
            trace=system.space.sum(trace(state.sigma.detach()).real).double(),
            strengths=strengths,
            exact=system.space.across.all(exact),
        )


@dataclass(frozen=True, repr=False)
class LowRank(WholeRho):
    """The same at the rank that the tolerance needs, or on the whole rho while that is cheaper."""

    def _embed(self, state: Factors) -> Factors:
        return state

    def _most(self, sorting: Sorting, generator: Generator) -> int:
        return _break_even(sorting, generator)


def _sorted(problem: InitialProblem) -> tuple[Generator, Sorting]:
    if "sorting" not in problem.shared:
        generator = Generator.of(problem.system, problem.sorted_terms)
        columns = problem.state.phi.shape[:2].numel()
        sorting = Sorting.of(problem.system, generator, columns, eager=False)
        problem.shared["sorting"] = generator, sorting
    return problem.shared["sorting"]


def _break_even(sorting: Sorting, generator: Generator) -> int:
    """The largest rank that is kept, and not given up for the whole rho."""
    cost = partial(costs.low_rank, sorting.system, generator)
    return bisect.bisect(range(1, sorting.system.space.size // 4), _STAY * sorting.cost(), key=cost)


def _cheapest(problem: InitialProblem, radius: Tensor) -> tuple[Sorting, bool]:
    """How to apply the equation to the whole rho, and whether by exponentials.

    They are weighed against the fewest stable steps. Terms that are cheaper as products one by one
    may be cheaper in a dense superoperator together.
    """
    generator, sorting = _sorted(problem)
    size, duration = problem.system.space.size, problem.span[1] - problem.span[0]
    if problem.has_graph or size > _LARGEST_EXACT:
        return sorting, False
    eager = sorting
    if not sorting.rest.is_empty:
        eager = Sorting.of(problem.system, generator, sorting.columns, eager=True)
    angle = radius.mean().item() * duration
    stages = STAGES * (8 + 2 * angle / STABLE)
    options = [(x, False, stages * x.cost()) for x in (sorting, eager)]
    if eager.is_constant:
        kicks = len({kick.time for kick in problem.system.kicks})
        count = min(problem.intervals + 3 * kicks, problem.saves + kicks)
        each = costs.exponential(size, angle / problem.saves)
        options.append((eager, True, count * each + problem.saves * size**4))
    return min(options, key=lambda x: x[2] + costs.building(x[0].entries, x[0].columns, 1))[:2]


def low_rank_pays(problem: InitialProblem) -> bool:
    """Whether the system is large enough for a low rank to be worth a try."""
    if problem.system.space.size <= 8 * _GROWTH:
        return False
    generator, sorting = _sorted(problem)
    return _break_even(sorting, generator) > _GROWTH
