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
from torchpt.output.time_axis import TimeAxis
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
            minimum, median and maximum and histograms, and at its end runs for the worst and the
            failed members, an HParams table and a picture.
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

    @property
    def _reads_states(self) -> bool:
        return self.reference is not None or type(self).on_save is not TensorBoard.on_save

    def on_start(self, run: Run) -> None:
        from torchpt.output import scalars

        self._members, self._opened = math.prod(run.batch_shape), False
        self._reference = None if self.reference is None else _align(self.reference, run)
        self._axis = axis = TimeAxis.of(run.times.numpy())
        labels = {k: v.real.expand(run.batch_shape) for k, v in run.parameters.items()}
        self._labels = {name: value.reshape(-1).numpy() for name, value in labels.items()}
        self._kept: dict[str, dict[str, np.ndarray]] = {"stats": {}, "reference": {}}
        self._runs: scalars.MemberRuns | scalars.SummaryRuns
        if self._members <= self.max_runs:
            self._runs = scalars.MemberRuns(self.log_dir, axis, self._members, self._labels)
        else:
            self._runs = scalars.SummaryRuns(self.log_dir, axis)

    def on_save(self, run: Run, frame: Frame) -> None:
        from torchpt.output import scalars

        def column(value: Tensor) -> np.ndarray:
            shape = (self._members, 1, *value.shape[len(run.batch_shape) :])
            return value.numpy(force=True).reshape(shape)

        if not self._opened:  # not in on_start, where a checkpoint may be yet to restore the run
            if frame.index == 0 and not self.overwrite and scalars.logs(self.log_dir):
                raise ValueError(
                    f"{self.log_dir} holds the logs of another run. Choose another folder, "
                    "or pass overwrite=True to TensorBoard."
                )
            scalars.clear(self.log_dir, overview=frame.index > 0)
            start = run.records.series["invariants"]
            self._first = {name: x[:, :1].numpy(force=True) for name, x in start.items()}
            self._opened = True
        estimate = {} if frame.error_estimate is None else {"error": frame.error_estimate}
        groups = {name: getattr(frame, name) for name in ("observables", "invariants", "stats")}
        series = {
            group: {name: column(value) for name, value in values.items()}
            for group, values in (groups | {"estimate": estimate}).items()
        }
        if self._reference is not None:
            series["reference"] = {"rho": column(_error(run, frame, *self._reference))}
        values = scalars.curves(series, self._first, run.conserved)
        self._runs.write(range(self._members), frame.index, values, repr(run.method))
        if self._members > self.max_runs:  # a result does not have these at every time
            for group, kept in self._kept.items():
                for name, value in series.get(group, {}).items():
                    if name not in kept:
                        kept[name] = np.full((self._members, len(run.times)), np.nan, "f4", "F")
                    kept[name][:, frame.index] = value[:, 0]

    def on_end(self, run: Run, result: Result | None) -> None:
        kept, self._kept = self._kept, {}
        if result is None or not kept["stats"]:
            return
        from torchpt.output import overview

        batch = run.batch_shape
        estimate = {} if result.error_estimate is None else {"error": result.error_estimate}
        groups = {"observables": result.observables, "invariants": result.invariants}
        series = {
            group: {
                name: x.numpy(force=True).reshape(self._members, *x.shape[len(batch) :])
                for name, x in values.items()
            }
            for group, values in (groups | {"estimate": estimate}).items()
        }
        whole = overview.Piece(
            np.arange(self._members), series | kept, run.conserved, repr(run.method)
        )
        failures = {int(whole.members.reshape(batch)[k]): x for k, x in result.failures.items()}
        overview.write(
            self.log_dir, self._axis, self._members, self._labels, failures, lambda: [whole]
        )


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
