"""Adaptive PT collocation for systems on which every application of H counts.

Save times come from each step's polynomial, a step may start its iteration from another solution
of the same times, and the iteration stops once the state, not its slope, is good enough.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import norm
from torchpt.core.limits import DENSE_SIZE, working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.block import Steps, to_device
from torchpt.methods.implicit.collocation import Collocation, gauss_tableau
from torchpt.methods.implicit.dense_output import StepPolynomial, orthonormal
from torchpt.methods.implicit.moving_nuclei import EhrenfestCollocation
from torchpt.methods.sequential import _pick, _sum
from torchpt.methods.stepper import Outputs, StepResult, StepState, constants, state_bytes

# The last correction of an iteration is still applied, and leaves about this much less error.
_CONTRACTION = 8
# The step for each stage, in atomic units, that light of 1e12 W/cm^2 allows a solid at 1e-4.
_FIRST_STEP = 1.4
_MOST_SAVES, _SAVES_BYTES = 64, 512 << 20  # in one block


def is_costly(system: BoundHamiltonian) -> bool:
    """Whether its time goes into applying H, and not into the number of operations."""
    return system.space.size > DENSE_SIZE or not system.space.basis.pointwise


@dataclass(frozen=True)
class Path(StepResult):
    """A crossing with the polynomial of each of its steps."""

    polynomials: tuple[StepPolynomial, ...] = ()


@dataclass(frozen=True)
class LongSteps(Collocation):
    """For a run that has `saves` save times. Its orbitals are always orthonormal to rounding."""

    saves: int = field(kw_only=True)
    interpolates = True
    between_refreshes = 0.05

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor | None:
        if self.system.space.basis.pointwise:  # a model's units are unknown
            return None
        return _FIRST_STEP * self.stages * (tolerance / 1e-4) ** (1 / self.order)

    def most_saves(self, state: Factors) -> int:
        fitting = min(_SAVES_BYTES // state_bytes(state), _MOST_SAVES)
        return max(fitting, super().most_saves(state))

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 3 * (self.stages + 1) + min(self.saves, self.most_saves(state))
        return super().workspace(state, steps) + copies * state_bytes(state)

    def advance(
        self,
        block: Steps,
        point: StepState,
        accuracy: Tensor | None,
        guide: StepPolynomial | None = None,
    ) -> Path:
        """A `guide` that spans the block predicts its steps."""
        accuracy = None if accuracy is None else _CONTRACTION * accuracy
        states, polynomials, report = {0: point.state}, [], None
        for node, (t, h) in enumerate(zip(block.starts.T, block.sizes.T, strict=True), 1):
            # A step that is much shorter than the next says little about its far end.
            size = np.maximum(point.carry["size"].numpy(force=True), h / 2)
            with torch.no_grad():
                source = guide or StepPolynomial(point.state, point.carry, t - size, size)
                start = StepState(point.state, point.carry | source.guess(t, h))
            end, own = self.sized(h).step(to_device(self.h.device, t), start, accuracy)
            polynomials.append(StepPolynomial(point.state, end.carry, t, h))
            state = replace(end.state, phi=orthonormal(end.state.phi))
            point = StepState(state, {name: x.detach() for name, x in end.carry.items()})
            states[node], report = state, _sum(report, own)
        outputs = _pick(states, block.nodes)
        for node, polynomial in enumerate(polynomials):
            outputs = _filled(outputs, polynomial, block.lags * (block.nodes == node))
        return Path(point, outputs, report, None, tuple(polynomials))

    def _predict(self, increments: Tensor, size: Tensor) -> Tensor:
        """`advance` has put the guess into the carry."""
        return increments if self.solver.predictor else torch.zeros_like(increments)

    def _size(self, change: Tensor) -> Tensor:
        """That of the mean stage and the end. A fast mode moves them far less than its slope."""
        if self.solver.tolerance is not None:
            return super()._size(change)
        table, parts = gauss_tableau(self.stages), torch.view_as_real(change).flatten(2)
        rows = np.vstack([np.array(table.matrix) / self.stages**0.5, table.weights])
        return norm(constants(rows.tolist(), parts) @ parts)


@dataclass(frozen=True)
class LongEhrenfestSteps(LongSteps, EhrenfestCollocation):
    """The same, with nuclei that move."""


def _filled(outputs: Outputs, polynomial: StepPolynomial, lags: np.ndarray) -> Outputs:
    """`outputs` with the states of `polynomial` wherever `lags` `(B or 1, Q)` is not zero."""
    columns, start = np.flatnonzero(lags.any(0)), polynomial.start
    device, whole = start.phi.device, outputs.named()
    width = max(working_bytes(device) // (4 * len(start.phi) * state_bytes(start)), 1)
    for first in range(0, len(columns), width):
        part = columns[first : first + width]
        index, inside = to_device(device, part), lags[:, part].T > 0
        for name, new in polynomial.at(lags[:, part]).named().items():
            old = whole[name]
            if not inside.all():
                new = new.where(
                    to_device(device, inside)[(..., *[None] * (new.ndim - 2))], old[index]
                )
            copy = old.index_copy if torch.is_grad_enabled() else old.index_copy_
            whole[name] = copy(0, index, new)
    return Outputs(**whole)
