"""Exponential collocation for an H with costly terms, which it evaluates on few nodes.

Each step is iterated with the terms' cheap `surrogate` versions, plus a correction D_k = V - V_s
that is held on each node k. Between iterations the true terms are sampled on the node whose
correction is most out of date, and what was missed there is passed on to the nodes that have
moved in the same direction. At worst every node is sampled, so the solution is that of `ETD`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.basis.density import Density
from torchpt.basis.operator import Operator
from torchpt.core.algebra import for_each_set, transform
from torchpt.core.batch import take, tile
from torchpt.core.state import Factors
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.term import BoundTerm, Context
from torchpt.methods.block import Steps, to_device
from torchpt.methods.exponential.etd import ETD, Map, _ExponentialCollocation, _Work
from torchpt.methods.problem import InitialProblem
from torchpt.methods.stepper import Stepper, StepReport, StepResult, StepState, operator_bytes

_MOST_ROUNDS = 12  # as many as there are nodes, by when each could have been sampled
# A round of samples leaves about this share of the error before it, and no less is ever assumed.
_CONTRACTION = 0.03
_FIRST_CONTRACTION = 0.1  # assumed until two rounds can be compared
_LOOSEST_ITERATION = 2e-5  # Picard's changes grow before they fall, and must not stop before that


@dataclass(frozen=True)
class _SampledCollocation(_ExponentialCollocation):
    """Its `terms` lack the `costly` ones. All matrices are `(B or 1, K, Ng, Ng)`.

    Attributes:
        initial, correction: V_s and D at the start of the run.
        copies: 2 if the batch's second half is reference runs, which borrow the first half's D.
    """

    costly: tuple[BoundTerm, ...]
    surrogate: tuple[BoundTerm, ...]
    initial: Tensor
    correction: Tensor
    copies: int = 1

    def with_references(self) -> Self:
        return replace(tile(self, 2), copies=2)

    def most_steps(self, state: Factors) -> int:
        return 1

    def workspace(self, state: Factors, steps: int) -> int:
        held = 2 * self.stages * operator_bytes(self.system, state)
        return super().workspace(state, steps) + held

    def iterations(self, accuracy: np.ndarray) -> np.ndarray | None:
        """Every round iterates anew, and a longer step saves samples."""
        return 22 - 3 * np.log10(np.minimum(accuracy, _LOOSEST_ITERATION))

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        """A gradient must see the true terms, so it takes the plain iteration."""
        added = self.costly if torch.is_grad_enabled() else (_StandIn(self.surrogate, _Held()),)
        own = replace(self, terms=self.terms + added)
        return _ExponentialCollocation.advance(own, block, point, accuracy)

    def _work(self, members: int) -> _Work:
        return super()._work(members) if torch.is_grad_enabled() else _Rounds(members, self)


class _Held:
    """D on the nodes, and the last context and V_s there. All are tiled by node."""

    correction: Tensor
    context: Context
    surrogate: Tensor


@dataclass(frozen=True)
class _StandIn(BoundTerm):
    """V_s + D."""

    terms: tuple[BoundTerm, ...]
    held: _Held
    nonlinear = True

    def operator(self, context: Context) -> Operator:
        held = self.held
        held.context, held.surrogate = context, _matrix(self.terms, context)
        return Operator(matrix=held.surrogate + held.correction)


class _Rounds(_Work):
    """Picard's iteration and samples in turn.

    Attributes:
        corrections: D `(nodes, members, K, Ng, Ng)` of the members that are not reference runs.
        anchors: The V_s that each D belongs to. Its distance from the present one tells how
            far D is out of date.
    """

    def __init__(self, members: int, stepper: _SampledCollocation) -> None:
        super().__init__(stepper.system.space, members)
        stand_in = stepper.terms[-1]
        assert isinstance(stand_in, _StandIn)
        self.stepper, self.held, self.own = stepper, stand_in.held, members // stepper.copies
        self.samples = np.zeros(members, int)

    def solve(
        self, rate: Map, at_nodes: Map, guess: Tensor, goal: np.ndarray, moving: np.ndarray
    ) -> Tensor:
        """What is left is the sum of Picard's error, of the samples not taken, and of their age."""
        stepper, own, members = self.stepper, self.own, len(self.left)
        self.anchors, corrections = (
            x[:own].expand(stepper.stages, own, *x.shape[1:])
            for x in (stepper.initial, stepper.correction)
        )
        self._hold(corrections)
        active, goal = self.converged & moving, np.broadcast_to(goal, members)
        left, last = np.zeros((2, members))
        rounding = 100 * torch.finfo(guess.dtype).eps * guess.shape[3] ** 0.5
        loosest = max(_LOOSEST_ITERATION, rounding)

        def iterated(rates: Tensor, target: np.ndarray) -> tuple[Tensor, np.ndarray]:
            work = _Work(self.space, members)
            rates = work.solve(rate, at_nodes, rates, np.minimum(target, loosest), active)
            self.iterations += work.iterations
            self.converged &= work.converged
            return rates, work.left

        rates, picard = iterated(guess, goal / _CONTRACTION)
        left = np.where(self.converged, left, picard)
        for _ in range(_MOST_ROUNDS):
            active = active & self.converged & self._all(self.converged[:own])
            if not active.any():
                break
            before, chosen = at_nodes(rates), to_device(guess.device, active)[:, None, None, None]
            newer, distance = rate(before), self._distance()
            added, first, unsampled = self._sample(at_nodes, distance, goal[:own], active[:own])
            target = np.maximum(goal / 3, self._all(first) * _CONTRACTION**1.5)
            rates, picard = iterated((newer + added).where(chosen, rates), target)
            change = self._all(distance(at_nodes(rates) - before))
            ratio = np.clip(change / np.maximum(last, 1e-300), _CONTRACTION, 0.5)
            ratio, last = np.where(last > 0, ratio, _FIRST_CONTRACTION), change
            now = picard + self._all(unsampled) + change * ratio / (1 - ratio)
            left = np.where(active, now, left)
            active = active & self._all(left[:own] > goal[:own])
        self.converged &= ~active
        self.left += left
        return rates

    def _sample(
        self,
        at_nodes: Map,
        distance: Callable[[Tensor], np.ndarray],
        goal: np.ndarray,
        active: np.ndarray,
    ) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """Update D by Gram-Schmidt with pivoting on how V_s has moved, while that matters.

        It gives the change in R, and how far the largest sample and the last one moved rho.
        """
        stepper, own, context = self.stepper, self.own, self.held.context
        density, count, device = context.density, stepper.stages, self.anchors.device
        surrogate, phi = (x.unflatten(0, (count, -1)) for x in (self.held.surrogate, density.phi))
        surrogate, members = surrogate[:, :own], torch.arange(own, device=device)
        stale, added = surrogate - self.anchors, torch.zeros_like(phi)
        free, (largest, effect) = at_nodes(added), np.zeros((2, own))
        for _ in range(count):
            lengths = self.space.norm(stale.flatten(0, 1)).view(count, own)
            node, who = lengths.argmax(0), to_device(device, np.flatnonzero(active))
            rows = (node * phi.shape[1] + members)[who]
            sampled = Density(self.space, density.phi[rows], density.sigma[rows])
            there = Context(context.t[rows], sampled, take(context.vector_potential, rows))
            true = _matrix(take(stepper.costly, who), there)
            miss = true - (surrogate + self.corrections)[node[who], who]
            miss = torch.zeros_like(surrogate[0]).index_copy(0, who, miss)
            pivot = stale[node, members]
            shares = self.space.sum((stale * pivot.conj()).real.flatten(0, 1)).view(count, own)
            shares = shares / lengths.amax(0).square()
            shares = shares.nan_to_num(1, 1, 1) * to_device(device, active)
            shares = shares[..., None, None, None]
            stale, update = stale - shares * pivot, shares * miss
            self._hold(self.corrections + update)
            applied = transform(self._tiled(update), density.phi).view(phi.shape)
            applied = for_each_set(stepper.frame.basis.forward, applied).contiguous()
            added = added + applied
            self.samples[:own] += active
            effect = np.where(active, distance(at_nodes(applied) - free), effect)
            largest = np.maximum(largest, effect)
            active = active & (effect > np.maximum(goal / 2, _CONTRACTION * largest))
            if not active.any():
                break
        else:
            effect = effect * ~active
        self.anchors = surrogate - stale
        return added, largest, effect

    def _distance(self) -> Callable[[Tensor], np.ndarray]:
        """The most that a change of the coefficients moves rho on any node, to first order."""
        own, stepper = self.own, self.stepper
        weighted = self.held.context.density.weighted.unflatten(0, (stepper.stages, -1))[:, :own]

        def distance(change: Tensor) -> np.ndarray:
            half = for_each_set(stepper.frame.basis.backward, change)[:, :own].mT @ weighted.conj()
            lengths = self.space.norm((half + half.mH).flatten(0, 1))
            return lengths.view(-1, own).amax(0).numpy(force=True)

        return distance

    def _hold(self, corrections: Tensor) -> None:
        self.corrections, self.held.correction = corrections, self._tiled(corrections)

    def _tiled(self, matrices: Tensor) -> Tensor:
        return matrices.repeat(1, self.stepper.copies, 1, 1, 1).flatten(0, 1)

    def _all(self, values: np.ndarray) -> np.ndarray:
        return np.tile(values, self.stepper.copies)

    def report(self, nodes: int, device: torch.device) -> StepReport:
        return replace(super().report(nodes, device), evaluations=to_device(device, self.samples))


def _matrix(terms: tuple[BoundTerm, ...], context: Context) -> Tensor:
    matrix = sum_operators(terms, context).matrix
    assert matrix is not None
    return matrix


@dataclass(frozen=True, repr=False)
class SampledETD(ETD):
    """`ETD` that samples the terms that have a `surrogate`. It counts only those samples."""

    def _stepper(self, problem: InitialProblem) -> Stepper:
        plain, system = super()._stepper(problem), problem.system
        assert isinstance(plain, _ExponentialCollocation)
        costly = tuple(x for x in plain.terms if x.surrogate is not None)
        surrogate = tuple(x.surrogate for x in costly if x.surrogate is not None)
        with torch.no_grad():
            context = system.context(problem.time, system.density(problem.state))
            initial = _matrix(surrogate, context)
            correction = _matrix(costly, context) - initial
        parts = {x.name: getattr(plain, x.name) for x in fields(plain)}
        parts["terms"] = tuple(x for x in plain.terms if x.surrogate is None)
        return _SampledCollocation(
            **parts, costly=costly, surrogate=surrogate, initial=initial, correction=correction
        )
