"""Each member's statistics and, if it has failed, the cause."""

import enum

import torch
from torch import Tensor

from torchpt.methods.method import StepReport


class Status(enum.IntEnum):
    """What became of a member."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    UNSTABLE = 3
    STEP_TOO_SMALL = 4


class MemberStats:
    """Per-member counters, all `(B,)`. `alive` lists the healthy members, or is `None` for all."""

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
        self.alive: Tensor | None = None

    def count(self, name: str, members: Tensor | None, amount: Tensor | int) -> None:
        if members is None:
            self.stats[name].add_(amount)
        else:
            self.stats[name][members] += amount

    def work(self, members: Tensor | None, stages: int, report: StepReport | None) -> None:
        """Count the cost of a step, whether or not it is kept."""
        if report is not None:
            self.count("iterations", members, report.iterations)
        self.count("evaluations", members, stages if report is None else report.evaluations)

    def residual(self, members: Tensor | None, residual: Tensor) -> None:
        """Note the residual of a step that is kept."""
        for largest in (self.stats["residual"], self.recent_residual):
            largest[_index(members)] = largest[_index(members)].maximum(residual)

    def fail(
        self, members: Tensor | None, failed: Tensor, status: Status, **details: Tensor | float
    ) -> None:
        """Mark the `failed` among `members`, without reading the host. The first cause stands."""
        index = _index(members)
        new = failed & (self.status[index] == Status.OK)
        self.status[index] = torch.where(new, status, self.status[index])
        for name, value in details.items():
            self.failure[name][index] = torch.where(new, value, self.failure[name][index])

    def settle(self) -> bool:
        """Drop the failed members from `alive`, and tell whether there are any."""
        if not self.status.any():
            return False
        self.alive = (self.status == Status.OK).nonzero()[:, 0]
        return True

    def cause(self, member: int) -> str:
        """Why `member` failed, and what to do about it."""
        time, iterations, residual = (value[member].item() for value in self.failure.values())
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


def _index(members: Tensor | None) -> Tensor | slice:
    return slice(None) if members is None else members
