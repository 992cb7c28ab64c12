"""The memory that a run needs, which is checked before any is taken."""

import math
from contextlib import AbstractContextManager

import torch

from torchpt.core import inputs, memory
from torchpt.core.inputs import Device
from torchpt.core.state import State

_HELD = 4  # copies of each member's state: the initial, the last saved, and both ends of a step
_WORKING = 2  # further copies within a step of the leanest method
_SERIES = 5 * 8  # bytes of the invariants, for each member and save time


def reserve(
    state: State,
    members: int,
    blocks: tuple[int, ...],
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
    where = state.phi.device if device is None else inputs.resolve_device(device)
    size, rank = state.phi.shape[-2:]
    entry = inputs.resolve_dtype(dtype or state.phi.dtype).itemsize
    each = math.prod(blocks) * rank * (size + rank) * entry
    steps = each * (_HELD * members + working)
    series = members * saves * (_SERIES + each * keep_states)
    remedy = "Run fewer members at once, as `torchpt run` does, or use" if members > 1 else "Use"
    remedy += " a smaller grid or rank, or complex64."
    if series > steps:
        remedy = "Use fewer save times" + ", or observables in place of keep_states" * keep_states
        remedy += "."
    what = f"This run of {members:,} x {size:,} x {rank:,} (members, points, rank)"
    return memory.reserve(steps + series, each, where, what, remedy)
