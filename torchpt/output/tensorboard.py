"""The callback that logs a run for TensorBoard."""

import math
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis import measures
from torchpt.core import inputs
from torchpt.core.state import State
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Frame, Result
from torchpt.propagation.run import Run

__all__ = ["TensorBoard"]

MAX_RUNS = 32


class TensorBoard(Callback):
    """Logs drifts, solver statistics, observables and errors at each save time.

    Args:
        log_dir: A folder for this propagation alone.
        reference: A `Result` with kept states that has all the run's times, or a `State` with
            the run's time axis after its batch. The error of rho against it is logged.
        max_runs: A batch of up to this many members gets a run for each. A larger one gets its
            minimum, median and maximum, and histograms.
        overwrite: Remove the logs of an earlier propagation from `log_dir`. A run that a
            `Checkpoint` resumes always continues its own.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str],
        *,
        reference: Result | State | None = None,
        max_runs: int = MAX_RUNS,
        overwrite: bool = False,
    ) -> None:
        if not isinstance(reference, Result | State | None):
            raise ValueError("The reference must be a Result with kept states, or a State.")
        self.log_dir, self.reference = Path(log_dir), reference
        self.max_runs, self.overwrite = max_runs, overwrite

    def on_start(self, run: Run) -> None:
        from torchpt.output import scalars

        self._members, self._opened = math.prod(run.batch_shape), False
        self._reference = None if self.reference is None else _align(self.reference, run)
        self._runs: scalars.MemberRuns | scalars.SummaryRuns
        if self._members <= self.max_runs:
            labels = {k: v.real.expand(run.batch_shape) for k, v in run.parameters.items()}
            flat = {name: value.reshape(-1).numpy() for name, value in labels.items()}
            self._runs = scalars.MemberRuns(self.log_dir, self._members, flat)
        else:
            self._runs = scalars.SummaryRuns(self.log_dir, len(run.times))

    def on_save(self, run: Run, frame: Frame) -> None:
        from torchpt.output import scalars

        def column(value: Tensor) -> np.ndarray:
            shape = (self._members, 1, *value.shape[len(run.batch_shape) :])
            return value.numpy(force=True).reshape(shape)

        if not self._opened:  # not in on_start, where a checkpoint may be yet to restore the run
            if frame.index == 0:
                if not self.overwrite and scalars.logs(self.log_dir):
                    raise ValueError(
                        f"{self.log_dir} holds the logs of another run. Choose another folder, "
                        "or pass overwrite=True to TensorBoard."
                    )
                scalars.clear(self.log_dir)
            start = run.records.series["invariants"]
            self._first = {name: x[:, :1].numpy(force=True) for name, x in start.items()}
            self._opened = True
        estimate = {} if frame.error_estimate is None else {"error": frame.error_estimate}
        groups = {name: getattr(frame, name) for name in ("observables", "invariants", "stats")}
        series = {
            group: {name: column(value) for name, value in values.items()}
            for group, values in (groups | {"estimate": estimate}).items()
        }
        values = scalars.curves(series, self._first, run.conserved)
        if self._reference is not None:
            values["error/rho"] = column(_error(run, frame, *self._reference))
        self._runs.write(range(self._members), frame.index, [frame.time], values, repr(run.method))


def _align(reference: Result | State, run: Run) -> tuple[State, list[int]]:
    """The reference's states, and the position among them of each of the run's times."""
    space, places = run.setup.stepper.system.space, list(range(len(run.times)))
    length = len(places)
    if isinstance(reference, Result):
        if reference.states is None:
            raise ValueError("The reference has no states. Run it with keep_states=True.")
        slack = 1e-9 * run.times.abs().max()
        length = len(reference.times)
        found = torch.searchsorted(reference.times, run.times - slack).clamp(max=length - 1)
        for time in run.times[(reference.times[found] - run.times).abs() > slack][:1]:
            raise ValueError(f"The reference has no state at t={time:g}. Give it the run's times.")
        reference, places = reference.states, found.tolist()
    tail = (length, *space.blocks, space.size)
    shape = reference.phi.shape[:-1]
    batch = {"the run": run.batch_shape, "the reference": shape[: -len(tail)]}
    if shape[-len(tail) :] != tail or inputs.broadcast(batch) != run.batch_shape:
        raise ValueError(
            f"The reference's phi has shape {tuple(reference.phi.shape)}, and this run needs "
            f"{(*run.batch_shape, *tail)} and then the rank. Give one state per save time."
        )
    return reference, places


@torch.no_grad()
def _error(run: Run, frame: Frame, states: State, places: list[int]) -> Tensor:
    """The relative Frobenius error of rho over all blocks, `(*batch,)`."""
    blocks = run.setup.stepper.system.space.blocks
    exact = states[(..., places[frame.index], *[slice(None)] * len(blocks))]
    exact = exact.to(frame.state.phi.device, frame.state.phi.dtype)
    return measures.density_error(frame.state, exact, block_dims=len(blocks))
