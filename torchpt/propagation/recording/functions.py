"""Measures the user's functions of the state, at many save times at once where they allow it."""

import numpy as np
import torch
from torch import Tensor

from torchpt.core.batch import take
from torchpt.core.bulk import Tally, in_bulk, takes_bulk
from torchpt.core.limits import working_bytes
from torchpt.core.member_function import MemberFunction
from torchpt.core.ranks import padded
from torchpt.core.state import Factors
from torchpt.methods.block import to_device
from torchpt.methods.stepper import state_bytes
from torchpt.propagation.presentation import completed
from torchpt.propagation.recording.records import Passed, Place, Records
from torchpt.propagation.setup import RunSetup

_FEW = 8  # save times, for which single calls are quicker than finding out whether others serve
_MANY = 1000  # single calls, which take longer than the steps of a small run
_REMEDY = "Write it with torch operations, and without .item(), NumPy or an `if` on the state."


class FunctionRecorder:
    """Writes the functions' values into `records`. They see the whole batch and the whole mesh."""

    def __init__(self, setup: RunSetup, records: Records, saves: np.ndarray) -> None:
        probes = setup.observer.probes.items()
        self.functions = {k: x.function for k, x in probes if isinstance(x, MemberFunction)}
        self.tallies = {k: Tally(x.name, _MANY, _REMEDY) for k, x in self.functions.items()}
        self.space, self.records, self.saves = setup.stepper.system.space, records, saves
        self.initial, self.bulk = setup.observer.initial, dict[str, bool]()
        self.ragged = bool(setup.stepper.system.jumps)
        size = len(records.filled) * state_bytes(self.initial) * self.space.whole.stored
        # A function may form rho, which is larger than Phi by the size over the rank.
        size = size * self.initial.phi.shape[3] // (self.initial.phi.shape[2] * self.space.stored)
        self.width = max(working_bytes(self.initial.phi.device) // size, 1)

    def record(self, start: int, stop: int) -> None:
        """Measure the save times from number `start` up to `stop` that have no values yet."""
        series = self.records.series["observables"]
        if not self.functions or start >= stop:
            return
        if self.functions.keys() <= series.keys():  # as after a resume
            known = series[next(iter(self.functions))][:, start:stop].transpose(0, 1).isnan()
            start += int((~known.flatten(1).all(1)).cumprod(0).sum())
        for first in range(start, stop, self.width):
            self._record(first, min(first + self.width, stop))

    def _record(self, start: int, stop: int) -> None:
        records, device = self.records, self.initial.phi.device
        passed = np.clip(records.filled - start, 0, stop - start)
        factors = records.states_between(start, stop)
        states = (completed(factors) if self.ragged else factors).named()
        if (passed < stop - start).any():  # a function may raise for a whole batch on one NaN
            reached = to_device(device, np.arange(stop - start)[:, None] < passed)
            for name, x in (
                padded(take(self.initial, slice(1)), states["phi"].shape[3]).named().items()
            ):
                states[name] = states[name].where(reached[(..., *[None] * (x.ndim - 1))], x)
        else:
            passed = passed[:1]
        parts = self.space.unfold(Factors(**states)).named().values()
        arguments = [to_device(device, self.saves[start:stop, None]), *parts]
        place = Place(Passed(None, np.array([start]), passed), device)
        for name in self.functions:
            values = self._values(name, arguments)
            values = values.reshape(
                stop - start, len(records.filled), *values.shape[1 + len(records.batch) :]
            )
            records.write(place, "observables", {name: values})

    def _values(self, name: str, arguments: list[Tensor]) -> Tensor:
        function, count = self.functions[name], len(arguments[0])
        if count > _FEW and name not in self.bulk:
            self.bulk[name] = takes_bulk(function, [x[[0, count // 2, -1]] for x in arguments])
        if count > _FEW and self.bulk[name]:
            return in_bulk(function, arguments)
        if self.bulk.get(name) is False:
            self.tallies[name].add(count)
        return torch.stack([function(*each) for each in zip(*arguments, strict=True)])
