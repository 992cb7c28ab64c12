"""The estimate of a crystal's peak memory, from a run that has started on a few of its k-points.

Nearly all of it is in proportion to the k-points that are stored: the irreducible ones of the
thermal state, then those of the run. Their numbers follow from the symmetry, with no table made.
The counts of copies were measured on the CPU.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.observables import lookup
from torchpt.core.batch import tensors
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.hamiltonian import symmetry
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.methods.stepper import state_bytes
from torchpt.propagation import footprint
from torchpt.propagation.footprint import Footprint, bytes_of
from torchpt.propagation.run import Run

_STATES = 8  # copies of the state: those that are held, a checkpoint's, and the basis's tables
_POINTS = 3  # of the trajectories: both ends of a step, and the middle of the halved one
_OUTPUTS = 2  # of the states at the save times that a block of steps passes
_GROWTH = 8  # times its first step that a step and its halves may come to span
_MAKING = 4  # of a stepper's tensors, while they are made
_MADE = 2  # of those at most, once they are made: H as a matrix may stay beside them
_OPERATORS = 6  # of the tensors of H(t): at the stages of a step, and their slopes for the current
_RESULT = 4  # of the states that are written on the whole mesh
_OBSERVED = 8  # of a state on the whole mesh, with its tables, for a user's observable
_EXCHANGE = 4  # of the orbitals of the whole mesh on the grid, for exact exchange
_GAPS, _MOST_GAPS = 0.5, 8e8  # of a step's bytes, lost in the heap, which holds no large tensor


class Blocks(NamedTuple):
    """How many there are on the `whole` mesh, in the thermal state's `solve`, and in the `run`."""

    whole: int
    solve: int
    run: int

    @classmethod
    def of(cls, hamiltonian: Hamiltonian, run: Run, symmetric: bool) -> "Blocks":
        """For the mesh that `run` is on or has sampled, from a state that is `symmetric` or not."""
        system, problem = run.setup.stepper.system, run.job.problem
        real = system.space.stands_for or system.space
        whole = hamiltonian._on(real.whole)
        if not symmetric:
            real = real.whole if system.space.stands_for else real
            return cls(real.whole.stored, real.whole.stored, real.stored)
        own = symmetry.run_space(whole, system, problem.state, lambda _: run.method._reducible)
        solve = symmetry.equilibrium_space(whole, system, problem.time)
        return cls(real.whole.stored, solve.stored, own.stored)

    def shared(self, processes: int, spins: int) -> "Blocks":
        """Those that each of so many `processes` holds."""
        solve, run = (spins * math.ceil(x / spins / processes) for x in (self.solve, self.run))
        return Blocks(self.whole, solve, run)


def estimate(
    run: Run,
    blocks: Blocks,
    times: Tensor,
    device: torch.device,
    thermal: bool,
    mixed: bool,
    final: bool,
) -> Footprint:
    """`footprint.estimate` for the save `times`, and if `final` with the last state written out."""
    stepper, tried = run.setup.stepper, run.setup.observer.initial
    system, (count, sampled, rank, _) = stepper.system, tried.phi.shape[:4]
    state, basis = tried.on_blocks(blocks.run), system.space.crystal("This estimate")
    own, t = state_bytes(state), run.job.problem.time
    whole = own * blocks.whole / blocks.run

    def grows(x: Tensor) -> bool:
        """Whether it is `(B, K, ...)`, or rows by spin and wave vector, or sets of orbitals."""
        return x.shape[1:2] == (sampled,) or (x.ndim == 5 and x.shape[-1] >= basis.size)

    def size(tree: Any, each: bool) -> float:
        """The bytes that `each` member has, or else all share, on the k-points of the real run."""
        found = {x.data_ptr(): x for x in tensors(tree) if (len(x) == count) == each}.values()
        along = tuple(filter(grows, found))
        return (bytes_of(tuple(found)) + (blocks.run / sampled - 1) * bytes_of(along)) / count**each

    operator = system.operator(t, system.density(tried))
    applied = _OPERATORS * (size(operator, True) + size(operator, False) * (count > 1))
    applied += basis.scratch_bytes(blocks.run * rank, system.dtype)
    if system.compressible:
        applied += _EXCHANGE * whole * math.prod(basis.shape) / basis.size
    passed = _saves_in_a_block(run, state, times)
    step = stepper.workspace(state, stepper.most_steps(state)) + _OUTPUTS * passed * own + applied
    step += footprint.PER_POINT / 2 * system.space.spins * math.prod(basis.shape)  # with no history
    if not all(isinstance(x, str) for x in run.setup.observer.probes.values()):
        step += _OBSERVED * whole

    series, kept = _series_bytes(run, blocks) * len(times), len(times) * run.records.keep_states
    points, written = size(run.control.points, True), whole * (kept or final)
    # The stepper is made, and the thermal state solved, before the steps take the same memory.
    own_tables, shared_tables = size(stepper, True), size(stepper, False)
    before = _MAKING * own_tables
    if thermal:
        solve = footprint.solve_bytes(system, tried, t, mixed, blocks.solve) + own
        before = max(before, solve + applied * blocks.solve / blocks.run)
    each = _STATES * own + _POINTS * points + footprint.RECORDS * (series + kept * own)
    each += _RESULT * written + _MADE * own_tables
    alone = max(each + step + _MADE * shared_tables, before + _MAKING * shared_tables)
    alone += min(_GAPS * step, _MOST_GAPS)
    each = max(each, before) if count > 1 else each
    pieces = working_bytes(device)
    stored = 2 * own + points + size(stepper.section(), True) + 2 * series + kept * own + written
    return Footprint(int(alone - each), int(each), int(step), pieces, int(stored))


def _saves_in_a_block(run: Run, state: Factors, times: Tensor) -> int:
    """The most of the save `times` that one block of steps is likely to pass."""
    stepper, method, span = run.setup.stepper, run.method, run.job.problem.span
    length = method.step or math.inf
    if method.tolerance is not None:
        first = stepper.first_step(span, stepper.system.epsilon.new_tensor([method.tolerance]))
        length = math.inf if first is None else _GROWTH * first.max().item()
    saves = times.numpy()
    reached = saves.searchsorted(saves + length * stepper.most_steps(state), "right")
    return min(int((reached - np.arange(len(saves))).max()), stepper.most_saves(state))


def _series_bytes(run: Run, blocks: Blocks) -> float:
    """What one member records at one save time. Values by k-point are those of the whole mesh."""
    probes, space = run.setup.observer.probes, run._space
    total: float = footprint.SERIES
    for name, values in run.records.series["observables"].items():
        by_block = isinstance(probe := probes[name], str) and "blocks" in lookup(probe).axes
        total += bytes_of(values[0, 0]) * (blocks.whole / space.whole.stored if by_block else 1)
    return total
