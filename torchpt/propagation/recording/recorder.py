"""Measures the states at save times, many at once, and fails the members that have gone bad."""

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis.invariants import DISCARDED, RANK, rank
from torchpt.analysis.leakage import LEAKAGE, leakage
from torchpt.core import ranks
from torchpt.core.batch import take
from torchpt.core.limits import working_bytes
from torchpt.methods.block import to_device
from torchpt.methods.stepper import Outputs
from torchpt.propagation import presentation
from torchpt.propagation.recording.records import Passed, Place, Records
from torchpt.propagation.recording.stats import MemberStats, Status
from torchpt.propagation.setup import RunSetup

_LOST_ORTHONORMALITY = 0.1  # no error of a usable step comes near it, and an instability soon does
_LEAKAGE_TIMES = 18  # save times of a run, at which a reduced basis is checked


class Recorder:
    """Writes into `records`. With `shown`, it also keeps each state until its frame is due.

    The estimate of the error is at least what rounding leaves, which rises to each member's
    `floor` `(B or 1,)` at the end.
    """

    def __init__(
        self,
        records: Records,
        stats: MemberStats,
        saves: np.ndarray,
        frame_bytes: int,
        floor: np.ndarray,
    ) -> None:
        self.floor, self.elapsed = floor, np.interp(saves, saves[[0, -1]], [0, 1])
        self.records, self.stats, self.saves, self.frame_bytes = records, stats, saves, frame_bytes
        self.shown = False

    def record(
        self,
        setup: RunSetup,
        saves: Passed,
        outputs: Outputs,
        errors: Tensor | None,
        discarded: Tensor | None = None,
    ) -> None:
        """Record the first of `outputs` as the `saves`. The other two are `(Q, B)`."""
        device, count, (members, first, passed) = outputs.phi.device, outputs.phi.shape[1], saves
        setup = take(setup, None if members is None else to_device(device, members))
        width = max(working_bytes(device) // (count * self.frame_bytes), 1)
        for start in range(0, passed.max(), width):
            columns, left = slice(start, start + width), np.clip(passed - start, 0, width)
            part = Passed(members, first + np.minimum(start, passed), left)
            states = setup.states(outputs[columns])
            self._write(
                setup, part, states, *(x if x is None else x[columns] for x in (errors, discarded))
            )

    def _write(
        self,
        setup: RunSetup,
        saves: Passed,
        states: Outputs,
        errors: Tensor | None,
        discarded: Tensor | None,
    ) -> None:
        records, phi = self.records, states.phi
        index = None if saves.members is None else to_device(phi.device, saves.members)
        numbers = np.minimum(saves.first + np.arange(len(states))[:, None], len(self.saves) - 1)
        if discarded is not None:
            last = to_device(phi.device, numbers == len(self.saves) - 1).expand(phi.shape[:2])
            states = presentation.positive(states, last)
        invariants, fed = setup.invariants(states), setup.stepper.system.relaxation is not None
        sound = self._inspect(index, saves, invariants, self.saves[numbers], fed)
        if sound is not None:
            first = np.where(sound > 0, saves.first, records.filled[saves.rows])
            saves = Passed(saves.members, first, sound)
            if not sound.any():
                return
            # An observable may raise for a whole batch on one NaN.
            good = to_device(phi.device, np.arange(len(states))[:, None] < sound)
            start = ranks.padded(setup.observer.initial, phi.shape[3]).named()
            for name, x in states.named().items():
                mask = good.view(*good.shape, *[1] * (x.ndim - 2))
                states = states.replace(**{name: x.where(mask, start[name])})
        times, place = to_device(phi.device, self.saves[numbers]), Place(saves, phi.device)
        records.write(place, "observables", setup.observe(states, times, setup.observer.built_in))
        records.write(place, "invariants", invariants | setup.balance(states, times))
        if LEAKAGE in self.stats.stats:
            self._measure_leakage(setup, index, states, numbers, saves.count)
        if errors is not None:
            # Rounding grows with the number of steps, so a reference with other steps misses it.
            most = take(self.stats.stats["evaluations"], index) * torch.finfo(phi.dtype).eps
            count = setup.stepper.system.space.orbitals(phi.shape[3])
            rounding = (invariants["orthogonality"] / count**0.5).minimum(most)
            floor = self.floor if len(self.floor) == 1 else self.floor[saves.rows]
            rounding = rounding.maximum(to_device(phi.device, self.elapsed[numbers] * floor))
            records.write(place, "estimate", {"error": errors.maximum(rounding)})
        if discarded is not None:
            records.write(place, "invariants", {RANK: rank(states.phi), DISCARDED: discarded})
            if (self.shown or records.keep_states) and phi.shape[4] > presentation.SMALL:
                states = presentation.positive(states, ~last)
        records.write_states(place, states, self.shown)

    def _measure_leakage(
        self,
        setup: RunSetup,
        index: Tensor | None,
        states: Outputs,
        numbers: np.ndarray,
        count: np.ndarray,
    ) -> None:
        """At those of the save times `numbers` `(Q, B or 1)` that are among the watched ones."""
        watched = np.linspace(0, len(self.saves) - 1, _LEAKAGE_TIMES).round()
        due = np.isin(numbers, watched) & (np.arange(len(numbers))[:, None] < count)
        for column in np.flatnonzero(due.any(1)).tolist():
            t, own = (to_device(states.phi.device, x[column]) for x in (self.saves[numbers], due))
            found = leakage(setup.stepper.system, t, states[column : column + 1].flat())
            self.stats.largest(LEAKAGE, index, found * own)

    def _inspect(
        self,
        index: Tensor | None,
        saves: Passed,
        invariants: dict[str, Tensor],
        times: np.ndarray,
        fed: bool,
    ) -> np.ndarray | None:
        """How many of its states each member may record, `(B,)`, or `None` for all that it has.

        A gain of charge shows an instability, unless the members are `fed` by a reservoir.
        """
        stats, series = self.stats, self.records.series["invariants"]
        if not saves.first.any():  # the start, which the rest is compared with
            return None
        defect = invariants["orthogonality"] - take(series["orthogonality"][:, 0], index)
        charge = invariants["trace"] / take(series["trace"][:, 0], index) - 1
        broken = ~(defect + invariants["trace2"]).isfinite()
        bad = broken | ((defect if fed else defect.fmax(charge)) > _LOST_ORTHONORMALITY)
        healthy = stats.healthy[saves.rows]
        if not bad.any() and healthy.all():
            return None
        columns = np.arange(len(bad))[:, None]
        sound = np.where(bad.numpy(force=True), columns, len(bad)).min(0)
        failed, column = sound < saves.count, np.minimum(sound, len(bad) - 1)[None]
        when = np.take_along_axis(np.broadcast_to(times, bad.shape), column, 0)[0]
        nan = np.take_along_axis(broken.numpy(force=True), column, 0)[0]
        for who, status in ((failed & nan, Status.NOT_FINITE), (failed, Status.UNSTABLE)):
            stats.fail(index, to_device(bad.device, who), status, time=to_device(bad.device, when))
        stats.settle()
        return np.minimum(sound, saves.count) * healthy
