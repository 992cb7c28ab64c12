"""The fixed-point problem of one Gauss-Legendre step, for any gauge and any number of stages.

The unknowns are the stage increments k_i = h f(y + sum_j A_ij k_j), with Phi and sigma side by
side as `(B, stages, K, N, Ng + N)`. With one stage this is the implicit midpoint rule, and k is
the change over the step. A classical variable adds its components as further columns. Every row
repeats them, so that they weigh in the mixing as a relative change of all the orbitals does.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.resolvent import Resolvent
from torchpt.core.algebra import add_weighted
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.gauge import Gauge, Slope
from torchpt.methods.implicit.preconditioner import stage_inverses
from torchpt.methods.stepper import constants
from torchpt.solvers.quadrature import gauss_legendre


class GaussTableau:
    """The Butcher tableau of Gauss-Legendre collocation, and the eigenvectors of its matrix.

    Column j of `lagrange` holds the coefficients of the powers in the polynomial of node j.
    """

    def __init__(self, stages: int) -> None:
        rule = gauss_legendre(stages)
        matrix = rule.integrals(rule.nodes)
        lagrange = np.linalg.inv(np.vander(rule.nodes, increasing=True))
        values, vectors = np.linalg.eig(matrix)
        self.nodes, self.weights = rule.nodes.tolist(), rule.weights.tolist()
        self.lagrange, self.matrix = lagrange.tolist(), matrix.tolist()
        self.values, self.vectors = values.astype(complex).tolist(), vectors.tolist()
        self.inverse_vectors = np.linalg.inv(vectors).tolist()


gauss_tableau = functools.cache(GaussTableau)


def unpacked(start: Factors, increments: Tensor) -> dict[str, Tensor]:
    """The columns of `increments` `(..., K, N, columns)` that belong to each part of `start`."""
    parts = start.named()
    columns = increments.split([x.shape[-1] for x in parts.values()], -1)
    return {
        name: x[..., 0, 0, :].real.double() if name in start.classical else x
        for name, x in zip(parts, columns, strict=True)
    }


@dataclass
class Equations:
    """k = T(k) for the step of size `h` from `start`, with H at each stage as `systems` has it.

    Attributes:
        times: Those of the stages.
        tau: h / epsilon, shaped to multiply orbitals.
        resolvent: That of the preconditioner, or the number that takes the preconditioner's place.
    """

    gauge: Gauge
    systems: Sequence[BoundHamiltonian]
    times: list[Tensor]
    h: Tensor
    tau: Tensor
    start: Factors
    resolvent: Resolvent | float
    middle: tuple[Tensor, Slope] | None = None
    inverses: list[Callable[[Tensor], Tensor]] = field(default_factory=list)

    @property
    def table(self) -> GaussTableau:
        return gauss_tableau(len(self.times))

    def move(self, weights: Sequence[float], increments: Tensor) -> Factors:
        """The start plus a combination of the increments."""
        start, changes = self.start.named(), unpacked(self.start, increments)
        moved = {k: add_weighted(start[k], weights, x.unbind(1)) for k, x in changes.items()}
        return Factors(**moved)

    def stages(self, increments: Tensor) -> list[Factors]:
        return [self.move(row, increments) for row in self.table.matrix]

    def image(self, increments: Tensor) -> Tensor:
        """The fixed-point map T(k): the stage increments that the equations give at `k`."""
        return self._add_image(torch.zeros_like(increments), increments)

    def correction(self, increments: Tensor) -> Tensor:
        """C_0 (T(k) - k)."""
        return self.precondition(self._add_image(-increments, increments))

    def _add_image(self, total: Tensor, increments: Tensor) -> Tensor:
        """Add T(k) to `total`, in place."""
        (rank, size), factor = self.start.phi.shape[2:], -1j * self.tau
        for stage, state in enumerate(self.stages(increments)):
            slope = self.gauge.slope(self.systems[stage], self.times[stage], state)
            if not self.inverses and stage == len(self.times) // 2:
                self.middle = state.phi, slope
            total[:, stage, ..., :size].addcmul_(slope.phi, factor)
            if slope.sigma is not None:
                total[:, stage, ..., size : size + rank].addcmul_(slope.sigma, factor)
            if slope.classical:
                rates = torch.cat(list(slope.classical.values()), 1)
                total[:, stage, ..., size + rank :] += (self.h[:, None] * rates)[:, None, None]
        return total

    def precondition(self, residual: Tensor) -> Tensor:
        """C_0 r. The eigenvectors of the Butcher matrix uncouple the stages."""
        if not isinstance(self.resolvent, Resolvent):
            return self.resolvent * residual
        table = self.table
        if not self.inverses:
            assert self.middle is not None
            steps = [value * self.tau.detach() for value in table.values]
            self.inverses = stage_inverses(self.resolvent, *self.middle, steps)
        uncoupled = _mix(table.inverse_vectors, residual).unbind(1)
        solved = [inverse(part) for inverse, part in zip(self.inverses, uncoupled, strict=True)]
        return _mix(table.vectors, _stack(solved))

    def norm(self, change: Tensor) -> Tensor:
        """That `(B,)` of a `change` in the increments, with each classical variable in its own."""
        system, rank = self.systems[0], change.shape[3]
        total = system.space.norm(change, axis=2)
        for name in self.start.classical:
            stages = unpacked(self.start, change)[name].transpose(0, 1)
            own = system.classical[name].size(stages.flatten(0, 1)).view(len(stages), -1).amax(0)
            total = total.hypot(system.space.orbitals(rank) ** 0.5 * own.to(total.dtype))
        return total


def _stack(stages: Sequence[Tensor]) -> Tensor:
    return stages[0][:, None] if len(stages) == 1 else torch.stack(list(stages), 1)


def _mix(matrix: list[list[complex]], stages: Tensor) -> Tensor:
    if len(matrix) == 1:
        return stages
    return (constants(matrix, stages) @ stages.flatten(2)).view_as(stages)
