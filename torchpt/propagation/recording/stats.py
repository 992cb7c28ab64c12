"""Each member's statistics and, if it has failed, the cause."""

import enum
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpt.core.limits import MAX_STEPS
from torchpt.methods.block import Steps, to_device
from torchpt.methods.stepper import Stepper, StepReport, StepResult

Members: TypeAlias = Tensor | slice | None


class Status(enum.IntEnum):
    """Whether a member is healthy, or else why it failed."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    UNSTABLE = 3
    STEP_TOO_SMALL = 4


class MemberStats:
    """Per-member counters, all `(B,)`. `healthy` is on the host, and is as of the last `settle`."""

    def __init__(self, members: int, device: torch.device) -> None:
        def zeros(dtype: torch.dtype) -> Tensor:
            return torch.zeros(members, dtype=dtype, device=device)

        counts = ("steps", "rejected", "iterations", "evaluations")
        self.stats = {name: zeros(torch.int64) for name in counts}
        self.stats["residual"] = zeros(torch.float64)
        self.status = zeros(torch.int64)
        self.failure = {"time": zeros(torch.float64), "iterations": zeros(torch.int64)}
        self.failure["residual"] = zeros(torch.float64)
        self.recent_residual = zeros(torch.float64)
        self.healthy = np.ones(members, bool)

    def section(self) -> dict[str, Any]:
        """What a checkpoint holds."""
        own = {name: getattr(self, name) for name in ("status", "failure", "recent_residual")}
        return {"counts": self.stats} | own

    def restore(self, section: Mapping[str, Any]) -> None:
        self.stats, self.status = section["counts"], section["status"]
        self.failure, self.recent_residual = section["failure"], section["recent_residual"]
        self.settle()

    def count(self, name: str, members: Members, amount: Tensor | int) -> None:
        if members is None:
            self.stats[name].add_(amount)
        else:
            self.stats[name][members] += amount

    def work(self, members: Members, fixed: Tensor | int, report: StepReport | None) -> None:
        """Count the evaluations of H in steps, kept or not: a `fixed` number, or those reported."""
        if report is not None:
            self.count("iterations", members, report.iterations)
        self.count("evaluations", members, fixed if report is None else report.evaluations)

    def advanced(
        self, members: Members, stepper: Stepper, block: Steps, result: StepResult
    ) -> None:
        """Count the cost of a block, with the shorter steps to its outputs."""
        steps = stepper.stages * (block.counts + np.count_nonzero(block.lags, 1))
        self.work(members, to_device(self.status.device, steps), result.report)

    def residual(self, members: Members, residual: Tensor) -> None:
        """Note the residual of a step that is kept."""
        self.largest("residual", members, residual)
        index = _index(members)
        self.recent_residual[index] = self.recent_residual[index].maximum(residual)

    def largest(self, name: str, members: Members, values: Tensor) -> None:
        """Keep the largest so far."""
        index = _index(members)
        self.stats[name][index] = self.stats[name][index].maximum(values)

    def fail(
        self, members: Members, failed: Tensor, status: Status, **details: Tensor | float
    ) -> None:
        """Mark the `failed` among `members`, without reading the host. The first cause stands."""
        index = _index(members)
        new = failed & (self.status[index] == Status.OK)
        self.status[index] = torch.where(new, status, self.status[index])
        for name, value in details.items():
            self.failure[name][index] = torch.where(new, value, self.failure[name][index])

    def settle(self) -> None:
        """Bring `healthy` up to date, which reads the host."""
        self.healthy = self.status.numpy(force=True) == 0

    def cause(self, member: int) -> str:
        """Why `member` failed, and what to do about it."""
        names = "time", "iterations", "residual"
        time, iterations, residual = (self.failure[name][member].item() for name in names)
        if self.status[member] == Status.STEP_TOO_SMALL and iterations:  # which then counts steps
            return (
                f"from t={time:g} on it would take about {iterations:.0e} steps, and the limit is "
                f"{MAX_STEPS:,}. Check the strengths and frequencies in H and their units, or use "
                "an earlier end, a looser tolerance or a larger max_step."
            )
        return {
            Status.NOT_CONVERGED: (
                f"the step at t={time:g} did not converge in {iterations} iterations "
                f"(residual {residual:.0e}). Use a smaller step or tp.Auto()."
            ),
            Status.NOT_FINITE: (
                f"the state became NaN or infinite by t={time:g}. Check that its drives and mean "
                "fields stay finite, and use a smaller step or tp.Auto()."
            ),
            Status.UNSTABLE: (
                f"the orbitals had lost their orthonormality by t={time:g}, so the step is too "
                "large for this method. Use a smaller step or tp.Auto()."
            ),
            Status.STEP_TOO_SMALL: (
                f"the step shrank to nothing at t={time:g}. Check the Hamiltonian for a "
                "singularity there, or loosen the tolerance."
            ),
        }[Status(int(self.status[member]))]


def _index(members: Members) -> Tensor | slice:
    return slice(None) if members is None else members
