"""Split-operator steps: exact drifts under T and exact kicks under a local potential, in turn."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core import threads
from torchpt.core.algebra import phase
from torchpt.core.batch import join, map_tensors, tile
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.methods.block import Steps, to_device
from torchpt.methods.costs import BLOCK, CALL, Sizes, Work
from torchpt.methods.method import Method, check_order
from torchpt.methods.problem import InitialProblem
from torchpt.methods.sequential import Sequential, Step, time_in_step
from torchpt.methods.splitting.drifts import (
    Flow,
    SparseDrift,
    SpectralDrift,
    on_line,
    spectral_flow,
)
from torchpt.methods.splitting.partition import Split, hopping, obstacle, split
from torchpt.methods.splitting.schemes import SCHEMES, Scheme
from torchpt.methods.stepper import Stepper, StepResult, StepState, constants, state_bytes
from torchpt.solvers.quadrature import gauss_legendre

# A block holds this many bytes of states, so that its work outweighs its half millisecond of
# planning, but no more steps than it can afford to lose when it is rejected.
_BLOCK_BYTES = 1 << 21
_MOST_STEPS = 64
_TERMS = 7  # of the series for a short sparse drift. A longer one adds one for each radian.


@dataclass(frozen=True)
class _SplitStepper(Sequential):
    """The `scheme` on the `parts` of H. `flows` holds its drifts for `h`, if T is static.

    The potential's clock advances during drifts and the kinetic energy's during kicks, which
    keeps the order when either depends on time.
    """

    scheme: Scheme
    parts: Split
    flows: tuple[Flow | None, ...] = field(default=(), kw_only=True)

    @property
    def samples(self) -> int:
        return self.scheme.samples

    step_bytes = 1 << 15
    unitary = True

    @property
    def skips_saves(self) -> bool:  # type: ignore[override]
        return not isinstance(self.parts.drift, SparseDrift)  # whose cost grows with its length

    @property
    def truncation(self) -> float:
        return self.parts.drift.rate / 3 if isinstance(self.parts.drift, SparseDrift) else 0

    def most_steps(self, state: Factors) -> int:
        return min(max(_BLOCK_BYTES // state_bytes(state), 1), _MOST_STEPS)

    def workspace(self, state: Factors, steps: int) -> int:
        _, blocks, _, size = state.phi.shape
        phases = 2 * steps * self.stages * size * state.phi.element_size()
        moving = self.parts.drift is None
        return 6 * state_bytes(state) + phases * (1 + 2 * blocks * moving)

    def enter(self, state: Factors) -> StepState:
        return StepState(Factors(state.phi.contiguous(), state.sigma))

    def sized(self, sizes: np.ndarray) -> Self:
        return replace(super().sized(sizes), flows=self._flows(sizes))

    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        return next(self._march(t[None], self.h[None], [self.flows], point.state)), None

    def steps(self, block: Steps, point: StepState, accuracy: Tensor | None) -> Iterator[Step]:
        def flows() -> Iterator[tuple[Flow | None, ...]]:
            for sizes, new in zip(block.sizes.T, changed, strict=True):
                if new:
                    current = self._flows(sizes)
                yield current

        changed = list(np.count_nonzero(np.diff(block.sizes, prepend=-1), 0))
        t, h = (to_device(self.h.device, x.T) for x in (block.starts, block.sizes))
        for end in self._march(t, h if any(changed[1:]) else h[:1], flows(), point.state):
            yield end, None

    def advance_pair(
        self, blocks: Sequence[Steps], points: Sequence[StepState], accuracy: Tensor
    ) -> list[StepResult]:
        """One small state shares its first steps' operations with the second, and saves a sixth."""
        (fine, coarse), state, count = blocks, points[0].state, blocks[1].sizes.shape[1]
        if len(state.phi) > 1 or 2 * state_bytes(state) > self.step_bytes or count < 4:
            return super().advance_pair(blocks, points, accuracy)
        starts = np.vstack([fine.starts[:, :count], coarse.starts])
        shared = Steps.of(starts, np.vstack([fine.sizes[:, :count], coarse.sizes]))
        with threads.single(self.is_tiny(state.phi)):
            ends = tile(self, 2).steps(shared, join(points), None)
            both = [end.state.phi.split(1) for end, _ in ends]
        ours, theirs = (
            [(StepState(Factors(x[i], state.sigma)), None) for x in both] for i in (0, 1)
        )
        later = Steps.of(fine.starts[:, count:], fine.sizes[:, count:])
        rest = self.steps(later, ours[-1][0], None)
        first = self.collect(fine, points[0], [*ours, *rest], None)
        return [first, self.collect(coarse, points[1], theirs, None)]

    def _flows(self, sizes: np.ndarray) -> tuple[Flow | None, ...]:
        drift, epsilon = self.parts.drift, self.system.epsilon
        if drift is None:
            return ()

        def make() -> tuple[Flow | None, ...]:
            tau = to_device(epsilon.device, sizes) / epsilon
            lengths = sorted(set(self.scheme.drifts) - {0})
            taus = constants(lengths, tau)[:, None] * tau
            flows = dict(zip(lengths, drift.flows(taus), strict=True))
            return tuple(flows.get(length) for length in self.scheme.drifts)

        return self.memo.get(sizes.tobytes(), (drift, epsilon), make)

    def _march(
        self, t: Tensor, h: Tensor, flows: Iterable[Sequence[Flow | None]], state: Factors
    ) -> Iterator[StepState]:
        """Steps from `t` `(S, B or 1)` of sizes `h` `(S or 1, B or 1)`. Phases come first."""
        scheme, parts, phi, sigma = self.scheme, self.parts, state.phi, state.sigma
        t, h = t[:, None], h[:, None]
        times = time_in_step(t, h, constants(scheme.kick_times, t)[:, None])
        lengths = constants(scheme.kicks, t)[:, None] * h / self.system.epsilon
        lengths = -lengths.to(phi.real.dtype)[..., None, None, None]
        # Single orbitals on a line lose their axes of length 1, which slow down each operation.
        line = isinstance(parts.drift, SpectralDrift) and on_line(parts.drift.kinetic.basis)
        line &= not parts.mean_fields and phi.shape[1:3].numel() == 1 and len(phi) <= 2
        flat = (-1, phi.shape[-1]) if len(phi) > 1 else (-1,)
        if parts.mean_fields:
            angles, decays = parts.external.exponents(self.system, times, lengths)
            losses = [None] * times.shape[:2].numel() if decays is None else _each(decays, times)
            kicks = zip(*(_each(x, times) for x in (angles, times, lengths)), losses, strict=True)
        else:
            table = parts.external.factors(self.system, times, lengths)
            factors = iter(_each(table.flatten(2, -len(flat)) if line else table, times))
        if parts.drift is None:
            flows = self._moving_flows(t, h, phi)
        kicked = self._plain_kick(phi) or partial(self._kick, sigma)
        shape, multiply = phi.shape, torch.mul if torch.is_grad_enabled() else Tensor.mul_
        for *drifts, final in flows:
            phi = parts.to_frame(phi)
            phi = phi.view(flat) if line else phi
            for drift in drifts:
                phi = phi.clone() if drift is None else drift(phi)
                kick = kicked(phi, *next(kicks)) if parts.mean_fields else next(factors)
                phi = multiply(phi, kick)
            phi = parts.from_frame((phi if final is None else final(phi)).reshape(shape))
            yield StepState(Factors(phi, sigma))

    def _plain_kick(self, like: Tensor) -> Callable[..., Tensor] | None:
        """`_kick` in a third of the calls, with no loss and fields that read only the charge."""
        parts, space = self.parts, self.system.space
        fields = [term.of_charge for term in parts.mean_fields if term.of_charge]
        plain = (
            self.system.hermitian and space.stored == 1 and len(fields) == len(parts.mean_fields)
        )
        if parts.occupations is None or not plain:
            return None
        weights, single = space.weight * parts.occupations.real, like.shape[2] == 1

        def kick(phi: Tensor, angle: Tensor, t: Tensor, length: Tensor, decay: None) -> Tensor:
            real, imag = torch.view_as_real(phi).unbind(-1)
            charge = torch.addcmul(real * real, imag, imag) * weights
            charge = (charge if single else charge.sum(2)).flatten(1)
            for each in fields:
                angle = torch.addcmul(
                    angle, length, each(charge)[..., None, None, :].to(angle.dtype)
                )
            return phase(angle)

        return kick

    def _kick(
        self,
        sigma: Tensor,
        phi: Tensor,
        angle: Tensor,
        t: Tensor,
        length: Tensor,
        decay: Tensor | None,
    ) -> Tensor:
        """exp(-i b tau V[n]) with a mean field. The density n changes only by the `decay`."""
        density = self.parts.density(self.system, phi, sigma)
        samples = [(length, density)]
        if decay is not None:
            samples = []
            for node, weight in gauss_legendre(self.order // 2).pairs():
                faded = Density(density.space, phi, sigma)
                faded.by_spin = density.by_spin * torch.exp(2 * node * decay[:, :1, 0])
                samples.append((weight * length, faded))
        for share, sample in samples:
            local = sum_operators(self.parts.mean_fields, self.system.context(t, sample)).local
            assert local is not None
            angle = torch.addcmul(angle, share, local[:, :, None])
        return phase(angle, None if decay is None else decay.exp())

    def _moving_flows(self, t: Tensor, h: Tensor, phi: Tensor) -> Iterator[list[Flow | None]]:
        """The drifts of each step, when the vector potential moves the kinetic energy."""
        scheme, system = self.scheme, self.system
        used = [index for index, length in enumerate(scheme.drifts) if length]
        times = time_in_step(t, h, constants([scheme.drift_times[i] for i in used], t)[:, None])
        taus = constants([scheme.drifts[i] for i in used], t)[:, None] * h / system.epsilon
        assert system.kinetic is not None
        sampled: Operator = system.sample([system.kinetic], times.flatten(0, 1), phi.dtype)
        kinetic = map_tensors(
            lambda x: x.expand(times.shape[:2].numel(), *x.shape[1:]), sampled.kinetic
        )
        assert kinetic is not None
        taus = taus.expand(len(t), -1, -1).flatten(0, 1)[..., None, None]
        turns = phase(-taus * kinetic.symbol).to(phi.dtype).unbind()
        twists = [None] * len(turns) if kinetic.twist is None else kinetic.twist.unbind()
        each = (spectral_flow(kinetic.basis, *pair) for pair in zip(turns, twists, strict=True))
        for _ in range(len(t)):
            yield [next(each) if length else None for length in scheme.drifts]


def _each(values: Tensor, times: Tensor) -> tuple[Tensor, ...]:
    """One entry of `values` `(S or 1, kicks, ...)` for every kick of the block."""
    if len(values) == 1:
        return values[0].unbind() * len(times)
    return values.flatten(0, 1).unbind()


@dataclass(frozen=True, repr=False)
class Splitting(Method):
    """The split-operator method, for kinetic energy or a static matrix, plus local potentials.

    Args:
        order: 2, 4 or 6.
        stages: The pairs of transforms in a step: 1 (the default) or 4 for order 2, 9 (the
            default) or 6 for order 4, and 11 for order 6. More stages allow longer steps.
    """

    order: int = 4
    stages: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_order(self, tuple(SCHEMES))
        if self.stages not in (None, *SCHEMES[self.order]):
            raise ValueError(
                f"Splitting of order {self.order} has no scheme with {self.stages!r} stages. "
                f"Choose from {tuple(SCHEMES[self.order])}."
            )

    def _rounding(self, problem: InitialProblem) -> np.ndarray:
        if problem.system.kinetic:
            return np.zeros(1)
        return problem.phase_rounding(problem.frequencies.norm)

    def _work(self, sizes: Sizes) -> Work:
        system, stages = sizes.system, self.stages or next(iter(SCHEMES[self.order]))
        (calls, work), setup, per_time = sizes.mean_field, 0.0, 0.0
        # Members soon take steps of their own, each with its own phases and some in other blocks.
        own = sizes.members > 1
        calls, work = calls + 2 * CALL, work + sizes.passes + sizes.phases
        if system.kinetic is not None:  # Along an open axis a transform is of twice the length.
            walls = 1 + 2 * (not all(system.space.basis.periodic))
            calls, work = calls + 8 * walls * CALL, work + walls * sizes.transforms
        elif sparse := hopping(system.static):
            term = sizes.sparse(sparse.values.shape[1]) + 3 * sizes.passes
            calls, work = calls + _TERMS * 4 * CALL, work + _TERMS * term
            per_time = 1.5 * sparse.row_sums().max().item() * (4 * CALL + term)
        else:
            products = 2 if own or sizes.size > 64 else 1
            calls, setup = calls + 3 * products * CALL, 2 * sizes.eigenbasis
            work += products * sizes.product(sizes.distinct)
        calls, work = (
            stages * calls * sizes.groups**0.5 + BLOCK / _MOST_STEPS,
            stages * (work + sizes.drives),
        )
        runs = 2 if system.nonlinear else min(1.5, 1 + 16 / sizes.rank)
        exact = not system.nonlinear and system.kinetic is None
        samples = SCHEMES[self.order][stages].samples
        control = (12 if system.varying else 2) * BLOCK * sizes.groups
        return Work(1.5 * calls, runs * work, samples, work, control, setup, per_time, exact)

    def _stepper(self, problem: InitialProblem) -> Stepper:
        if reason := obstacle(problem.system):
            raise ValueError(
                f"Splitting cannot serve this Hamiltonian, because {reason}. "
                "Use tp.Auto(), tp.Exponential(step) or tp.PTGauss(step)."
            )
        stages = self.stages or next(iter(SCHEMES[self.order]))
        scheme, parts = SCHEMES[self.order][stages], split(problem, self.tolerance)
        return _SplitStepper(problem.system, self.order, stages, scheme, parts, h=problem.time)
