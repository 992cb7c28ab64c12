"""The memory of a run: a lower bound, by which it is refused, and an estimate of its peak.

The estimate takes the sizes of tensors from a run that has started, and multiplies each by the
copies of it that are alive at once. Those counts are upper ends of what was measured on the CPU.
A crystal has its own, in `crystal_footprint.py`.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpt.core import inputs, memory
from torchpt.core.batch import tensors
from torchpt.core.inputs import Device
from torchpt.core.limits import working_bytes
from torchpt.core.ranks import has_shared_identity
from torchpt.core.state import Factors, State
from torchpt.equilibrium.eigenstates import is_dense
from torchpt.fields.envelope import Envelope
from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.propagation.run import Run

_HELD = 4  # copies of each member's state: the initial, the last saved, and both ends of a step
_WORKING = 2  # further copies within a step of the leanest method
SERIES = 5 * 8  # bytes of the invariants, or of the statistics, for each member and save time

_STATES = 8  # copies of the state: those held, and again in a checkpoint
_POINTS = 5  # of the trajectories: both ends of a step, the members taken out, and a checkpoint's
_TABLES = 4  # of the tensors of H and the method, with the temporaries that make or apply them
RECORDS = 4  # of the series: the run's, a checkpoint's, its file's and the result's
_PIECES = 3  # times `working_bytes`: a piece of steps, one of measurements, and cached tables
_BOOKKEEPING = 2000  # bytes of a member's step control, statistics and labels
_SCAN = 200_000  # bytes of a member's samples, where a plain function of time is scanned for jumps

_EIGH = 4  # matrices in a dense solve: H, its vectors and workspace, of which 3 were measured
_LOBPCG = 25  # blocks of levels: ten, for up to twice the final rank, and the levels themselves
_GUARDS = 4  # levels that LOBPCG adds to a small rank
_MIXED = 25  # mean fields: Anderson's ten iterates and ten residuals, and those of the present one
PER_POINT = 1000  # bytes of a local mean field's history and functional, measured for PBE


@dataclass(frozen=True)
class Footprint:
    """The bytes of a run, by what they grow with."""

    shared: int
    each: int
    step: int  # of one member's temporaries in a block of steps
    pieces: int  # the most of those at once, since members take their steps a few at a time
    stored: int  # of one member, on disk

    def peak(self, members: int) -> int:
        return self.shared + members * self.each + min(members * self.step, self.pieces)

    def fitting(self, budget: int) -> int:
        """The most members whose `peak` is within `budget`."""
        left = budget - self.shared
        return max(left // (self.each + self.step), (left - self.pieces) // self.each)


def least(entries: int, kept: int) -> int:
    """What `estimate` gives at least for a member with `entries` in Phi, at `kept` save times."""
    return (_STATES + _POINTS + RECORDS * kept) * entries * torch.complex128.itemsize


def estimate(
    run: Run, saves: int, device: torch.device, thermal: bool, mixed: bool, finer: float = 1
) -> Footprint:
    """For members like those of `run`, which has just recorded its first save time.

    Args:
        saves: The number of save times, which need not be that of `run`.
        thermal: The peak may be that of `thermal_state`, which comes before the run.
        mixed: That state is self-consistent.
        finer: How many times as many k-points they have as those of `run`.
    """
    stepper, tried = run.setup.stepper, run.setup.observer.initial
    system, (count, blocks) = stepper.system, tried.phi.shape[:2]
    state = tried.on_blocks(max(round(finer * blocks), 1)) if finer != 1 else tried
    # The whole rho of a tight-binding model has for Phi one identity, which is never copied.
    share = 0.5 if system.bloch and has_shared_identity(tried.phi) else 1

    def size(tree: Any) -> float:
        """In bytes, where what lies along the k-points has them all."""
        along = [x for x in tensors(tree) if not x.numel() % system.space.cells]
        return bytes_of(tree) + (finer - 1) * bytes_of(tuple(along))

    grown = share * stepper.grown_bytes(state)
    recorded = run.records.series
    points = max(share * size(run.control.points) / count, len(run.control.points) * grown)
    series = size(recorded | {"states": {}}) / (count * len(run.times)) + SERIES
    series = saves * (series + grown * bool(recorded["states"]))

    def tables(own: bool) -> float:
        """Of each member, or of all."""
        every = sum(size(x) for x in tensors(stepper) if (len(x) == count) == own)
        return _TABLES * every / (count if own else 1)

    outputs = 3 * grown * min(saves, stepper.most_saves(state))
    step = stepper.workspace(state, stepper.most_steps(state)) + outputs
    each = _STATES * grown + _POINTS * points + RECORDS * series + _BOOKKEEPING

    # The solve and the scan come before the steps, and free their memory for them.
    before = finer * solve_bytes(system, tried, run.times[:1], mixed, blocks) if thermal else 0
    scanned = any(type(x).activity is Envelope.activity for x in system.envelopes)
    before = max(before, _SCAN * (scanned and run.method.tolerance is not None))
    each = max(each, before + _HELD * grown) + tables(True)
    # The initial, last and final states, the stepper's section, and the series in two files.
    stored = 3 * grown + points + size(stepper.section()) / count + 2 * series
    pieces = _PIECES * working_bytes(device)
    return Footprint(int(tables(False) + step), int(each), int(step), pieces, int(stored))


def solve_bytes(
    system: BoundHamiltonian, state: Factors, t: Tensor, mixed: bool, blocks: int
) -> int:
    """The peak of finding one member's thermal state on `blocks`, as if no other had the same H."""
    rank, size = state.phi.shape[2:]
    row = blocks * size * torch.complex128.itemsize
    operator = system.operator(t, system.density(state))
    need = row * (_EIGH * size if is_dense(operator, size, rank) else _LOBPCG * (rank + _GUARDS))
    if mixed and system.nonlinear:
        need += PER_POINT * system.space.spins * math.prod(system.space.basis.point_shape)
        if operator.matrix is not None and any(x.nonlinear and not x.local for x in system.terms):
            need += _MIXED * row * size
    return need


def bytes_of(tree: Any) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors(tree))


def reserve(
    state: State,
    members: int,
    blocks: int,
    saves: int,
    keep_states: bool,
    device: Device | None,
    dtype: torch.dtype | None,
    working: float = _WORKING,
) -> AbstractContextManager[None]:
    """Raise `TooLargeError` if the run cannot fit, and return the context to run it in.

    `working` counts the copies of the state that a step holds. Members take their steps a few at a
    time.
    """
    size, rank = (like := state._outline).shape[-2:]
    where = like.device if device is None else inputs.resolve_device(device)
    entry = inputs.resolve_dtype(dtype or like.dtype).itemsize
    each = blocks * rank * (size + rank) * entry
    steps = each * (_HELD * members + working)
    series = members * saves * (SERIES + each * keep_states)
    remedy = "Run fewer members at once, as `torchpt run` does, or use" if members > 1 else "Use"
    remedy += " a smaller grid or rank, or complex64."
    if series > steps:
        remedy = "Use fewer save times" + ", or observables in place of keep_states" * keep_states
        remedy += "."
    what = f"This run of {members:,} x {size:,} x {rank:,} (members, points, rank)"
    return memory.reserve(steps + series, each, where, what, remedy)
