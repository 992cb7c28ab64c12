"""What steps on the whole rho and at a low rank share: stage times, save times and errors."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.hamiltonian.bound import BoundHamiltonian
from torchpt.methods.block import search_rows, to_device
from torchpt.methods.explicit.scheme import STAGES, interpolation, scheme, step_errors
from torchpt.methods.passage import Orders, Passage
from torchpt.methods.sequential import time_in_step

HEATING = 0.5
"""The share of a true error that is taken to change the energy, in a reference run.

That shifts the frequencies which a mean field sets, and so grows steadily. The embedded errors
have almost no part in that direction.
"""


class Setting(NamedTuple):
    """With `copies` = 2 the members are followed by their reference runs, in the `system` too.

    Attributes:
        radius: The highest frequency, `(copies B or 1,)`.
        trace: Tr rho at the start of the run, `(copies B or 1,)`.
    """

    system: BoundHamiltonian
    copies: int
    orders: Orders
    radius: Tensor
    trace: Tensor


class Due(NamedTuple):
    """The save times within one step, for as many as any member has: Q.

    `places` `(Q, B)` are theirs among the outputs, and `weights` `(Q, 12, B or 1)` interpolate them
    from the `TERMS` of the step. A member that has fewer fills the spare output, which is the last.
    """

    places: Tensor
    weights: Tensor


def stage_times(starts: np.ndarray, sizes: np.ndarray, device: torch.device) -> tuple[Tensor, ...]:
    """The time and the size `(12 S, B or 1)` of each stage of steps `(B or 1, S)`."""
    t, h = to_device(device, starts.T)[:, None], to_device(device, sizes.T)
    times = time_in_step(t, h[:, None], to_device(device, scheme().nodes)[:, None])
    return times.flatten(0, 1), h.repeat_interleave(STAGES, 0)


class Saves:
    """Finds the step in which each of the save times of `orders` lies, for so many `members`.

    Output q of member b has the place q B + b. `reached` `(B,)` numbers each one's next save time.
    """

    def __init__(self, orders: Orders, members: int, like: Tensor) -> None:
        self.orders, self.device, self.real = orders, like.device, like.dtype.to_real()
        self.first = self.reached = self._next = np.broadcast_to(orders.first, members)

    def passed(self, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Note the next steps `(B or 1, S)`, and give the next save time after each, `(B, S)`."""
        orders = self.orders
        ends = np.where(sizes > 0, starts + sizes + orders.slack, -np.inf)
        passed = search_rows(orders.times, np.maximum.accumulate(ends, 1))
        passed = np.clip(passed, self.reached[:, None], self.first[:, None] + orders.count)
        self._next = passed[:, -1]
        return passed

    def within(self, starts: np.ndarray, sizes: np.ndarray) -> list[Due | None]:
        """Note the next steps, and give the save times in each."""
        times, members = self.orders.times, np.arange(len(self.first))
        bounds = np.column_stack([self.reached, self.passed(starts, sizes)]).T
        if not (counts := np.diff(bounds, axis=0).max(1)).any():
            return [None] * len(counts)
        steps = np.arange(len(counts)).repeat(counts)
        numbers = (
            bounds[steps] + (np.arange(len(steps)) - (counts.cumsum() - counts)[steps])[:, None]
        )
        used = numbers < bounds[steps + 1]
        places = np.where(used, numbers - self.first, self.orders.count) * len(members) + members
        if len(starts) == len(times) == 1 and (numbers == numbers[:, :1]).all():
            members, numbers, used = members[:1], numbers[:, :1], used[:, :1]
        lags = (
            times[members % len(times), np.minimum(numbers, times.shape[1] - 1)] - starts.T[steps]
        )
        shares = np.divide(lags, sizes.T[steps], out=np.zeros(used.shape), where=used)
        weights = interpolation(to_device(self.device, shares)).mT.to(self.real).contiguous()
        each = (x.split(counts.tolist()) for x in (to_device(self.device, places), weights))
        return [Due(*x) if len(x[0]) else None for x in zip(*each, strict=True)]

    def keep(self, kept: np.ndarray) -> None:
        """Move on the members `(B,)` that keep those steps."""
        self.reached = np.where(kept, self._next, self.reached)


class OpenPassage(Passage):
    """One of the Lindblad equation. It has the attributes of its `Setting`."""

    def __init__(self, setting: Setting) -> None:
        self.system, self.copies, self.orders, self.radius, self.trace = setting
        self.members, self.device = len(self.orders.tolerance), self.radius.device
        like = self.radius.to(self.system.dtype)
        self.first_norm = to_device(self.device, self.tiled(self.orders.norm))
        self.saves = Saves(self.orders, self.members, like)

    @property
    def reached(self) -> np.ndarray:
        return self.saves.reached

    def discarded(self) -> tuple[np.ndarray, np.ndarray]:
        """The weight that truncations have taken: by each output `(count, B)`, and by now."""
        return np.zeros((self.orders.count, self.members)), np.zeros(self.members)

    def tiled(self, values: np.ndarray) -> np.ndarray:
        """`values` `(B or 1, ...)` for the reference runs too."""
        return values if len(values) == 1 else np.concatenate([values] * self.copies)

    def scale(self, norm: Tensor, trace: Tensor) -> Tensor:
        """What errors are relative to: the `norm` of rho now, or at the start if that is less.

        The part of its `trace` that an absorber has taken still counts.
        """
        scale = (norm.double() * self.trace / trace.double()).fmin(self.first_norm)
        return scale.where(scale > 0, 1.0).nan_to_num(1.0, 1.0)

    def errors(self, squares: Tensor, starts: np.ndarray, sizes: np.ndarray) -> Tensor:
        """Those at the ends of steps and inside them, `(2, S, copies B)`.

        `squares` `(S, 2, copies B)` are those of the two embedded errors, relative to the `scale`.
        """
        highest = to_device(self.device, sizes.T) * self.radius
        ticks = to_device(self.device, np.spacing(abs(starts).max(1)))
        return step_errors(squares, squares.new_ones(()), highest, ticks * self.radius).sqrt()

    def worst(self, errors: Tensor) -> np.ndarray:
        """The larger `errors` of each member and its reference run, on the host."""
        return errors.unflatten(2, (self.copies, -1)).numpy(force=True).max(2)
