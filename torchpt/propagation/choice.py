"""Auto's choice of a method, by a few steps of each from the real state.

The general method is the one to beat. A rival's work for a step is counted, which gives the step at
which it would be enough cheaper. It then takes a few steps of that size, and wins only if their
errors would meet the tolerance. So a loser costs one short trial, and a hopeless one none.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from torchpt.methods.costs import BLOCK, Sizes, Work
from torchpt.methods.explicit.embedded import EmbeddedStepper
from torchpt.methods.method import Method
from torchpt.methods.problem import InitialProblem
from torchpt.propagation.trial import Trial

_MARGIN = 1.25  # by which a rival must be cheaper, since the counts are no better than that
_AFFORDABLE = 0.15  # the share of the best work so far that a rival's set-up and trial may take
_DOUBT = 2  # the factor by which the general method's work may be more than it is guessed untried
_SAFE = (
    3  # A rival that wins with steps so many times shorter than the general ones needs no trial.
)
_TRUSTED = 1.5  # the largest factor on a step that its order is trusted to predict
_GRAPH_CALLS = 6  # A gradient repeats general steps without buffers, in so many times the calls.

Rival = tuple[Method, Work]


def choose(general: Method, rivals: Sequence[Method], problem: InitialProblem) -> Method:
    """The method that is expected to take the least work. All have the same tolerance."""
    if not rivals or problem.span[1] == problem.span[0]:
        return general
    # Steps at rest round least. A rival that would miss the tolerance by rounding is a last resort.
    tolerance = np.min(problem.tolerances)
    sound = [x for x in rivals if x._rounding(problem).max() < 1.5 * tolerance]
    rivals = sound if sound or general._rounding(problem).max() < tolerance else rivals
    return _Contest(general, problem).winner(rivals) if rivals else general


class _Contest:
    """`work` is that of the best method so far, for the whole run.

    Attributes:
        driven, scale: The time for which any drive changes, and their shortest time scale.
        step: That of the general method, as far as it is known.
        quiet: The step that is taken while no drive is on, if those make it shorter.
        edges: The number of times on which steps must land.
    """

    def __init__(self, general: Method, problem: InitialProblem) -> None:
        self.general, self.problem, self.work, self.step = general, problem, math.inf, math.inf
        self.quiet = 0.0
        self.sizes, self.duration = Sizes(problem), problem.span[1] - problem.span[0]
        self.tolerance = float(np.min(problem.tolerances))
        pieces = problem.activity.start, problem.activity.stop, problem.activity.scale
        start, stop, scale = (x.numpy(force=True) for x in pieces)
        start, stop = np.clip(start, *problem.span), np.clip(stop, *problem.span)
        start, lengths, scale = np.broadcast_arrays(start, (stop - start) * (scale < np.inf), scale)
        busiest = lengths.sum(1).argmax()
        self.driven = _covered(start[busiest], lengths[busiest])
        self.scale = scale.min(where=lengths > 0, initial=math.inf)
        self.edges = problem.activity.count_edges(*problem.span)

    @cached_property
    def trial(self) -> Trial:
        return Trial(self.problem, self.tolerance)

    def winner(self, methods: Sequence[Method]) -> Method:
        problem, best = self.problem, self.general
        stepper, rivals = best._prepared(problem), [(x, x._work(self.sizes)) for x in methods]
        assert isinstance(stepper, EmbeddedStepper)
        own = best._work(self.sizes)
        if problem.has_graph:
            own = replace(own, calls=_GRAPH_CALLS * own.calls)
        stable = min(stepper.stable_step.min().item(), self._longest(own))
        # On a grid the highest levels hold explicit steps back, and are exact in those of a rival.
        # Those can therefore be more than twice as long.
        least = self._total(own, stable) / _MARGIN
        if problem.system.kinetic is not None and self._needed(rivals[0][1], least) <= 2 * stable:
            return methods[0]
        tolerance = stepper.radius.new_tensor(self.tolerance)
        guess = stepper.first_step(problem.span, tolerance).min().item()
        self.step = step = min(guess, stable)
        self.quiet = guess * (self.driven > 0)
        self.work = self._total(own, step)
        if self._needed(rivals[0][1], self.work / _MARGIN) > step / _SAFE:
            if not any(self._is_hopeful(work, _DOUBT) for _, work in rivals):
                return best
            self.step = step = min(step * self.trial.factor(stepper, step), stable)
            self.work = self._total(own, step)
        for index, (method, work) in enumerate(rivals):
            if self._needed(work, self.work / _MARGIN) <= step / _SAFE:
                best, self.work = method, min(self.work / _MARGIN, self._total(work, step))
            elif self._is_hopeful(work) and self._wins(method, work, rivals[index + 1 :]):
                best = method
        return best

    def _longest(self, work: Work) -> float:
        return min(work.samples * self.scale, self.general.max_step or math.inf, self.duration)

    def _total(self, work: Work, step: float | np.ndarray) -> Any:
        """That of the whole run, in steps of this size."""
        quiet = 0 if work.exact else (self.duration - self.driven) / np.maximum(step, self.quiet)
        steps = self.driven / step + quiet + self.edges + 1
        inside = np.maximum(self.problem.saves - steps, 0) * work.save
        fixed = work.setup + work.control + self.duration * work.per_time
        return fixed + inside + steps * (work.calls + work.arithmetic)

    def _needed(self, work: Work, aim: float) -> float:
        """The shortest step, to a few percent, at which the whole run takes at most `aim`."""
        steps = self._longest(work) * np.exp2(-np.arange(300) / 16)
        return steps.min(where=self._total(work, steps) <= aim, initial=math.inf)

    def _is_hopeful(self, work: Work, doubt: float = 1) -> bool:
        """Whether a rival is worth a trial, if the best work so far is `doubt` times as much."""
        best, trial = doubt * self.work, work.setup + 2 * BLOCK + work.tried * work.calls
        if trial >= _AFFORDABLE * best:
            return False
        needed = self._needed(work, best / _MARGIN)
        return needed < math.inf and needed * (1 - work.removed) < self.step / doubt

    def _wins(self, method: Method, work: Work, others: list[Rival]) -> bool:
        """Try a rival. If it wins, try longer steps for as long as the `others` could do better."""
        stepper, longest = method._prepared(self.problem), self._longest(work)
        step, won = self._needed(work, self.work / _MARGIN), False
        while (factor := self.trial.factor(stepper, step)) >= 1:
            won, self.work = True, self._total(work, min(step * min(factor, _TRUSTED), longest))
            if (
                factor < _TRUSTED
                or step >= longest
                or not any(self._is_hopeful(x) for _, x in others)
            ):
                break
            step = min(step * min(factor, _TRUSTED**3), longest)
        return won


def _covered(starts: np.ndarray, lengths: np.ndarray) -> float:
    """The length of the union of intervals."""
    order = starts.argsort()
    starts, ends = starts[order], np.maximum.accumulate((starts + lengths)[order])
    return float((ends - np.maximum(starts, np.append(starts[:1], ends[:-1]))).sum())
