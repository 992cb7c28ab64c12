"""Magnus steps for small linear systems, with time as a batch axis.

No step depends on the state, so all the propagators of a block are made at once and multiplied in
a tree. The scheme has order 6, on three Gauss points (Blanes, Casas and Ros, BIT 40, 2000).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.operator import Operator
from torchpt.core.algebra import trace
from torchpt.core.batch import map_tensors
from torchpt.core.state import Factors
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.term import BoundTerm
from torchpt.methods.block import Block, on
from torchpt.methods.method import InitialProblem, Method
from torchpt.methods.propagators import (
    Element,
    LossyMatrices,
    Matrices,
    Spins,
    combination,
    running_products,
)
from torchpt.methods.rates import Rates
from torchpt.methods.stepper import Crossing, Outputs, Stepper, StepState, constants

_ROOT = math.sqrt(15)
_NODES = [0.5 - _ROOT / 10, 0.5, 0.5 + _ROOT / 10]
_BLOCK_BYTES = 1 << 19  # of one member's propagators
_MOST_STEPS = 4096


@dataclass(frozen=True)
class _MagnusStepper(Stepper):
    """H = `static` + the sum of f(t) W over the `drives` (W, f) + any `others` terms."""

    algebra: Matrices
    static: Element
    drives: tuple[tuple[Element, Envelope], ...]
    others: tuple[BoundTerm, ...]
    rates: Rates

    acts_on_orbitals = False  # true, but steps on a few orbitals would cost as much as on all

    @property
    def gain(self) -> float:
        return 31  # half of 2^6. On steps that are too long the commutators only raise it.

    def block_steps(self, state: Factors) -> int:
        return min(max(_BLOCK_BYTES // self._propagator_bytes(state), 16), _MOST_STEPS)

    def workspace(self, state: Factors, steps: int) -> int:
        return 12 * steps * self._propagator_bytes(state)

    def _propagator_bytes(self, state: Factors) -> int:
        _, blocks, _, size = state.phi.shape
        return blocks * size**2 * state.phi.element_size()

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        """The error of a run is about 3e-6 (h omega)^6 times the angle that the drives turn.

        The constant is fitted to driven levels. Errors of many periods cancel, hence the cap.
        """
        rates = self.rates
        omega = (rates.width + rates.strength + rates.carrier).clamp(min=1e-300)
        angle = rates.strength * (10 / omega).clamp(max=span[1] - span[0])
        # A drive that changes slowly beside the levels leaves H nearly constant in a step.
        angle = angle * (4 * rates.carrier / omega).clamp(max=1).square()
        typical = 1 if self.system.space.size == 2 else 0.6  # few pairs of levels span the width
        return (tolerance / (3e-6 * angle)) ** (1 / 6) / (typical * omega)

    def cross(self, block: Block, point: StepState, accuracy: Tensor | None) -> Crossing:
        algebra, (phi, sigma) = self.algebra, (point.state.phi, point.state.sigma)
        count, late = block.sizes.shape[1], np.flatnonzero(block.lags.any(0))
        inside = np.minimum(block.nodes[:, late], count - 1)
        starts = np.concatenate([block.starts, np.take_along_axis(block.starts, inside, 1)], 1)
        sizes = np.concatenate([block.sizes, block.lags[:, late]], 1)
        steps = algebra.exp(
            self._generators(on(phi.device, starts.T), on(phi.device, sizes.T), phi)
        )
        totals = running_products(algebra, tuple(x[:count] for x in steps))
        nodes = np.concatenate([block.nodes, np.full((len(sizes), 1), count)], 1).T
        index: tuple[Tensor, ...] = (on(phi.device, nodes[:, 0] if len(sizes) == 1 else nodes),)
        if len(sizes) > 1:
            index += (torch.arange(len(sizes), device=phi.device),)
        picked = tuple(
            torch.cat(pair)[index] for pair in zip(algebra.unit(totals), totals, strict=True)
        )
        if len(late):
            where = on(phi.device, late)
            moved = algebra.product(
                tuple(x[count:] for x in steps), tuple(x[where] for x in picked)
            )
            picked = tuple(x.index_copy(0, where, y) for x, y in zip(picked, moved, strict=True))
        states = algebra.apply(picked, phi)
        return Crossing(
            StepState(Factors(states[-1].clone(), sigma)), Outputs(states[:-1], sigma[None])
        )

    def _generators(self, t: Tensor, h: Tensor, phi: Tensor) -> Element:
        """A of exp(-iA) for the steps from `t` of sizes `h`, both `(S, B or 1)`."""
        real, bracket = phi.dtype.to_real(), self.algebra.bracket
        times = torch.addcmul(t, constants(_NODES, t)[:, None, None], h)
        tau = h / self.system.epsilon

        def times_scalar(scalar: Tensor, element: Element) -> Element:
            scalar = scalar.to(real).reshape(*scalar.shape, *[1] * (element[0].ndim - 1))
            return tuple(scalar * x for x in element)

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
        third = bracket(
            combination((1, first), (-20, value), (-1, curve)),
            combination((1, slope), (-1 / 60, second)),
        )
        return combination((1, value), (1 / 12, curve), (1 / 240, third))


def _dense(sampled: Operator, phi: Tensor) -> Tensor:
    """The matrices `(M or 1, B or 1, K or 1, n, n)` of what `BoundHamiltonian.sample` gives."""
    shapes: list[torch.Size] = []
    map_tensors(lambda x: shapes.append(x.shape[:2]) or x, sampled)  # type: ignore[func-returns-value]
    lead = torch.broadcast_shapes(*shapes)
    flat = map_tensors(lambda x: x.expand(*lead, *x.shape[2:]).flatten(0, 1), sampled)
    return flat.dense(phi).to(phi.dtype).unflatten(0, lead)


@dataclass(frozen=True, repr=False)
class Magnus(Method):
    """The Magnus method of order 6, for a small H that does not depend on rho."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        system, phi = problem.system, problem.state.phi
        _, driven, others = system.partition(
            "Magnus",
            system.is_static,
            lambda x: x.modulation is not None and not x.nonlinear,
            lambda x: x.modulation is None and not x.nonlinear and not system.is_static(x),
        )
        static = system.static.dense(phi).to(phi.dtype)
        pairs = [term.modulation for term in driven if term.modulation is not None]
        shapes = [shape.dense(phi).to(phi.dtype) for shape, _ in pairs]
        algebra = Matrices() if system.hermitian else LossyMatrices()
        if system.hermitian and system.space.size == 2:
            matrices = static, *shapes
            algebra = Spins(
                not others and not any(x.requires_grad or trace(x).any() for x in matrices)
            )
        drives = tuple((algebra.generator(x), f) for x, (_, f) in zip(shapes, pairs, strict=True))
        rates = Rates.of(problem)
        return _MagnusStepper(
            system, 6, 3, algebra, algebra.generator(static), drives, tuple(others), rates
        )
