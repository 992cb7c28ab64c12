"""Three ways to estimate the error that a trajectory has gathered since the start of the run.

Each follows a second trajectory, the *reference run*, which is never reset to the first. So it sees
errors cancel, a mean field amplify them, and an order that stalls on fast modes. The errors here
are ||delta rho||_F, with no division by the norm of rho.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.space import Space
from torchpt.core import probes
from torchpt.core.algebra import combine, identity, overlap, trace
from torchpt.core.batch import join, map_tensors, per_member
from torchpt.core.state import Factors
from torchpt.methods.block import Steps
from torchpt.methods.stepper import Outputs, Stepper, StepResult, StepState
from torchpt.solvers.quadrature import gauss_legendre

ITERATION_SHARE = 0.3  # of the tolerance, that iterations may leave over the whole run
# The error of a second run grows as this power of the time: between 1/2 if the errors of the steps
# are unrelated, and 1 if they all add up.
GROWTH = 0.75
_CHECKS = 8  # the times in a block at which the error is estimated, so that no peak is missed
_EVEN = 0.01  # the variation of occupations below which rho shows too little of an error
_PROBES = 4  # see `RandomProbe`, which pays from six orbitals for each of them on
_SHIFT = 1e-4  # of Phi: well above rounding, and small enough for rho to follow it linearly
# A change in Phi may be mostly a phase, which rho does not see. It is held to this many times its
# effect on rho, and to a size at which that effect is still linear.
_GAUGE, _LINEAR = 30, 0.03
# The iteration's error in the reference counts against the budget, though it is not in the result.
# The trajectory's own is seen through the gain of 3 like any other, so it may stop sooner.
_GUIDED = 2.5
_QUIET = 0.1  # of the motion of rho in a block, from which an error is much of it
_UNSTABLE = 1.2  # the growth of old errors in a block, from which a multistep scheme is suspected

Work = list[tuple[Steps, StepResult]]


class Task(NamedTuple):
    """`windows` to take from `point` and `reference`, with outputs at `saves` `(B or 1, Q)`."""

    stepper: Stepper
    windows: Steps
    saves: np.ndarray
    point: StepState
    reference: StepState
    accuracy: Tensor
    origin: Factors | None = None  # The first state, where a mean field may make steps unstable.


@dataclass(frozen=True)
class Attempt:
    """What a block of windows gave.

    Attributes:
        steps: The trajectory's own steps, with its outputs at the save times.
        checks, errors: The numbers of windows `(B or 1, C)` after which the errors `(C, B)` hold.
        work: Every block that was taken, with its result. The trajectory's comes first.
        own: The part of the last error that this block has added, `(B,)`, if that is known.
    """

    steps: Steps
    end: StepState
    outputs: Outputs
    reference: StepState
    checks: np.ndarray
    errors: Tensor
    work: Work
    own: Tensor | None = None


class Estimate(ABC):
    """A trajectory takes `split` steps in a window."""

    split = 1
    reach = 1.0  # How much longer than its own samples of a drive allow a step may be.

    def gain(self, stepper: Stepper) -> float:
        """The distance from the reference over the error."""
        return 1.0

    def reference(self, state: Factors) -> Factors:
        """The state from which the reference starts."""
        return state

    @abstractmethod
    def attempt(self, task: Task) -> Attempt:
        """Take the windows with the trajectory and its reference."""

    def own_error(self, task: Task, attempt: Attempt) -> tuple[Tensor, Work]:
        """The error that a block has added, for which it is taken again."""
        raise NotImplementedError


def estimate_for(stepper: Stepper, state: Factors) -> Estimate:
    """The cheapest estimate that serves."""
    if stepper.gives_defect:
        return DefectSum() if stepper.sums_defects else DefectTransport()
    linear = stepper.acts_on_orbitals and stepper.system.hermitian and not stepper.system.nonlinear
    rank, size = state.phi.shape[2:]
    return RandomProbe() if linear and 6 * _PROBES <= rank < size else StepDoubling()


class StepDoubling(Estimate):
    """The reference takes steps twice as long, and the distance is scaled by the order.

    If it has an interpolant, it goes first, and that starts the other iterations in its window.
    """

    split = 2

    def gain(self, stepper: Stepper) -> float:
        return stepper.gain

    def attempt(self, task: Task) -> Attempt:
        stepper, windows, saves, point, reference, accuracy, _ = task
        steps, checks, count = windows.halved().with_times(saves), _checks(windows), saves.shape[1]
        # A single check is at the ends, which need no outputs of their own.
        nodes = checks if checks.shape[1] > 1 else checks[:, :0]
        blocks = steps.with_nodes(2 * nodes), windows.with_nodes(nodes)
        if stepper.interpolates:
            coarse = stepper.advance(blocks[1], reference, accuracy)
            if coarse.report and not coarse.report.converged.any():
                errors, work = torch.full_like(accuracy, torch.nan)[None], [(windows, coarse)]
                return Attempt(steps, point, coarse.outputs, reference, checks, errors, work)
            guided = replace(point, guide=coarse.interpolant)
            fine = stepper.advance(blocks[0], guided, _GUIDED * accuracy)
        else:
            fine, coarse = stepper.advance_pair(blocks, (point, reference), accuracy)
        if nodes.size:
            apart = _distance(stepper, fine.outputs[count:].flat(), coarse.outputs.flat())
            errors = apart.view(checks.shape[1], -1) / stepper.gain
        else:
            errors = _error(stepper, windows, fine, coarse)[None]
        work = [(steps, fine), (windows, coarse)]
        if task.origin is not None:
            errors = errors * _distrust(stepper, task.origin, fine, errors[-1])
        return Attempt(steps, fine.end, fine.outputs[:count], coarse.end, checks, errors, work)

    def own_error(self, task: Task, attempt: Attempt) -> tuple[Tensor, Work]:
        """Long steps may be unstable, and amplify what only the reference has much of.

        That is so if the error is much of all that moves, as in a stationary state. If it has then
        grown, the short steps are taken from the reference too. A multistep scheme may be unstable
        in any state.
        """
        stepper, windows, (_, fine), (_, coarse) = task.stepper, task.windows, *attempt.work
        start = replace(task.point, guide=coarse.interpolant)
        again = stepper.advance(windows, start, task.accuracy)
        own, work = _error(stepper, windows, fine, again), [(windows, again)]
        if stepper.interpolates:  # Gauss steps are stable at any length
            return own, work
        moved = displacement(stepper.system.space, task.point.state, fine.end.state)
        grown = stepper.gain * attempt.errors[-1] > _QUIET * moved
        if grown.any() or stepper.multistep:
            before = _distance(stepper, task.point.state, task.reference.state)
            after = _distance(stepper, again.end.state, coarse.end.state)
            grown = (grown & (after > before)) | (stepper.multistep & (after > _UNSTABLE * before))
        if grown.any():
            short = stepper.advance(steps := windows.halved(), task.reference, task.accuracy)
            own = own.maximum(_error(stepper, windows, short, coarse).where(grown, 0))
            work.append((steps, short))
        if task.origin is not None:
            own = own * _distrust(
                stepper, task.origin, fine, _error(stepper, windows, fine, coarse)
            )
        return own, work


def _distrust(stepper: Stepper, origin: Factors, fine: StepResult, error: Tensor) -> Tensor:
    """The factor `(B,)`, from 1 to the gain, by which a run's `error` is too low.

    Near a stationary state the short steps may be as unstable as the long ones, so that halving
    them gains nothing. If the run has moved from its `origin` by no more than twice its distance
    to the reference, all that motion counts as error.
    """
    moved = displacement(stepper.system.space, origin, fine.end.state) / error
    return moved.where(moved <= 2 * stepper.gain, 1).clamp(1, stepper.gain)


def displacement(space: Space, before: Factors, after: Factors) -> Tensor:
    """About ||rho_1 - rho_2||_F `(B,)`. Unlike `Space.distance`, it allows any change of gauge."""
    inside = overlap(before.phi, after.phi)
    outside = combine(after.phi - combine(before.phi, inside), after.sigma)
    turned = inside @ after.sigma @ inside.mH - before.sigma
    return torch.hypot(2**0.5 * space.norm(outside), space.norm(turned)).double()


def _distance(stepper: Stepper, one: Factors, other: Factors) -> Tensor:
    """That of rho, or of the orbitals where they are a whole basis that is filled evenly.

    Such a rho is nearly the identity and shows no error, and what is wanted is the propagator.
    """
    distance, (rank, size) = stepper.system.distance(one, other), one.phi.shape[2:]
    if rank < size:
        return distance
    space, sigma = stepper.system.space, one.sigma
    uneven = sigma - trace(sigma)[..., None, None] / size * identity(size, sigma)
    apart = space.norm(combine(one.phi - other.phi, sigma)).double()
    return distance.maximum(apart * (space.norm(uneven) < _EVEN * space.norm(sigma)))


def _error(stepper: Stepper, windows: Steps, fine: StepResult, coarse: StepResult) -> Tensor:
    """That `(B,)` of `fine` at its end or, if it is larger, of its interpolant.

    Interpolants are compared at the middle stage, where the coarse one is worst. With s stages,
    half the step cuts that error by 2^(s + 1), and half of that factor is trusted.
    """
    distance, stages = partial(_distance, stepper), stepper.stages
    error = distance(fine.end.state, coarse.end.state) / stepper.gain
    if fine.interpolant and coarse.interpolant:
        lag = windows.sizes[:, :1] * gauss_legendre(stages).nodes[(stages - 1) // 2]
        inside = distance(fine.interpolant.at(lag).flat(), coarse.interpolant.at(lag).flat())
        error = error.maximum(inside / max(2**stages, stepper.gain))
    return error


class RandomProbe(Estimate):
    """For many orbitals under a linear H, the reference is a few mixtures of them at half the step.

    With R random columns G of unit entries, it follows Phi G and Phi sigma G. Their errors give
    delta rho Phi G, whose norm estimates that of delta rho. For R = 4, the estimate is below a
    third of the truth less than once in a thousand times. It assumes no order.
    """

    reach = 1.5

    def gain(self, stepper: Stepper) -> float:
        return 0.75  # half the step leaves a quarter of the error at order 2, and less above it

    def reference(self, state: Factors) -> Factors:
        phi = combine(state.phi, _mixtures(state.sigma))
        return Factors(phi, phi.new_zeros(*phi.shape[:3], 2 * _PROBES))

    def attempt(self, task: Task) -> Attempt:
        stepper, windows, saves, point, reference, accuracy, _ = task
        steps, checks, count = windows.with_times(saves), _checks(windows), saves.shape[1]
        main = stepper.advance(steps.with_nodes(checks), point, accuracy)
        probe = stepper.advance(windows.halved().with_nodes(2 * checks), reference, accuracy)
        phi, sigma = main.outputs[count:].phi, point.state.sigma
        apart = combine(phi, _mixtures(sigma)) - probe.outputs.phi
        plain, weighted = overlap(phi, apart).chunk(2, -1)
        parts = apart[..., _PROBES:, :], weighted, weighted - sigma @ plain
        whole, along, inside = (stepper.system.space.norm(x.flatten(0, 1)).square() for x in parts)
        errors = ((2 * (whole - along) + inside).abs() / _PROBES).sqrt().double()
        errors = errors.view(len(phi), -1) / self.gain(stepper)
        work = [(steps, main)]  # the probes cost next to nothing
        return Attempt(steps, main.end, main.outputs[:count], probe.end, checks, errors, work)


class DefectTransport(Estimate):
    """For a stepper that knows its own defect, the reference is the trajectory plus its error.

    Both take the same steps, as one batch, which shows how the mean field changes that error.
    Each step's defect then adds to its norm in full.
    """

    def attempt(self, task: Task) -> Attempt:
        stepper, windows, saves, point, reference, accuracy, _ = task
        steps, members = windows.with_times(saves), len(point.state.phi)
        pair = steps.tiled(2), join([point, reference]), accuracy.expand(members).repeat(2)
        both = stepper.with_references().advance(*pair)
        main, second = (_half(both, slice(start, start + members)) for start in (0, members))
        assert main.defect is not None
        assert second.defect is not None
        phi, sigma, space = main.end.state.phi, main.end.state.sigma, stepper.system.space
        grown = second.end.state.phi - phi
        # A step that misses how the error moves may amplify it, and the reference shows that.
        own = main.defect.added.maximum(second.defect.added)
        direction = grown + main.defect.direction
        if stepper.system.hermitian:
            direction = direction + _to_true_overlaps(point.state.phi, phi, main.defect.direction)
        # Only its direction counts, and a tiny one would be lost in the rounding of Phi.
        direction = direction * per_member((_SHIFT / space.norm(direction)).nan_to_num(0, 0), phi)
        bases, sigmas = torch.cat([phi, phi]), sigma.repeat(2, 1, 1, 1)
        pairs = bases, bases + torch.cat([grown, direction])
        old, length = space.distance(*(Factors(x, sigmas) for x in pairs)).view(2, -1)
        error = old + own + (main.report.residual if main.report else 0)
        # A direction that hardly changes rho, as a phase does not, must not be blown up.
        longest = (_GAUGE * error).clamp(max=_LINEAR) / space.norm(direction)
        scale = (error / length).minimum(longest).nan_to_num(0, 0).to(phi.real.dtype)
        moved = Factors(torch.addcmul(phi, per_member(scale, phi), direction), sigma)
        ends = main.end, main.outputs, StepState(moved, second.end.carry)
        checks, work = windows.counts[:, None], [(steps, main), (steps, second)]
        return Attempt(steps, *ends, checks, error[None], work, own)


class DefectSum(Estimate):
    """The sum of a stepper's own defects, which does not see a mean field amplify them.

    The reference has no orbitals, and holds that sum for each member as its sigma.
    """

    def reference(self, state: Factors) -> Factors:
        return Factors(state.phi[:, :1, :0].clone(), torch.zeros_like(state.sigma[:, :1, :1, :1]))

    def attempt(self, task: Task) -> Attempt:
        stepper, windows, saves, point, reference, accuracy, _ = task
        main = stepper.advance(steps := windows.with_times(saves), point, accuracy)
        assert main.defect is not None
        own, before = main.defect.added, reference.state
        total = before.sigma + per_member(own, before.sigma).to(before.sigma.dtype)
        after = replace(reference, state=before.replace(sigma=total))
        checks, errors = windows.counts[:, None], total.real.double().view(1, -1)
        return Attempt(steps, main.end, main.outputs, after, checks, errors, [(steps, main)], own)


def _to_true_overlaps(start: Tensor, end: Tensor, defect: Tensor) -> Tensor:
    """What makes a `defect` change the orbitals' overlaps only as much as the steps really did.

    Exact steps keep those. A false change may be in resonance with an excitation, and then grows.
    """
    inside, changed = overlap(end, defect), overlap(end, end) - overlap(start, start)
    return combine(end, (changed - inside - inside.mH) / 2)


def _checks(windows: Steps) -> np.ndarray:
    """Evenly spread numbers of windows, the last of which is all of a member's."""
    count = min(windows.sizes.shape[1], _CHECKS)
    return -(-windows.counts[:, None] * np.arange(1, count + 1) // count)


def _mixtures(sigma: Tensor) -> Tensor:
    """G beside sigma G, `(B, K, N, 2 R)`, where G has fixed random phases."""
    mixtures = probes.phases((sigma.shape[-1], _PROBES), sigma).expand(*sigma.shape[:-1], -1)
    return torch.cat([mixtures, sigma @ mixtures], -1)


def _half(both: StepResult, members: slice) -> StepResult:
    end, report, defect = map_tensors(lambda x: x[members], (both.end, both.report, both.defect))
    return StepResult(end, both.outputs.of_members(members), report, defect)
