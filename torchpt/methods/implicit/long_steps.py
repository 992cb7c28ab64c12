"""Adaptive PT collocation for systems on which every application of H counts.

Save times come from each step's polynomial, a step may start its iteration from another solution
of the same times, and the iteration stops once the state, not its slope, is good enough.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchpt.core.limits import DENSE_SIZE, working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.block import Steps, to_device
from torchpt.methods.implicit.collocation import Collocation
from torchpt.methods.implicit.dense_output import StepPolynomial, orthonormal
from torchpt.methods.implicit.equations import gauss_tableau
from torchpt.methods.sequential import overwritten, states_at, summed
from torchpt.methods.stepper import Outputs, StepResult, StepState, constants, state_bytes

# The last correction of an iteration is still applied, and leaves about this much less error.
_CONTRACTION = 8
_MOST_SAVES, _SAVES_BYTES = 64, 512 << 20  # in one block


def is_costly(system: BoundHamiltonian) -> bool:
    """Whether its time goes into applying H, and not into the number of operations."""
    return system.space.size > DENSE_SIZE or system.space.basis.numerics.costly


@dataclass(frozen=True)
class LongSteps(Collocation):
    """For a run that has `saves` save times. Its orbitals are always orthonormal to rounding."""

    saves: int = field(kw_only=True)
    interpolates = True
    between_refreshes = 0.05

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor | None:
        each = self.system.space.basis.numerics.first_step
        return None if each is None else each * self.stages * (tolerance / 1e-4) ** (1 / self.order)

    def most_saves(self, state: Factors) -> int:
        fitting = min(_SAVES_BYTES // state_bytes(state), _MOST_SAVES)
        return max(fitting, super().most_saves(state))

    def workspace(self, state: Factors, steps: int) -> int:
        copies = 3 * (self.stages + 1) + min(self.saves, self.most_saves(state))
        return super().workspace(state, steps) + copies * state_bytes(state)

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        guide = point.guide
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
            state = end.state.replace(phi=orthonormal(end.state.phi))
            point = StepState(state, {name: x.detach() for name, x in end.carry.items()})
            states[node], report = state, summed(report, own)
        outputs = states_at(states, block.nodes)
        for node, polynomial in enumerate(polynomials):
            outputs = _filled(outputs, polynomial, block.lags * (block.nodes == node))
        return StepResult(point, outputs, report, interpolant=polynomials[0])

    def _predict(self, increments: Tensor, size: Tensor) -> Tensor:
        """`advance` has put the guess into the carry."""
        return increments if self.solver.predictor else torch.zeros_like(increments)

    def _judged(self, change: Tensor) -> Tensor:
        """The mean stage and the end. A fast mode moves them far less than it does its slope."""
        if self.solver.tolerance is not None:
            return change
        table, parts = gauss_tableau(self.stages), torch.view_as_real(change)
        rows = np.vstack([np.array(table.matrix) / self.stages**0.5, table.weights])
        mixed = constants(rows.tolist(), parts) @ parts.flatten(2)
        return torch.view_as_complex(mixed.unflatten(2, parts.shape[2:]))


def _filled(outputs: Outputs, polynomial: StepPolynomial, lags: np.ndarray) -> Outputs:
    """`outputs` with the states of `polynomial` wherever `lags` `(B or 1, Q)` is not zero."""
    columns, start = np.flatnonzero(lags.any(0)), polynomial.start
    device = start.phi.device
    width = max(working_bytes(device) // (4 * len(start.phi) * state_bytes(start)), 1)
    for first in range(0, len(columns), width):
        part = columns[first : first + width]
        new = polynomial.at(lags[:, part]).named()
        outputs = overwritten(outputs, new, to_device(device, part), lags[:, part].T > 0)
    return outputs
