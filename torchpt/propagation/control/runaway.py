"""Finds the members whose adaptive steps would pass `MAX_STEPS`, so that they can fail early.

The present pace says too little: a hard stretch may be over soon, and the worst may be yet to come.
So the rest of the run is sampled. At each sample the step is taken to shrink as the spectrum of H
widens, and a trial step there must confirm that a much longer one would not do.
"""

import math
from typing import Protocol

import numpy as np

from torchpt.core.limits import MAX_STEPS
from torchpt.core.probes import GOLDEN
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.sensitivity import half_width
from torchpt.methods.block import to_device
from torchpt.methods.stepper import Stepper
from torchpt.propagation.control.schedule import StepLimits

_FIRST = 32  # steps before a member's pace is first measured, which is repeated as they double
_SUSPECT = 1e5  # steps at that pace, beside which a look ahead costs nothing
_AHEAD, _BEHIND = 36, 6  # samples of the rest of the run, and of the stretch that gave the pace
_LONGER = 16  # A trial step is so much longer than the projected one, which lifts it off rounding.
_DECAY = 1 << 17  # steps that are allowed for a fast loss to empty the levels that it acts on


class Stepping(Protocol):
    """What a look ahead asks of `OwnClocks`."""

    limits: StepLimits

    def state_of(self, stepper: Stepper, member: int) -> Factors: ...

    def is_too_long(self, stepper: Stepper, member: int, start: float, size: float) -> bool: ...


class Pace:
    """Counts each member's steps, and measures its pace each time that their number doubles."""

    def __init__(self, members: int, stop: float) -> None:
        self.stop = stop
        self.steps, self.marked, self.since = np.zeros((3, members))

    def suspects(
        self, who: np.ndarray, before: np.ndarray, after: np.ndarray, steps: np.ndarray
    ) -> list[tuple[int, float, float]]:
        """Note that `who` went from the times `before` to `after` in so many `steps`.

        It gives each member that is slow, and the time since which it took the number of steps.
        """
        self.since[who] = np.where(self.steps[who] > 0, self.since[who], before)
        self.steps[who] += steps
        if not (due := self.steps[who] >= np.maximum(2 * self.marked[who], _FIRST)).any():
            return []
        who, now = who[due], after[due]
        since, taken = self.since[who], self.steps[who] - self.marked[who]
        self.since[who], self.marked[who] = now, self.steps[who]
        slow = taken * (self.stop - now) > _SUSPECT * (now - since)
        return list(zip(who[slow].tolist(), since[slow], taken[slow], strict=True))


def projected_steps(
    driver: Stepping,
    stepper: Stepper,
    member: int,
    times: tuple[float, float, float],
    taken: float,
) -> float:
    """The steps that `member` still needs, or zero if they are within `MAX_STEPS`.

    It has `taken` so many between the first two `times`, and the third is the end of the run.
    The `stepper` is for it alone.
    """
    (since, now, stop), limits = times, driver.limits
    starts, lengths = _samples(limits.landmarks(member, now), now, stop)
    certain = lengths / limits.longest_at(member, starts)
    behind = since + (now - since) * (np.arange(_BEHIND) * GOLDEN % 1)
    widths, loss = _widths(driver, stepper, member, np.concatenate([behind, starts]))
    widths += stepper.system.epsilon.item() / (stop - since)
    usual = widths[:_BEHIND].mean()
    sizes = max(now - since, math.ulp(stop)) / taken * usual / widths[_BEHIND:]
    likely = lengths / sizes * (taken >= _DECAY or 10 * loss < usual)
    if _total(np.maximum(certain, likely)) <= MAX_STEPS:
        return 0.0
    sizes = np.minimum(np.maximum(_LONGER * sizes, lengths / MAX_STEPS), lengths)
    for index in np.flatnonzero(likely > np.maximum(certain, MAX_STEPS / _AHEAD**2)):
        if driver.is_too_long(stepper, member, starts[index], sizes[index]):
            certain[index] = likely[index]
            if _total(certain) > MAX_STEPS:
                return _total(np.maximum(certain, likely))
    return total if (total := _total(certain)) > MAX_STEPS else 0.0


def _total(steps: np.ndarray) -> float:
    """Their sum without the largest, since one sample may have hit a spike."""
    return float(np.sort(steps)[:-1].sum())


def _samples(landmarks: np.ndarray, now: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
    """Times in the rest of the run, and the length of time for which each stands.

    A third are spread evenly over the time, a third over the gaps between the `landmarks` of the
    drives, however short, and a third over the logarithm of the time from `now`.
    """
    near = now + (stop - now) * 0.25 ** np.arange(1, 13)
    meshes = [
        np.unique([now, stop, *x[(x > now) & (x < stop)]]) for x in (near[:0], landmarks, near)
    ]
    marks = np.unique(np.concatenate(meshes))
    shares = np.mean([np.interp(marks, x, np.linspace(0, 1, len(x))) for x in meshes], 0)
    wanted = (np.arange(_AHEAD) + np.arange(1, _AHEAD + 1) * GOLDEN % 1) / _AHEAD
    gap = shares.searchsorted(wanted) - 1
    lengths = np.diff(marks)[gap] / np.diff(shares)[gap] / _AHEAD
    return np.interp(wanted, shares, marks), lengths


def _widths(
    driver: Stepping, stepper: Stepper, member: int, times: np.ndarray
) -> tuple[np.ndarray, float]:
    """The half-width of the spectrum of H at the `times`, and that of its losses.

    A vector potential may leave the spectrum as it is. Its field counts, as over one bohr.
    """
    state = driver.state_of(stepper, member)
    system = stepper.system.placed(state)
    density, moments = system.density(state), to_device(state.phi.device, times[:, None])
    each = [half_width(system, system.operator(t, density), state.phi) for t in moments]
    if (potential := system.vector_potential) is not None:
        fields = (potential.rate(t).norm(dim=1) * system.epsilon for t in moments)
        each = [width + field for width, field in zip(each, fields, strict=True)]
    widths = np.array([width.item() for width in each])
    lossy = (term for term in system.terms if not term.hermitian)
    losses = sum_operators(lossy, system.context(moments[0], density))
    return np.nan_to_num(widths, posinf=0), half_width(system, losses, state.phi).item()
