"""Exponential collocation: long steps that leave a stationary state still.

In the eigenbasis of H_0, with each orbital's own energy e_j taken out of its phase,

    i dc/dt = (lambda_a - e_j) c + R(t, c),    R = (H - H_0) Phi.

R is replaced by the polynomial through its values on a step's Gauss nodes, and the rest is
integrated exactly (exponential time differencing, ETD). For a state that follows a slow drive, R
is smooth however wide the spectrum is. All the nodes are iterated at once, as one batch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.polynomial.legendre import legvander
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.basis.space import Space
from torchpt.core.algebra import Map, combine, multiplier
from torchpt.core.batch import tensors, tile
from torchpt.core.errors import GradientError
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context
from torchpt.methods.block import Steps, to_device
from torchpt.methods.costs import BLOCK, CALL, PHASE, Sizes, Work
from torchpt.methods.exponential.frame import LinearPart, linear_part, negated
from torchpt.methods.exponential.weights import weights
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import (
    Defect,
    Memo,
    Outputs,
    Stepper,
    StepReport,
    StepResult,
    StepState,
    operator_bytes,
    state_bytes,
)
from torchpt.solvers.adjoint import attach_adjoint
from torchpt.solvers.anderson import Anderson
from torchpt.solvers.quadrature import GaussLegendre, gauss_legendre

_ADJOINT = Anderson(tolerance=1e-8, max_iterations=100)
_MOST_ITERATIONS = 40  # twice what `iterations` allows at the tightest tolerance
_RESONANT = 0.25  # the two last modes of an aliased wave have about twice its amplitude
_TREND = 4  # the Legendre polynomials of R that may predict the next step's
_BLOCK_BYTES = 1 << 14  # of states. Beyond that, a lost step costs more than its planning.
_MOST_STEPS = 4  # its steps are long, so a few of them outweigh a block's planning


@dataclass(frozen=True)
class _ExponentialCollocation(Stepper):
    """Steps on `stages` nodes. Its carry is the last step's size and the `trend` of its R.

    Within a block, coefficients and rates are `(nodes, B, K, N, Ng)`. The `terms` plus the
    `offset` are H - H_0.
    """

    frame: LinearPart
    terms: tuple[BoundTerm, ...]
    offset: Operator

    acts_on_orbitals = False
    gives_defect = True

    def most_steps(self, state: Factors) -> int:
        return min(max(_BLOCK_BYTES // state_bytes(state), 1), _MOST_STEPS)

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 8 + 2 * self.stages * (len(self.frame.energies) > 1)
        matrices = operator_bytes(self.system, state)
        return self.stages * (copies * state_bytes(state) + matrices)

    def iterations(self, accuracy: np.ndarray) -> np.ndarray | None:
        """Past this, the first iterations of a step lose more digits than they gain."""
        return 4 - 1.4 * np.log10(accuracy)

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor | None:
        return 1.5 * self.system.epsilon / self.frame.rest

    def enter(self, state: Factors) -> StepState:
        trend = state.phi.new_zeros(len(state.phi), _TREND, *state.phi.shape[1:])
        return StepState(state, {"trend": trend, "size": trend.real.new_ones(len(trend)).double()})

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        assert accuracy is not None
        gauss, (phi, sigma) = gauss_legendre(self.stages), (point.state.phi, point.state.sigma)
        both = torch.cat([phi[None], point.carry["trend"].detach().transpose(0, 1)])
        both = self.frame.enter(both)
        start, trend, size = both[0], both[1:].detach(), point.carry["size"].numpy(force=True)
        size = size[:1] if (size == size[0]).all() else size
        rounding = 30 * torch.finfo(phi.dtype).eps * phi.shape[2] ** 0.5
        goal = np.maximum(accuracy.numpy(force=True), rounding)
        work, tails = self._work(len(phi)), []
        outputs = start.new_zeros(block.nodes.shape[1], *start.shape)
        steps = np.maximum(block.nodes - (block.lags == 0), 0)
        for step, rate in enumerate(self._rates(block, sigma)):
            sizes = block.sizes[:, step]
            at_nodes = self._integrator(sizes, gauss.nodes[None], start)
            guess = _predicted(gauss, trend, sizes / size)
            rates = work.solve(rate, at_nodes, guess, goal, sizes > 0)
            columns = np.flatnonzero((steps == step).any(0))
            own, lengths = steps[:, columns] == step, np.where(sizes > 0, sizes, 1)[:, None]
            shares = block.nodes[:, columns] - step + block.lags[:, columns] / lengths
            shares = np.concatenate([own * shares.round(12), np.ones_like(lengths)], 1)
            reached = self._integrator(sizes, shares, start)(rates)
            values, start = reached[:-1], reached[-1]
            if not own.all():
                values = values * to_device(phi.device, own.T)[..., None, None, None]
            outputs = outputs.index_add(0, to_device(phi.device, columns), values)
            inside = (own & (block.lags[:, columns] > 0)).any(1)
            newer, tail, fast = self._judged(sizes, rates.detach(), inside)
            moved = to_device(phi.device, sizes > 0)[:, None, None, None]
            trend = newer if sizes.all() else newer.where(moved, trend)
            size = np.where(sizes > 0, sizes, size)
            tails.append(tail)
            if not work.converged.any():
                break
        taus = to_device(phi.device, block.sizes.T[: len(tails)]) / self.system.epsilon.detach()
        defects = torch.stack(tails) * taus.to(phi.real.dtype)[..., None, None, None]
        weighted = combine(defects, self.frame.turned(sigma.detach())).flatten(0, 1)
        error = 2**0.5 * self.system.space.norm(weighted).view(len(tails), -1).sum(0).double()
        since = np.concatenate([np.zeros_like(block.sizes[:, :1]), block.sizes.cumsum(1)], 1)
        lags = np.take_along_axis(since, block.nodes, 1) + block.lags
        lags = np.concatenate([lags, since[:, -1:].repeat(_TREND + 2, 1)], 1)
        # The reference run follows only errors that the steps resolve. Fast ones are not amplified.
        every = torch.cat([outputs, start[None], defects.sum(0, True) * ~fast, trend])
        every = self.frame.leave(every, to_device(phi.device, lags.T) / self.system.epsilon)
        outputs, (end, defect), trend = every.split([len(outputs), 2, _TREND])
        size = to_device(phi.device, np.broadcast_to(size, len(phi)))
        carry = {"trend": trend.detach().transpose(0, 1).clone(), "size": size}
        after = StepState(Factors(end.clone(), sigma), carry)
        report = work.report(self.stages, phi.device)
        return StepResult(
            after, Outputs(outputs, sigma[None]), report, Defect(error, defect.detach())
        )

    def _work(self, members: int) -> "_Work":
        return _Work(self.system.space, members)

    def _fast(self, sizes: np.ndarray) -> Tensor:
        """Which coefficients `(B, K, N, Ng)` turn by more than the nodes of a step resolve."""
        frame, epsilon = self.frame, self.system.epsilon.detach()

        def make() -> Tensor:
            angles = (to_device(epsilon.device, sizes) / epsilon)[:, None] * frame.frequencies.abs()
            shape = -1, frame.turn.shape[-1], self.system.space.size
            return (angles > 2 * self.stages).unflatten(1, shape)

        sources = frame.basis.values, frame.energies, frame.shifts, self.system.epsilon
        return self.memo.get(sizes.tobytes(), sources, make)

    def _judged(
        self, sizes: np.ndarray, rates: Tensor, inside: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The trend of a step's `rates`, its defect over tau, and its fast coefficients."""
        fast = self._fast(sizes)
        return *_series(self.system.space, rates, fast, inside), fast

    def _rates(self, block: Steps, sigma: Tensor) -> Iterator[Map]:
        """For each step, the map from the coefficients on its nodes to R there."""
        count, frame, space, device = self.stages, self.frame, self.system.space, sigma.device
        nodes = gauss_legendre(count).nodes[:, None]
        times = to_device(device, block.starts.T[:, None] + nodes * block.sizes.T[:, None])
        shifts = None if frame.shifts is None else frame.shifts.to(sigma.dtype)
        parts = self.system, self.terms, self.offset, frame.basis.vectors
        system, terms, offset, vectors = tile(parts, count)
        backward, forward = multiplier(vectors), multiplier(vectors.mH)
        nonlinear = [x for x in terms if x.nonlinear]
        empty = Density.empty(space, device, sigma.dtype)
        shape, turned = (count, len(sigma)), frame.turned(sigma)
        occupations = tile(frame.occupations, count)
        if occupations is not None or not nonlinear:
            turned = turned.expand(count, *turned.shape).flatten(0, 1)

        def rate(step: int, context: Context, linear: Operator, now: Tensor, c: Tensor) -> Tensor:
            density = Density(space, phi := backward(c.flatten(0, 1)), now)
            if occupations is not None:
                density.weighted = occupations * phi
            at = Context(context.t, density, context.vector_potential)
            value = forward(sum_operators(nonlinear, at, linear)(phi)).view(c.shape)
            return value if shifts is None else value.addcmul(shifts, c, value=-1)

        for step, t in enumerate(times):
            context = system.context(t.expand(shape).flatten(), empty)
            linear = sum_operators((term for term in terms if not term.nonlinear), context, offset)
            now = turned
            if nonlinear and occupations is None:
                # The phases that the orbitals lack turn the coherences of sigma instead.
                since = t - to_device(device, block.starts[:, 0])
                turns = frame.turns(since / self.system.epsilon).to(sigma.dtype)
                now = (turns[..., :, None] * turned * turns[..., None, :].conj()).flatten(0, 1)
            yield partial(rate, step, context, linear, now)

    def _integrator(self, sizes: np.ndarray, shares: np.ndarray, start: Tensor) -> Map:
        """The map from R on the nodes to the coefficients at `shares` `(B or 1, C)` of the step."""
        frame, epsilon = self.frame, self.system.epsilon

        def make() -> tuple[Tensor, Tensor]:
            tau = to_device(start.device, sizes) / epsilon
            angles = tau[:, None] * frame.frequencies
            free, table = weights(gauss_legendre(self.stages), shares, angles)
            table = (-1j * tau[:, None, None, None] * table).to(start.dtype)
            table = (table[0] if len(table) == 1 else table.permute(2, 3, 0, 1)).contiguous()
            return free.permute(2, 0, 1).to(start.dtype).contiguous(), table

        key = sizes.tobytes(), shares.tobytes(), shares.shape
        sources = frame.basis.values, frame.energies, frame.shifts, epsilon
        free, table = self.memo.get(key, sources, make)
        free, shape = free * start.flatten(1), (-1, *start.shape)

        def integrate(rates: Tensor) -> Tensor:
            if table.ndim == 3:  # the members are the columns of each product
                driven = torch.bmm(table, rates.flatten(2).permute(2, 0, 1).contiguous())
                return (free + driven.permute(1, 2, 0)).reshape(shape)
            return (free + (table * rates.flatten(2)).sum(1)).reshape(shape)

        return integrate


class _Work:
    """Picard's iteration for the steps of a block, with each member's tally on the host."""

    def __init__(self, space: Space, members: int) -> None:
        self.space = space
        self.converged, self.iterations = np.ones(members, bool), np.zeros(members, int)
        self.left = np.zeros(members)

    def solve(
        self, rate: Map, at_nodes: Map, guess: Tensor, goal: np.ndarray, moving: np.ndarray
    ) -> Tensor:
        """R on the nodes. A member stops once the error left at the last nodes is at its goal.

        That error is the last change times r / (1 - r), where r is its ratio to the one before.
        """
        with torch.no_grad():
            rates, coefficients = guess, at_nodes(guess)
            active, (last, left) = self.converged & moving, np.zeros((2, len(self.left)))
            for _ in range(_MOST_ITERATIONS):
                newer = rate(coefficients)
                if not active.all():
                    newer = newer.where(to_device(newer.device, active)[:, None, None, None], rates)
                rates, before, coefficients = newer, coefficients, at_nodes(newer)
                moved = (coefficients[-2:] - before[-2:]).transpose(0, 1)
                change = self.space.norm(moved, axis=2).numpy(force=True).astype(float)
                ratio = np.clip(change / np.maximum(last, change + 1e-300), 0.05, 0.5)
                left, last = np.where(active, change * ratio / (1 - ratio), left), change
                self.iterations += active
                active &= (left > goal) & (change < 10 * self.space.orbitals(guess.shape[3]) ** 0.5)
                if not active.any():
                    break
        self.converged &= left <= goal
        self.left += left
        if not torch.is_grad_enabled():
            return rates

        def image(x: Tensor) -> Tensor:
            return rate(at_nodes(x.transpose(0, 1))).transpose(0, 1)

        tolerance = max(1e-8, 100 * torch.finfo(rates.dtype).eps)
        solution = rates.transpose(0, 1).contiguous()
        dot = partial(self.space.dot, copies=len(rates))
        solution = attach_adjoint(image, torch.clone, solution, _ADJOINT, tolerance, dot)
        return solution.transpose(0, 1)

    def report(self, nodes: int, device: torch.device) -> StepReport:
        values = self.converged, self.iterations, self.left, nodes * self.iterations
        return StepReport(*(to_device(device, x) for x in values))


def _predicted(gauss: GaussLegendre, trend: Tensor, ratios: np.ndarray) -> Tensor:
    """R on the nodes of a step `ratios` times as long as the last, whose series is `trend`."""
    x = 1 + 2 * np.minimum(ratios, 2)[:, None] * gauss.nodes
    values = to_device(trend.device, legvander(x, _TREND - 1)).to(trend.dtype)
    if len(values) == 1:
        return (values[0] @ trend.flatten(1)).view(-1, *trend.shape[1:])
    return torch.einsum("bpm,mb...->pb...", values, trend).contiguous()


def _series(space: Space, rates: Tensor, fast: Tensor, inside: np.ndarray) -> tuple[Tensor, Tensor]:
    """From the Legendre series of R: the modes that can be extrapolated, and its defect.

    A mode is extrapolated only if all those from two above it on, which are its noise, are small.
    The defect is the integral of the first modes that the series lacks. They are taken to be like
    its last two, less as much as the series still falls, and the integral of P_m is at most
    1 / (3 m). Where it hardly falls, later modes count too. The powers are fitted to the random
    problems of the tests. The end of a step is more accurate than save times `inside` it.
    The `fast` coefficients oscillate more often than the nodes can follow. Their last modes may be
    such an oscillation, which drives them in resonance, so those count nearly in full.
    """
    gauss, count, device = gauss_legendre(len(rates)), len(rates), rates.device
    modes = to_device(device, gauss.to_legendre).to(rates.dtype) @ rates.flatten(1)
    modes = modes.view(rates.shape)
    sizes = space.norm(modes.flatten(0, 1)).view(count, -1).numpy(force=True)
    noise = np.maximum.accumulate(sizes[::-1])[::-1][2 : _TREND + 2]
    smooth = np.maximum.accumulate((sizes[:_TREND] > 8 * noise)[::-1])[::-1]
    falling = np.minimum(sizes[-2:].sum(0) / np.maximum(sizes[-4:-2].sum(0), 1e-30), 1)
    tail = falling[None] ** np.where(inside, 1.4, 2) * (1 + 2 * falling**2) / (3 * count)
    factors = to_device(device, np.concatenate([smooth, tail])).to(rates.real.dtype)
    factors = factors[..., None, None, None]
    defect = (modes[-1] + modes[-2]) * torch.where(fast, _RESONANT, factors[-1])
    return modes[:_TREND] * factors[:-1], defect


@dataclass(frozen=True, repr=False)
class ETD(Method):
    """Exponential collocation on an even number of `nodes`, from 6 up, with adaptive steps."""

    nodes: int = 12
    _kind = _ExponentialCollocation

    _exponentiates = True

    def _work(self, sizes: Sizes) -> Work:
        calls, work = sizes.mean_field
        work += 3 * sizes.product(sizes.distinct) + (6 + self.nodes / 2) * sizes.passes
        iterations = 4 - 1.4 * math.log10(self.tolerance or 1)  # as the controller allows
        calls, work = iterations * (calls + 55 * CALL) + 2 * BLOCK, iterations * self.nodes * work
        save = 2 * (sizes.product(sizes.distinct) + self.nodes * sizes.entries * PHASE)
        return Work(calls, 2 * work, self.nodes, save, 4 * BLOCK, 3 * sizes.eigenbasis, tried=1)

    def _stepper(self, problem: InitialProblem) -> Stepper:
        if not problem.fixed or any(x.requires_grad for x in tensors(problem.state)):
            name = type(self).__name__
            raise GradientError(f"{name} holds H_0 fixed, so it has no gradient in it. Use Auto.")
        system, phi, frame = problem.system, problem.state.phi.detach(), linear_part(problem)
        parts = frame, tuple(system.varying), negated(frame.background, phi)
        return self._kind(system, self.nodes, self.nodes, *parts, memo=Memo(24))
