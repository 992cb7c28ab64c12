"""Exponential Adams steps for the small change that a kick leaves in the orbitals of a crystal.

Within a block of steps, orbital j is exp(-i e_j t) (Phi_j + X_j), where Phi is that at its start.
In the eigenbasis of a linear part L, with levels lambda_a, the coefficients of X_j obey

    i dc/dt = (lambda_a - e_j) c + R,    R = (H - e_j) Phi_j + (H - L) X_j.

If L is all of H but the change in the mean field, R is small. A step predicts c from the last few
R, evaluates R there, and corrects c. So it applies H once.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.core.algebra import for_each_set, phase
from torchpt.core.batch import per_member
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.kicked.levels import Levels
from torchpt.methods.kicked.slope import Slope
from torchpt.methods.kicked.weights import multistep_weights
from torchpt.methods.stepper import (
    Outputs,
    Stepper,
    StepReport,
    StepResult,
    StepState,
    state_bytes,
)

PAST = 4  # The rates that are kept. With more, steps were no more accurate.
_MOST_STEPS = 128  # in a block, whose start costs about three
_MOST_SAVES, _SAVES_BYTES = 256, 256 << 20  # in a block
_DIGITS = 9  # of a time within a step, so that steps that differ by rounding share their weights
_ON_GRID = 4  # copies of the orbitals on the grid: Phi of both runs, X, and a product or pieces
_STATES = 60  # copies of the state: the rates, and the weights with their temporaries


class _Table(NamedTuple):
    """c at a time within a step is `free` times c at its start, plus `weights` times the rates."""

    free: Tensor
    weights: Tensor

    def driven(self, rates: list[Tensor]) -> Tensor:
        total = self.weights[0] * rates[0]
        for weight, rate in zip(self.weights[1:], rates[1:], strict=False):
            total.addcmul_(weight, rate)
        return total


@dataclass(frozen=True)
class AdamsSteps(Stepper):
    """Its states are in the user's basis, and its carry holds nothing that depends on L.

    That is the `slopes` L X + R and the `changes` X before the present, `(B, PAST - 1, K, N, Ng)`,
    and their `ages`, which are zero for none. So a checkpoint needs no eigenvectors.

    Attributes:
        energies: e, float64 `(B or 1, K, N)`.
        distinct, places: The values `(1, D)` that lambda_a - e_j takes, in float64, and the place
            of each coefficient's among them, `(B or 1, K, N, Ng)`.
        past: The number of rates from which a step predicts.
        longest: The limit on its steps.
        growth: A guess `(B or 1,)` at the error of the run, over (step / epsilon)^3.
    """

    levels: Levels
    energies: Tensor
    distinct: Tensor
    places: Tensor
    past: int
    longest: float
    growth: Tensor

    acts_on_orbitals = False
    multistep = True
    lands_on_saves = False
    step_bytes = 1 << 14

    @property
    def gain(self) -> float:
        """Fast modes that the steps skip set the error. Halving them was seen to gain 6 to 15."""
        return 10

    @property
    def precision(self) -> torch.dtype:
        """That of X and R. The coefficients are summed in that of the state."""
        return self.levels.rows.dtype.to_complex()

    @property
    def step_limit(self) -> float:
        return self.longest

    def most_steps(self, state: Factors) -> int:
        return _MOST_STEPS

    def most_saves(self, state: Factors) -> int:
        return max(min(_SAVES_BYTES // state_bytes(state), _MOST_SAVES), super().most_saves(state))

    def first_step(self, span: tuple[float, float], tolerance: Tensor) -> Tensor:
        return (self.system.epsilon * (tolerance / self.growth) ** (1 / 3)).clamp(max=self.longest)

    def workspace(self, state: Factors, steps: int) -> int:
        points = math.prod(self.system.space.basis.density_grid.shape)
        on_grid = state.phi.shape[1:3].numel() * points * self.precision.itemsize
        return _ON_GRID * on_grid + _STATES * state_bytes(state)

    def enter(self, state: Factors) -> StepState:
        phi = state.phi
        past = phi.new_zeros(len(phi), PAST - 1, *phi.shape[1:])
        ages = phi.new_zeros(past.shape[:2], dtype=torch.float64)
        return StepState(state, {"slopes": past, "changes": past, "ages": ages})

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        return self._together([_Block(self, block, point)])[0]

    def advance_pair(
        self, blocks: Sequence[Steps], points: Sequence[StepState], accuracy: Tensor
    ) -> list[StepResult]:
        return self._together([_Block(self, *x) for x in zip(blocks, points, strict=True)])

    def _together(self, blocks: list["_Block"]) -> list[StepResult]:
        """Take `blocks` side by side. They share the products, whose time is that of reading L."""
        while going := [x for x in blocks if x.ahead]:
            guesses = torch.cat([x.predict() for x in going], 2)
            changes = self.levels.backward(guesses).chunk(len(going), 2)
            slopes = torch.cat([x.evaluate(y) for x, y in zip(going, changes, strict=True)], 2)
            for each, slope in zip(
                going, self.levels.forward(slopes).chunk(len(going), 2), strict=True
            ):
                each.correct(slope)
        return [x.result() for x in blocks]

    def whole_step(self, sizes: np.ndarray, nodes: np.ndarray) -> _Table:
        key, sources = (sizes.tobytes(), nodes.tobytes()), (self.places, self.system.epsilon)
        return self.memo.get(key, sources, lambda: self.table(sizes, nodes, np.ones(1)))

    def table(self, sizes: np.ndarray, nodes: np.ndarray, share: np.ndarray) -> _Table:
        """That for a `share` `(B or 1,)` of steps of `sizes`. See `multistep_weights`."""
        device = self.places.device
        tau = (to_device(device, sizes) / self.system.epsilon)[:, None]
        z = tau * self.distinct
        weights = multistep_weights(z, nodes, share) * (-1j * tau[..., None])
        free = phase(-z * to_device(device, share[:, None])).to(self.system.dtype)
        weights = weights.to(self.precision).permute(2, 0, 1).contiguous()
        return _Table(self._spread(free[None])[0], self._spread(weights))

    def _spread(self, values: Tensor) -> Tensor:
        """From `(M, B or 1, D)` by distinct frequency to `(M, B or 1, K, N, Ng)`."""
        shape = len(values), max(values.shape[1], len(self.places)), -1
        places = self.places.flatten(1).expand(shape)
        return values.expand(shape).gather(2, places).unflatten(2, self.places.shape[1:])


class _Block:
    """A block of `steps` in progress. Each of those `ahead` is predicted, evaluated and corrected.

    Attributes:
        c: The coefficients of X, at the time `clock` `(B or 1,)` after the start.
        rates, changes: R from the newest on, and the c at which each was evaluated.
        ages: How long ago that was, `(B or 1, PAST)`, or NaN.
        lags, outputs: The times `(B or 1, Q)` of the outputs after the start, and c at them.
    """

    def __init__(self, stepper: AdamsSteps, steps: Steps, point: StepState) -> None:
        (phi, carry), dtype = (point.state.phi, point.carry), stepper.precision
        self.stepper, self.point = stepper, point
        start = to_device(phi.device, steps.starts[:, 0])
        self.slope = Slope(stepper.system, start, point.state, stepper.energies, dtype)
        known = torch.cat([self.slope.at_rest[:, None], carry["slopes"], carry["changes"]], 1)
        known = for_each_set(stepper.levels.forward, known.transpose(0, 1).to(dtype)).contiguous()
        self.at_rest, self.omega = known[0], stepper.distinct[0].to(dtype)[stepper.places]
        self.changes = [torch.zeros_like(self.at_rest), *known[PAST:]]
        self.rates = [self.at_rest, *(known[1:PAST] - self.omega * known[PAST:])]
        ages = carry["ages"].numpy(force=True)
        ages = ages[:1] if (ages == ages[0]).all() else ages
        self.ages = _behind(0, np.where(ages > 0, ages, np.nan))
        self.ahead = deque(steps.sizes.T)
        ends = _behind(0, steps.sizes.cumsum(1))
        lags = np.take_along_axis(ends, steps.nodes, 1) + steps.lags
        self.lags = np.concatenate([lags, ends[:, -1:]], 1)  # The last output is the end.
        self.slack = 10.0**-_DIGITS * steps.sizes.max(1, keepdims=True)
        self.outputs = phi.new_zeros(self.lags.shape[1], *phi.shape, dtype=dtype)
        self.c, self.clock, self.taken = torch.zeros_like(phi), np.zeros(1), np.zeros(1, int)

    def predict(self) -> Tensor:
        """c at the end of the next step, from the past rates."""
        self.sizes = self.ahead.popleft()
        self.unit = np.where(self.sizes > 0, self.sizes, 1)[:, None]
        self.nodes = _behind(1, (-self.ages[:, : self.stepper.past] / self.unit).round(_DIGITS))
        table = self.stepper.whole_step(self.sizes, self.nodes[:, 1:])
        self.free = table.free * self.c
        self.guess = table.driven(self.rates).add_(self.free.to(self.omega.dtype))
        return self.guess

    def evaluate(self, change: Tensor) -> Tensor:
        """The slope at the end of that step, where X is `change`."""
        lag = to_device(change.device, self.clock + self.sizes)
        return self.slope(change, lag / self.stepper.system.epsilon)

    def correct(self, slope: Tensor) -> None:
        """End the step, given the coefficients of that `slope`, and keep the outputs within it."""
        stepper, sizes, moving = self.stepper, self.sizes, self.sizes > 0
        rates = [(slope + self.at_rest).addcmul_(self.omega, self.guess, value=-1), *self.rates]
        after = self.free.add_(stepper.whole_step(sizes, self.nodes).driven(rates))
        since = self.lags - self.clock[:, None]
        due = (since > self.slack) & (since <= sizes[:, None] + self.slack)
        for column in np.flatnonzero(due[:, :-1].any(0)):
            share = np.where(due[:, column], since[:, column] / self.unit[:, 0], 1).round(_DIGITS)
            value = after
            if (share < 1).any():
                table = stepper.table(sizes, self.nodes, share)
                value = table.free * self.c + table.driven(rates)
            self.outputs[column] = _where(due[:, column], value, self.outputs[column])
        self.rates = [_where(moving, *pair) for pair in zip(rates, self.rates, strict=False)]
        changes = zip([self.guess, *self.changes], self.changes, strict=False)
        self.changes = [_where(moving, *pair) for pair in changes]
        older = _behind(0, self.ages[:, :-1] + sizes[:, None])
        self.ages = np.where(moving[:, None], older, self.ages)
        self.c, self.clock, self.taken = after, self.clock + sizes, self.taken + moving

    def result(self) -> StepResult:
        stepper, (phi, sigma) = self.stepper, (self.point.state.phi, self.point.state.sigma)
        device, backward = phi.device, stepper.levels.backward
        taus = to_device(device, self.lags.T) / stepper.system.epsilon
        turns = phase(-taus[..., None, None] * stepper.energies).to(phi.dtype)[..., None]
        self.outputs[-1] = self.c
        changes = torch.stack(self.changes[1:])
        slopes = torch.stack(self.rates[1:]) + self.omega * changes
        past = turns[-1] * for_each_set(backward, torch.cat([slopes, changes - self.outputs[-1]]))
        slopes, changes = (x.contiguous() for x in past.transpose(0, 1).chunk(2, 1))
        outputs = phi.repeat(len(turns), 1, 1, 1, 1)
        outputs = outputs.add_(for_each_set(backward, self.outputs)).mul_(turns)
        ages = np.broadcast_to(np.nan_to_num(self.ages[:, 1:]), slopes.shape[:2])
        carry = {"slopes": slopes, "changes": changes, "ages": to_device(device, ages)}
        none = torch.zeros(len(phi), dtype=torch.int64, device=device)
        evaluations = none + to_device(device, self.taken + 1)
        end = StepState(Factors(outputs[-1].clone(), sigma), carry)
        report = StepReport(none == 0, none, none.double(), evaluations)
        return StepResult(end, Outputs(outputs[:-1], sigma[None]), report)


def _behind(first: float, columns: np.ndarray) -> np.ndarray:
    """`columns` behind one that is all `first`."""
    return np.concatenate([np.full((len(columns), 1), first), columns], 1)


def _where(members: np.ndarray, new: Tensor, old: Tensor) -> Tensor:
    if members.all():
        return new
    return torch.where(per_member(to_device(new.device, members), new), new, old)
