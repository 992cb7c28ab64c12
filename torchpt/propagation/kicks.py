"""How the kicks of a run meet its save times, and the state that it starts from."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchpt.core.state import History
from torchpt.hamiltonian.bound import BoundHamiltonian

# Times that once were float32 are off by up to two of its rounding errors.
_ROUNDING = 2 * torch.finfo(torch.float32).eps


def aligned(system: BoundHamiltonian, times: Tensor, history: History) -> BoundHamiltonian:
    """`system` with each kick that misses one of the save `times` by rounding moved onto it.

    Kicks at the first time are set aside if the state's `history` says that it has had them.
    """
    if not system.kicks:
        return system
    closest = times.diff().min().item() if len(times) > 1 else math.inf
    slack = min(_ROUNDING * times.abs().max().item(), 1e-3 * closest)
    saves, kicks = times.numpy(), []
    places = ((saves[1:] + saves[:-1]) / 2).searchsorted([kick.time for kick in system.kicks])
    for kick, nearest in zip(system.kicks, saves[places].tolist(), strict=True):
        near = abs(nearest - kick.time) <= min(slack, _ROUNDING * abs(nearest) + 1e-6 * slack)
        moved = near and nearest != kick.time
        kicks.append(replace(kick, time=nearest, moved_from=kick.time) if moved else kick)
    system, start = replace(system, kicks=tuple(kicks)), times[0].item()
    if history.kicked_at is None or all(kick.time != start for kick in kicks):
        return system
    done = (history.kicked_at - start).abs() <= slack
    if done.any() and not done.all():
        raise ValueError(
            f"Some of these states have had the kick at t={start:g} and others have not. "
            "Propagate them apart, or index them by one save time."
        )
    return system.with_kicks_done(start) if done.all() else system


def history_at(
    system: BoundHamiltonian, times: Tensor, before: History, batch: tuple[int, ...]
) -> History:
    """The history of the states saved at `times`, which is one time or their time axis."""
    blocks, size = [1] * len(system.space.blocks), before.kick_size
    if size is not None:
        size = size.expand((*batch, *system.space.blocks)).reshape((*batch, -1))[..., 0]
        size = size.reshape((*batch, *[1] * times.ndim, *blocks))
    if not system.kicks and before.kicked_at is None:
        return History(kick_size=size)
    kicks = times.new_tensor([kick.time for kick in system.kicks])
    if before.kicked_at is not None:
        kicks = torch.cat([kicks, before.kicked_at.flatten()])
    kicked = torch.isin(times, kicks) | torch.isin(times, kicks.nextafter(kicks + 1))
    return History(times.where(kicked, torch.nan).reshape((*times.shape, *blocks)), size)
