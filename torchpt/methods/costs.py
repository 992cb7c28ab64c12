"""The work of a method, counted from the sizes of a problem.

Each kind of operation has one price, in microseconds of a typical CPU core. The clock is never
read, so the same problem always gets the same method. How long a step can be is not predicted
here: `propagation/choice.py` tries that.
"""

import math
from dataclasses import dataclass

from torchpt.basis.operator import Operator
from torchpt.basis.sparse import Sparse
from torchpt.core.batch import member_count
from torchpt.methods.problem import InitialProblem

CALL = 2.0  # of torch, on tensors of any size
PASS = 8e-4  # over one complex number
MULTIPLY_ADD = 2e-4  # a complex one in a dense product, or a real one in a sparse product
MATRIX = 0.15  # for each of a batch of small products
PHASE = 8e-3  # the sine and the cosine of one number
BLOCK = 1500.0  # planning, judging and recording a block of steps


@dataclass(frozen=True)
class Work:
    """What a method takes for all members: once, for each step, and for each unit of time.

    Attributes:
        calls: The part of a step and its error estimate that does not grow with the state.
        arithmetic: The rest of it.
        samples: The step over the time scale of the drives, at most.
        save: For a save time inside a step.
        control: For the blocks that any run takes, to find its steps and follow the drives.
        exact: Its steps may have any length while no drive is on.
        tried: The steps of a trial.
        removed: The share of the highest frequency of H that it can treat exactly, at most.
    """

    calls: float
    arithmetic: float
    samples: int
    save: float
    control: float
    setup: float = 0.0
    per_time: float = 0.0
    exact: bool = False
    tried: int = 12
    removed: float = 1.0


class Sizes:
    """The sizes of a problem, and the prices of the operations that several methods share.

    Attributes:
        matrices: The number of blocks of all members.
        entries: The number of entries of their orbitals.
        groups: The blocks into which members fall once they take steps of their own.
        distinct: The number of blocks with an H_0 of their own.
    """

    def __init__(self, problem: InitialProblem) -> None:
        self.problem, self.system = problem, (system := problem.system)
        self.members, blocks, self.rank, self.size = system.space.outline(problem.state).phi.shape
        self.matrices = self.members * blocks
        self.entries = self.matrices * self.rank * self.size
        self.distinct = blocks * member_count(
            (system.space.collapse(system.static), problem.background)
        )
        self.passes, self.phases = self.entries * PASS, self.matrices * self.size * PHASE
        self.groups = min(self.members, 3)

    def product(self, distinct: int = 1) -> float:
        """Of the orbitals by dense matrices. With few orbitals, reading those is the cost."""
        columns = max(self.matrices * self.rank, 6 * distinct)
        return distinct * MATRIX + columns * self.size**2 * MULTIPLY_ADD + self.passes

    def sparse(self, entries: int) -> float:
        """Of the orbitals by a real sparse matrix."""
        return 2 * entries * max(self.matrices * self.rank, 3) * MULTIPLY_ADD

    @property
    def transforms(self) -> float:
        """Of the orbitals to their modes and back."""
        return self.passes * (2 + math.log2(self.size) / 2)

    @property
    def eigenbasis(self) -> float:
        """That of H_0."""
        return self.distinct * (10 * self.size**3 * MULTIPLY_ADD + self.size**2 * MATRIX) + BLOCK

    @property
    def drives(self) -> float:
        """Their values at one time for each member."""
        return 3 * PHASE * self.members * len(self.system.envelopes)

    @property
    def tables(self) -> float:
        """Each member's own time, factors and error, at one stage."""
        return 2 * PHASE * self.members

    def applied(self, operator: Operator) -> tuple[float, float]:
        """The calls and the arithmetic of an `operator`."""
        calls, work = 2 * CALL, self.passes
        if operator.kinetic is not None:
            calls, work = calls + 8 * CALL, work + self.transforms
        if operator.matrix is not None:
            members, blocks = operator.matrix.shape[:2]
            blocks = self.matrices // self.members if blocks > 1 else 1
            calls, work = calls + 3 * CALL, work + self.product(members * blocks)
        for action in operator.actions:
            sparse = isinstance(action, Sparse) and self.sparse(action.values.shape[1])
            calls, work = calls + 15 * CALL, work + (sparse or self.transforms) + 2 * self.passes
        return calls, work

    @property
    def mean_field(self) -> tuple[float, float]:
        """The calls and the arithmetic of the terms that read rho, with their products."""
        calls = work = 0.0
        for term in (x for x in self.system.terms if x.nonlinear):
            calls += (8 if term.local else 20) * CALL
            dense = 2 * self.product(self.matrices) + 4 * self.matrices * self.size**2 * PASS
            work += (3 * self.passes if term.local else dense) + self.matrices * term.cost
        return calls, work
