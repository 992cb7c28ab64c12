"""Magnus steps for small linear systems, with time as a batch axis.

No step depends on the state, so all the propagators of a block are made at once and multiplied in
a tree. The scheme has order 6, on three Gauss points (Blanes, Casas and Ros, BIT 40, 2000).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import squared_norm, trace
from torchpt.core.batch import map_tensors, member_count
from torchpt.core.limits import CPU_BYTES
from torchpt.core.probes import irregular_times
from torchpt.core.state import Factors
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.hamiltonian.term import BoundTerm
from torchpt.methods.block import Steps, to_device
from torchpt.methods.costs import BLOCK, MATRIX, MULTIPLY_ADD, PASS, Sizes, Work
from torchpt.methods.magnus.algebra import (
    Element,
    Generator,
    LossyMatrices,
    Matrices,
    Spins,
    combination,
    running_products,
)
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Outputs, Stepper, StepResult, StepState, constants
from torchpt.solvers.quadrature import gauss_legendre

_ROOT = math.sqrt(15)
_NODES = gauss_legendre(3).nodes.tolist()
_BLOCK_BYTES = 1 << 19  # of one member's propagators
_SAMPLES = 24  # times at which the drives are tried, to find their peaks roughly
_MOST_STEPS = 4096  # in a block, all of which a rejection loses


@dataclass(frozen=True)
class _MagnusStepper(Stepper):
    """H = `static` + the sum of f(t) W over the `drives` (W, f) + any `others` terms.

    `width` `(B or 1,)` is about that of the spectrum at the peaks of the drives, over epsilon.
    """

    algebra: Matrices
    static: Generator
    drives: tuple[tuple[Generator, Envelope], ...]
    others: tuple[BoundTerm, ...]
    width: Tensor
    widths: tuple[Tensor, ...]  # The share of H_0 in it, and that of each drive at a value of 1.

    unitary = anywhere = True
    acts_on_orbitals = False  # true, but steps on a few orbitals would cost as much as on all

    @property
    def gain(self) -> float:
        """Half of 2^6, as commutators only raise it. A cusp or a spline's knots lower the order."""
        return 31 if all(x.analytic for x in self.system.envelopes) else 9

    @property
    def suits_any_gradient(self) -> bool:
        """Steps are exact under any drive that is constant within them."""
        return all(x.stepwise for x in self.system.envelopes)

    def most_steps(self, state: Factors) -> int:
        return min(max(_BLOCK_BYTES // self._propagator_bytes(state), 16), _MOST_STEPS)

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 6 if isinstance(self.algebra, Spins) else 12
        return copies * steps * self._propagator_bytes(state)

    def _propagator_bytes(self, state: Factors) -> int:
        _, blocks, _, size = state.phi.shape
        return blocks * size**2 * state.phi.element_size()

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        return 1 / self.width

    @property
    def driven_step(self) -> Tensor:
        """The series diverges if levels beat once in a step, as they would in the reference's."""
        return 2 / self.width

    @torch.no_grad()
    def driven_step_at(self, times: Tensor) -> Tensor:
        still, *each = self.widths
        pairs = zip(self.drives, each, strict=True)
        driven = (envelope(times).abs().nan_to_num(0, 0) * x for (_, envelope), x in pairs)
        return 2 / sum(driven, still + _driven_width(self.system, self.others, times))

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        return self.advance_pair([block], [point], accuracy)[0]

    def advance_pair(
        self, blocks: Sequence[Steps], points: Sequence[StepState], accuracy: Tensor | None
    ) -> list[StepResult]:
        """All propagators are made in one batch: the steps', and those to save times in them."""
        starts, sizes, phi = [], [], points[0].state.phi
        for block in blocks:
            late = block.lags.any(0)
            inside = np.minimum(block.nodes[:, late], block.sizes.shape[1] - 1)
            starts += [block.starts, np.take_along_axis(block.starts, inside, 1)]
            sizes += [block.sizes, block.lags[:, late]]
        t, h = (to_device(phi.device, np.concatenate(x, 1).T) for x in (starts, sizes))
        generator = self._generators(t, h, phi)
        shapes = (x.shape[:3] for x in generator if x is not None)
        like = phi.real.new_empty(()).expand(np.broadcast_shapes((*t.shape, 1), *shapes))
        every = (x.split([y.shape[1] for y in sizes]) for x in self.algebra.exp(generator, like))
        parts = list(zip(*every, strict=True))
        return list(map(self._result, blocks, points, parts[::2], parts[1::2]))

    def _result(
        self, block: Steps, point: StepState, steps: Element, partial: Element
    ) -> StepResult:
        totals = running_products(self.algebra, steps)
        algebra, (phi, sigma) = self.algebra, (point.state.phi, point.state.sigma)
        rows, count = block.sizes.shape
        nodes = np.concatenate([block.nodes, np.full((rows, 1), count)], 1).T
        if not nodes.all():
            totals = tuple(map(torch.cat, zip(algebra.unit(totals), totals, strict=True)))
        places = to_device(phi.device, nodes - nodes.all())
        members = torch.arange(rows, device=phi.device)
        picked = tuple(
            x.index_select(0, places[:, 0]) if rows == 1 else x[places, members] for x in totals
        )
        if len(partial[0]):
            where = to_device(phi.device, np.flatnonzero(block.lags.any(0)))
            moved = algebra.product(partial, tuple(x[where] for x in picked))
            picked = tuple(x.index_copy(0, where, y) for x, y in zip(picked, moved, strict=True))
        states = algebra.apply(picked, phi)
        end = StepState(Factors(states[-1].clone(), sigma))
        return StepResult(end, Outputs(states[:-1], sigma[None]))

    def _generators(self, t: Tensor, h: Tensor, phi: Tensor) -> Generator:
        """A of exp(-iA) for the steps from `t` of sizes `h`, both `(S, B or 1)`."""
        real, bracket = phi.dtype.to_real(), self.algebra.bracket
        times = torch.addcmul(t, constants(_NODES, t)[:, None, None], h)
        tau = h / self.system.epsilon

        def times_scalar(scalar: Tensor, generator: Generator) -> Generator:
            axes = max((x.ndim for x in generator if x is not None), default=1) - 1
            scalar = scalar.to(real).reshape(*scalar.shape, *[1] * axes)
            return tuple(None if x is None else scalar * x for x in generator)

        def moments(values: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """tau times the value, h times the slope and h^2 / 2 times the curvature, mid-step."""
            first, middle, last = values
            curved = torch.add(first + last, middle, alpha=-2)
            return scale * middle, (_ROOT / 3 * scale) * (last - first), (10 / 3 * scale) * curved

        parts = [
            [times_scalar(x, shape) for x in moments(envelope(times), tau)]
            for shape, envelope in self.drives
        ]
        if self.others:
            sampled = self.system.sample(self.others, times.flatten(0, 1), phi.dtype)
            matrix = _dense(sampled, phi)
            matrix = matrix.expand(times.shape[:2].numel(), *matrix.shape[1:]).unflatten(0, (3, -1))
            scale = tau.to(real)[..., None, None, None]
            parts.append([self.algebra.generator(x) for x in moments(matrix, scale)])
        value = combination((1, times_scalar(tau, self.static)), *((1, x[0]) for x in parts))
        if not parts:
            return value
        slope, curve = (combination(*((1, x[k]) for x in parts)) for k in (1, 2))
        first = bracket(value, slope)
        second = bracket(value, combination((1, first), (2, curve)))
        left = combination((1, first), (-20, value), (-1, curve))
        third = bracket(left, combination((1, slope), (-1 / 60, second)))
        return combination((1, value), (1 / 12, curve), (1 / 240, third))


def _width(space: Space, matrix: Tensor) -> Tensor:
    """That `(B,)` of the spectrum of `(B, K, n, n)`: four standard deviations, if n allows it."""
    size = matrix.shape[-1]
    variance = squared_norm(matrix, 2) / size - (trace(matrix).real / size).square()
    return space.max(variance).clamp(min=0).sqrt().double() * min(4, math.sqrt(2 * size))


def _driven_width(system: BoundHamiltonian, terms: Sequence[BoundTerm], times: Tensor) -> Tensor:
    """That of the `terms` with functions of time, over epsilon, at `times` `(M, B or 1)`."""
    if not (driven := [term for term in terms if term.envelopes]):
        return torch.zeros_like(times)
    space, members = system.space, max(member_count(system), times.shape[1])
    like, found = Density.empty(space, times.device, system.dtype).phi, []
    for some in times.split(max(CPU_BYTES // (64 * members * space.stored * space.size**2), 1)):
        matrices = _dense(system.sample(driven, some, system.dtype), like)
        widths = _width(space, matrices.flatten(0, 1)).view(matrices.shape[:2])
        found.append(widths.expand(len(some), -1))
    return torch.cat(found).nan_to_num(0, 0) / system.epsilon


def _dense(sampled: Operator, phi: Tensor) -> Tensor:
    """The matrices `(M or 1, B or 1, K or 1, n, n)` of what `BoundHamiltonian.sample` gives."""
    shapes: list[torch.Size] = []
    map_tensors(lambda x: shapes.append(x.shape[:2]) or x, sampled)  # type: ignore[func-returns-value]
    lead = np.broadcast_shapes(*shapes)
    flat = map_tensors(lambda x: x.expand(*lead, *x.shape[2:]).flatten(0, 1), sampled)
    return flat.dense(phi).to(phi.dtype).unflatten(0, lead)


@dataclass(frozen=True, repr=False)
class Magnus(Method):
    """The Magnus method of order 6, for a small H that does not depend on rho."""

    _exponentiates = True

    def _work(self, sizes: Sizes) -> Work:
        size, system = sizes.size, sizes.system
        step = 12 * (MATRIX + size**3 * MULTIPLY_ADD) + 60 * size**2 * PASS
        step = 50 * PASS if system.hermitian and size == 2 else step
        block = _BLOCK_BYTES * sizes.members
        steps = min(max(block // (16 * sizes.matrices * size**2), 16), _MOST_STEPS)
        # Members with equal steps share most of the drives. But a large batch is taken in pieces,
        # for each of which some functions must be called whole.
        pieces = 1 + block / CPU_BYTES if any(x.indivisible for x in system.envelopes) else 0.5
        step = sizes.matrices * step + pieces * sizes.drives
        return Work(2 * BLOCK / steps, 1.5 * step, 3, step, 4 * BLOCK * sizes.groups, exact=True)

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, phi = problem.system, problem.state.phi
        _, driven, others = system.partition(
            "Magnus",
            system.is_static,
            lambda x: x.modulation is not None and not x.nonlinear,
            lambda x: x.modulation is None and not x.nonlinear and not system.is_static(x),
        )
        algebra = Matrices() if system.hermitian else LossyMatrices()
        algebra = Spins() if system.hermitian and system.space.size == 2 else algebra

        def generator(operator: Operator) -> Generator:
            return algebra.generator(operator.dense(phi).to(phi.dtype), True)

        pairs = [term.modulation for term in driven if term.modulation is not None]
        drives = tuple((generator(shape), envelope) for shape, envelope in pairs)
        with torch.no_grad():
            matrices = problem.reference, *(shape.dense(phi) for shape, _ in pairs)
            widths = tuple(_width(system.space, x) / system.epsilon for x in matrices)
            # The start is left out, since a brief hard pulse there would set all steps of the run.
            times = irregular_times(*problem.span, _SAMPLES, phi.device)[1:]
            width = widths[0] + _driven_width(system, others, times).amax(0)
            for (_, envelope), own in zip(pairs, widths[1:], strict=True):
                width = width + envelope(times).abs().nan_to_num(0, 0).amax(0) * own
        parts = algebra, generator(system.static), drives, tuple(others), width, widths
        return _MagnusStepper(system, 6, 3, *parts)
