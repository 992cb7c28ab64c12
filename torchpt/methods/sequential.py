"""Steppers that take one step after another, and reach a time inside a step by a shorter one."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchpt.core import threads
from torchpt.core.batch import map_tensors, tile
from torchpt.core.limits import working_bytes
from torchpt.core.state import Factors
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Outputs, Stepper, StepReport, StepResult, StepState

Step = tuple[StepState, StepReport | None]


@dataclass(frozen=True)
class Sequential(Stepper):
    """A one-step or multistep scheme. `h`, float64 `(B or 1,)`, is set by `sized`."""

    h: Tensor = field(kw_only=True)

    @property
    def tau(self) -> Tensor:
        """h / epsilon in float64, shaped to multiply orbitals."""
        return (self.h / self.system.epsilon)[:, None, None, None]

    def at(self, t: Tensor, node: float | Tensor) -> Tensor:
        return time_in_step(t, self.h, node)

    def sized(self, sizes: np.ndarray) -> Self:
        """This stepper for steps of `sizes` `(B or 1,)`, with any tables that depend on them."""
        return replace(self, h=to_device(self.h.device, sizes))

    @abstractmethod
    def step(self, t: Tensor, point: StepState, accuracy: Tensor | None) -> Step:
        """One step from `t` to `t + h`: its end, and a report if it iterated to `accuracy`."""

    def steps(self, block: Steps, point: StepState, accuracy: Tensor | None) -> Iterator[Step]:
        """The end of each step of `block` in turn."""
        for t, sizes in zip(to_device(self.h.device, block.starts.T), block.sizes.T, strict=True):
            point, report = self.sized(sizes).step(t, point, accuracy)
            yield point, report

    def advance(self, block: Steps, point: StepState, accuracy: Tensor | None) -> StepResult:
        return self.collect(block, point, self.steps(block, point, accuracy), accuracy)

    def collect(
        self, block: Steps, point: StepState, steps: Iterable[Step], accuracy: Tensor | None
    ) -> StepResult:
        """The result of `block` from `point`, given its `steps`."""
        wanted, report = set(block.nodes.ravel().tolist()), None
        states = {0: point.state}
        with threads.single(block.sizes.shape[1] > 1 and self.is_tiny(point.state.phi)):
            for node, (end, own) in enumerate(steps, 1):
                if node in wanted:
                    states[node] = end.state
                report = summed(report, own)
        outputs = states_at(states, block.nodes)
        if block.lags.any():
            outputs, own = self._between(block, outputs, accuracy)
            report = summed(report, own)
        return StepResult(end, outputs, report)

    def _between(
        self, block: Steps, outputs: Outputs, accuracy: Tensor | None
    ) -> tuple[Outputs, StepReport | None]:
        """Reach the save times inside steps by one shorter step each, many in one batch."""
        members, device, report = outputs.phi.shape[1], self.h.device, None
        inside = np.minimum(block.nodes, block.sizes.shape[1] - 1)
        starts = np.take_along_axis(block.starts, inside, 1)
        lags = np.where(block.lags > 0, block.lags, block.lags.max())  # no step of size zero
        late = np.flatnonzero(block.lags.any(0))
        late = late[np.argsort(lags[0, late], kind="stable")]  # equal lags share tables
        work = members * self.workspace(outputs[:1].flat(), 1)
        pieces = min(-(-len(late) * work // working_bytes(device)), len(late))
        for columns in np.array_split(late, pieces):
            copies, index = len(columns), to_device(device, columns)
            t, sizes, moving = (
                np.broadcast_to(x[:, columns].T, (copies, members)).ravel()
                for x in (starts, lags, block.lags > 0)
            )
            stepper = tile(self, copies).sized(sizes[:1] if (sizes == sizes[0]).all() else sizes)
            before = outputs[index].flat()
            start = stepper.resume(before)
            after, own = stepper.step(to_device(device, t), start, tile(accuracy, copies))
            where = moving.reshape(copies, members)
            moved = (item for item in after.state.named().items() if item[1] is not before.sigma)
            new = {name: x.unflatten(0, where.shape) for name, x in moved}
            outputs = overwritten(outputs, new, index, where)
            if own is not None:
                report = summed(report, _merged(own, to_device(device, where)))
        return outputs, report

    def resume(self, state: Factors) -> StepState:
        """Start from a `state` that is already in the stepper's basis, with no past steps."""
        return StepState(state)

    def enter(self, state: Factors) -> StepState:
        return self.resume(state)


def time_in_step(t: Tensor, h: Tensor, node: float | Tensor) -> Tensor:
    """t + node h, kept just inside the step so that it sees its own side of a pulse's edge."""
    return t + node * h + (1 - 2 * node) * (1e-13 * (t.abs() + h))


def summed(total: StepReport | None, more: StepReport | None) -> StepReport | None:
    return total + more if total and more else total or more


def _merged(report: StepReport, counted: Tensor) -> StepReport:
    """One report for each member, from those of its copies that are `counted` `(copies, B)`."""
    own = map_tensors(lambda x: x.view_as(counted), report)
    iterations, evaluations = ((x * counted).sum(0) for x in (own.iterations, own.evaluations))
    residual = own.residual.where(counted, 0).amax(0)
    return StepReport((own.converged | ~counted).all(0), iterations, residual, evaluations)


def states_at(states: dict[int, Factors], nodes: np.ndarray) -> Outputs:
    """Each member's states at its `nodes`, in new memory."""
    sigma = states[0].sigma

    def gathered(values: list[Tensor]) -> Tensor:
        if not nodes.size:
            return values[0][None][:0]
        places = np.searchsorted(list(states), nodes)
        if len(nodes) == 1:
            return torch.stack([values[place] for place in places[0].tolist()])
        members = torch.arange(len(nodes), device=sigma.device)
        return torch.stack(values)[to_device(sigma.device, places.T), members]

    still = all(state.sigma is sigma for state in states.values())
    parts = [state.named() for state in states.values()]
    moving = {k: gathered([x[k] for x in parts]) for k in parts[0] if not (still and k == "sigma")}
    return Outputs(**{"sigma": sigma[None]} | moving)


def overwritten(
    outputs: Outputs, new: Mapping[str, Tensor], columns: Tensor, where: np.ndarray
) -> Outputs:
    """`outputs` with `new` parts at the times `columns`, for the members `where` `(Q, B or 1)`."""
    parts = outputs.named()
    for name, values in new.items():
        old = parts[name]
        if len(old) == 1:  # as a sigma that has stood still, it may be the state's own
            old = old.expand(len(outputs), *old.shape[1:]).clone()
        if not where.all():
            mask = to_device(old.device, where)[(..., *[None] * (old.ndim - 2))]
            values = values.where(mask, old[columns])
        copy = old.index_copy if torch.is_grad_enabled() else old.index_copy_
        parts[name] = copy(0, columns, values)
    return Outputs(**parts)
