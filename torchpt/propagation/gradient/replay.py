"""Reverse-mode gradients of a run, by repeating its steps one segment at a time, last first."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import map_tensors, put, take, tensors
from torchpt.core.limits import working_bytes
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Memo, Outputs, StepState, state_bytes
from torchpt.propagation.gradient.tape import Segment, Stop, Taken, Tape
from torchpt.propagation.recording.records import Passed
from torchpt.propagation.setup import KickedSetups, RunSetup

Cotangents = dict[tuple[str, str], Tensor]
_GRAPH_PIECES = 8  # a graph may be this many times the working memory, as it is read only once


class Replay:
    """The gradient for `cotangents` of the results, by their kind and name.

    Each member has `filled` of the `saves`, and is left out after the last of those.
    """

    def __init__(
        self, setup: RunSetup, tape: Tape, cotangents: Cotangents, saves: np.ndarray
    ) -> None:
        self.setup, self.tape, self.saves, self.filled = setup, tape, saves, tape.filled
        self.device = setup.observer.initial.phi.device
        self.moved = partial(to_device, self.device)
        self.cotangents = {key: self._flat(*key, value) for key, value in cotangents.items()}
        self.seeds: list[tuple[Tensor, Tensor]] = []

    def _flat(self, kind: str, name: str, cotangent: Tensor) -> Tensor:
        """The cotangent as `(B, time, -1)`, in the engine's layout."""
        if kind in ("final", "states") and name == "phi":
            cotangent = cotangent.mT
        return cotangent.reshape(len(self.filled), 1 if kind == "final" else len(self.saves), -1)

    def loss_scales(self) -> Tensor:
        """The norm `(B,)` of each member's cotangents."""
        norms = (x.nan_to_num(0).norm(dim=(1, 2)).double() for x in self.cotangents.values())
        return sum(norms, torch.zeros(len(self.filled), dtype=torch.float64, device=self.device))

    @torch.no_grad()
    def halved(self) -> "Replay":
        """This replay with steps half as long. They are taken once, to store their states."""
        tape, everyone = Tape(len(self.filled)), slice(0, len(self.filled))
        tape.filled, plain = self.filled, Replay(self.setup, self.tape, {}, self.saves)
        setup = replace(self.setup, stepper=replace(self.setup.stepper, memo=Memo()))
        setups, point = KickedSetups(setup), setup.start()
        for old in (event for segment in self.tape.segments for event in segment.events):
            if isinstance(old, Stop):
                tape.arrived(old.time, old.save)
                point = plain._event(setups, old, everyone, point)
                continue
            for event in old.halves(self.saves):
                tape.stepped(event.interval, event.accepted)
                point = plain._event(setups, event, everyone, point)
                tape.mark(point)
        finer = copy.copy(self)
        finer.tape = tape
        return finer

    def gradients(self, leaves: list[Tensor]) -> list[Tensor]:
        """Members are independent, so they are replayed in parts whose graphs are small."""
        totals, members = [torch.zeros_like(leaf) for leaf in leaves], len(self.filled)
        stepper, state = self.setup.stepper, self.setup.observer.initial
        steps = max(segment.steps for segment in self.tape.segments) + 1
        each = stepper.workspace(state, steps) + 3 * steps * stepper.stages * state_bytes(state)
        size = max(_GRAPH_PIECES * working_bytes(self.device) // each, 1)
        for start in range(0, members, size):
            self._add(totals, leaves, slice(start, min(start + size, members)))
        return totals

    def _add(self, totals: list[Tensor], leaves: list[Tensor], part: slice) -> None:
        carried: Sequence[Tensor | None] = ()
        for segment in reversed(self.tape.segments):
            with torch.enable_grad():
                start, end = self._segment(segment, part)
            pairs = [*self.seeds, *zip(_moving(end), carried, strict=False)]
            live = [(value, c) for value, c in pairs if c is not None and value.requires_grad]
            if not live:
                continue
            values, cotangents = zip(*live, strict=True)
            found = torch.autograd.grad(values, [*leaves, *start], cotangents, allow_unused=True)
            for total, share in zip(totals, found, strict=False):
                if share is not None:
                    total += share
            carried = found[len(leaves) :]

    def _segment(self, segment: Segment, part: slice) -> tuple[list[Tensor], StepState]:
        """Replay with a graph. Return the leaves that stand for its first state, and its end."""
        self.seeds = []
        setup = take(self.setup, part)
        setup = replace(setup, stepper=replace(setup.stepper, memo=Memo()))  # tables hold a graph
        point, start = setup.start() if segment.point is None else take(segment.point, part), []
        if segment.point is not None:
            point = map_tensors(lambda x: x.detach().requires_grad_(x.is_complex()), point)
            start = _moving(point)
        setups = KickedSetups(setup)
        for event in segment.events:
            point = self._event(setups, event, part, point)
        return start, point

    def _event(
        self, setups: KickedSetups, event: Taken | Stop, part: slice, point: StepState
    ) -> StepState:
        """`point`, which is for a `part` of the members, after the `event`."""
        everyone = np.arange(part.start, part.stop)
        if isinstance(event, Taken):
            members = event.accepted.saves.members
            members = np.arange(len(self.filled)) if members is None else members
            inside = (members >= part.start) & (members < part.stop)
            rows = np.flatnonzero(inside & (self.filled[members] > event.accepted.saves.first))
            members = members[rows]
        else:
            members = everyone[self.saves[self.filled[part] - 1] >= event.time]
        if not len(members):
            return point
        index = None if len(members) == len(everyone) else self.moved(members - part.start)
        setup = setups.since(event.interval if isinstance(event, Taken) else event.time)
        own, before = take((setup, point), index)
        if isinstance(event, Taken):
            return put(point, index, self._steps(own, event, members, rows, before))
        return put(point, index, self._stop(own, event, members, before))

    def _steps(
        self, setup: RunSetup, event: Taken, members: np.ndarray, rows: np.ndarray, point: StepState
    ) -> StepState:
        """Repeat a block of steps for `members`, which are its `rows`, and seed its save times."""
        accepted = event.accepted
        block = accepted.steps_of(rows)
        accuracy = take(accepted.accuracy, self.moved(rows))
        first, passed = (x if len(x) == 1 else x[rows] for x in accepted.saves[1:])
        left = self.filled[members] - first
        fixed = accuracy is None and accepted.times is None
        if (left < len(self.saves) - first).any() and fixed and block.sizes.shape[1] > 1:
            block = block.until(self.saves[self.filled[members] - 1])  # it may turn NaN after that
        if (left < passed).any():
            passed = np.minimum(passed, left)
        final_only = all(kind == "final" for kind, _ in self.cotangents)
        if final_only and (first + passed).max() < len(self.saves):
            block, passed = Steps.of(block.starts, block.sizes), 0 * passed
        result = setup.stepper.advance(block, point, accuracy)
        if passed.any():
            self._seed(setup, Passed(members, first, passed), result.outputs)
        return result.end

    def _stop(
        self, setup: RunSetup, event: Stop, members: np.ndarray, point: StepState
    ) -> StepState:
        point = setup.kicked(point, event.time)
        if event.save is not None:
            self._seed(setup, Passed.one(members, event.save), Outputs.of(point.state))
        return point

    def _seed(self, setup: RunSetup, saves: Passed, outputs: Outputs) -> None:
        """Pair what is measured on `outputs` with its cotangents."""
        members, (_, first, passed) = np.arange(len(self.filled))[saves.rows], saves
        shape, last = outputs.phi.shape[:2], len(self.saves) - 1
        columns = np.arange(shape[0])[:, None]
        numbers = np.minimum(first + columns, last)
        valid, states = np.broadcast_to(columns < passed, shape), setup.states(outputs)
        names = [name for kind, name in self.cotangents if kind == "observables"]
        built_in = [name for name in names if name in setup.observer.built_in]
        whole = {"phi": states.phi, "sigma": states.sigma.expand(*shape, -1, -1, -1)}
        groups = {"final": whole, "states": whole}
        groups["observables"] = setup.observe(states, self.moved(self.saves[numbers]), built_in)
        if any(kind == "invariants" for kind, _ in self.cotangents):
            groups["invariants"] = setup.invariants(states)
        numbers = np.broadcast_to(numbers, shape)
        for (kind, name), series in self.cotangents.items():
            if name not in groups[kind]:
                continue
            column, row = np.nonzero(valid & (numbers == last) if kind == "final" else valid)
            if len(row):
                places = numbers[column, row] * (kind != "final")
                value = groups[kind][name][self.moved(column), self.moved(row)]
                cotangent = series[self.moved(members[row]), self.moved(places)]
                self.seeds.append((value, cotangent.reshape(value.shape)))
        functions = [name for name in names if name not in built_in]
        for number in np.unique(numbers[valid]) if functions else ():
            at, who = (self.moved(x) for x in np.nonzero(valid & (numbers == number)))
            state = Outputs(*(x[at, who][None] for x in whole.values()))
            time = self.moved(self.saves[number].reshape(1, 1))
            for name, value in take(setup, who).observe(state, time, functions).items():
                series = self.cotangents["observables", name]
                cotangent = series[self.moved(members)[who], number]
                self.seeds.append((value, cotangent.reshape(value.shape)))


def _moving(point: StepState) -> list[Tensor]:
    """The tensors of `point` that carry a gradient: Phi, sigma and any past slopes."""
    return [tensor for tensor in tensors(point) if tensor.is_complex()]
