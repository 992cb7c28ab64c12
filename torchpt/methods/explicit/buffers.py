"""The memory of explicit steps, with every view of it that a stage needs.

On a small state the number of torch calls is the time, and making a view is such a call. Tensors
have the engine's axes `(B, K, N, Ng)`, in whichever order in memory suits the product by H.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpt.methods.explicit.packing import PackedHamiltonian
from torchpt.methods.explicit.scheme import STAGES, stored_sums

# Up to this many numbers, or for fewer orbitals, tables are spread over the orbitals. That saves
# a call, and spares the slow kernels for a short last axis.
_SMALL, FEW = 2048, 8


class Stage(NamedTuple):
    """Its point is `known @ weights`. Its `slope` is the `target` of the shared matrices."""

    known: Tensor
    weights: Tensor
    slope: Tensor
    target: Tensor


class Buffers:
    """For orbitals `like` these, and tables of `steps` steps.

    Attributes:
        start, point: The orbitals at the start of the step, and at the present stage.
        sources: The point times each of the stage's `factors`. The shared matrices read `operand`.
        diagonal, potentials: The constant diagonal of H, and the whole one at each stage. There is
            no table if no drive is diagonal, or if it would cost more than a second call.
        tables: If H is assembled, they take the place of the sources and the potentials.
        unturned, turns: In a rotating frame, the point within it, and the phases to and from it.
        errors: The two embedded errors of each step.
        terms: The start and those slopes that the end of a step and its interpolant are made of.
    """

    def __init__(self, packed: PackedHamiltonian, like: Tensor, steps: int) -> None:
        self.like, self.in_columns, self.steps = like.new_empty(0), packed.in_columns, steps
        self.shape, self.real = like.shape, like.dtype.to_real()
        self.point, self.diagonal = self.new(), self.new().zero_()
        self.flat_point = self.flat(self.point)
        few = like.numel() <= _SMALL or self.shape[2] < FEW
        self.tables: dict[int, Any] = {}
        if packed.assembled is None:
            self._add_sources(packed, few)
        if packed.levels is not None:
            self.unturned = self.new()
            self.turns = self.new(2, STAGES, rank=self.shape[2] if few else 1)
        self.errors = self.new(steps, 2)
        self.error_rows = list(zip(self.flat(self.errors), self.errors[:, 0], strict=True))
        rows = self.new(STAGES + 2)
        sums, self.embedded = stored_sums(self.flat(rows))
        self.start, self.unwritten, self.stages = rows[2], rows[1], []
        for known, weights, row in sums:
            target = self.operand_of(packed, rows[row, None])
            self.stages.append(Stage(known, weights, rows[row], target))
        self.terms = rows[2:]

    def _add_sources(self, packed: PackedHamiltonian, few: bool) -> None:
        like, shape, count = self.like, self.shape, STAGES * self.steps
        if packed.in_columns:
            self.sources = self.new(len(packed.sources))
        else:
            self.sources = like.new_empty(*shape[:3], len(packed.sources), shape[3]).movedim(3, 0)
        self.plain = self.sources[0]
        self.operand = self.operand_of(packed, self.sources[packed.of_shared])
        each = shape[:3] if few and self.in_columns else (shape[0], 1, 1)
        self.factors = like.new_zeros(count, len(self.sources), *each, 1)
        self.potentials = self.new(count) if packed.profiles and few else None
        self.factor_rows = self.factors.unbind()
        constant = (self.diagonal,) * count
        self.potential_rows = constant if self.potentials is None else self.potentials.unbind()

    def new(self, *lead: int, rank: int | None = None) -> Tensor:
        """Room for `lead` sets of orbitals, or of another `rank`."""
        shape, size = (*self.shape[:2], rank or self.shape[2]), self.shape[3]
        if self.in_columns:
            return self.like.new_empty(*lead, size, *shape).movedim(-4, -1)
        return self.like.new_empty(*lead, *shape, size)

    def flat(self, orbitals: Tensor) -> Tensor:
        """Each set of `new` orbitals as one real vector."""
        stored = orbitals.movedim(-1, -4) if self.in_columns else orbitals
        return torch.view_as_real(stored).flatten(-5)

    def squares(self, orbitals: Tensor) -> Tensor:
        """The squared norm `(..., B, K, N)` of each orbital in sets of `new` ones."""
        squares, size = self.flat(orbitals).square(), self.shape[3]
        if self.in_columns and self.shape[:3].numel() > 1:
            squares, size = squares.unflatten(-1, (size, -1)).sum(-2), 1
        sums = squares.view(-1, 2 * size) @ squares.new_ones(2 * size)
        return sums.view(orbitals.shape[:-1])

    def operand_of(self, packed: PackedHamiltonian, sets: Tensor) -> Tensor:
        """Several `sets` of orbitals as the one matrix that the shared ones multiply."""
        length = len(sets) * self.shape[3]
        if packed.assembled is not None:
            return sets.flatten(0, 2)
        if packed.shared is None:
            return sets
        if not self.in_columns:
            return sets.movedim(0, 3).view(-1, length)
        columns = sets.movedim(-1, 1).view(length, -1)
        real = not packed.shared.matrix.is_complex()
        return torch.view_as_real(columns).flatten(1) if real else columns
