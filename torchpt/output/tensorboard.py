"""The callback that logs a run for TensorBoard."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpt.analysis import measures
from torchpt.core import inputs
from torchpt.core.state import State
from torchpt.output import log_folder
from torchpt.output.curves import SOLVER, Series, fill_solver
from torchpt.output.time_axis import TimeAxis
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Frame, Result
from torchpt.propagation.run import Run

__all__ = ["TensorBoard"]

MAX_RUNS = 32  # members with a run each, beyond which TensorBoard's charts are unreadable


class TensorBoard(Callback):
    """Logs drifts, solver statistics, observables and errors at each save time.

    Args:
        log_dir: A folder for this propagation alone.
        reference: A `Result` with kept states that has all the run's times, or a `State` with
            the run's time axis after its batch. The error of rho against it is logged.
        max_runs: A batch of up to this many members gets a run for each. A larger one gets its
            minimum, median and maximum and histograms, and at its end runs for the worst and the
            failed members, an HParams table and a picture. Three or more also get their mean.
        overwrite: Remove the logs of an earlier propagation from `log_dir`. A run that a
            `Checkpoint` resumes always continues its own.

    In a group of processes only the first writes. With a `reference`, all must have this callback.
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
            raise ValueError(
                "The reference must be a Result with kept states, or a State, such as "
                "State.from_ket(kets) or State.from_density_matrix(matrices), one for each time."
            )
        self.log_dir, self.reference = Path(log_dir), reference
        self.max_runs, self.overwrite = max_runs, overwrite

    @property
    def _reads_states(self) -> bool:
        return self.reference is not None or type(self).on_save is not TensorBoard.on_save

    @property
    def _each_save(self) -> bool:
        return self.reference is not None or type(self) is not TensorBoard

    def on_start(self, run: Run) -> None:
        from torchpt.output.batch_log import BatchLog

        self._reference = None if self.reference is None else _align(self.reference, run)
        self._series: Series | None = None
        self._logged, self._writes = 0, run._space.across.first  # save times that came together
        if not self._writes:
            return
        labels = {k: v.real.expand(run.batch_shape).flatten() for k, v in run.parameters.items()}
        size, axis = math.prod(run.batch_shape), TimeAxis.of(run.times.numpy())
        parameters = {name: value.numpy() for name, value in labels.items()}
        self._log = BatchLog(self.log_dir, axis, size, parameters, self.max_runs)

    def _on_saves(self, run: Run, first: int) -> None:
        if self._writes and not self._each_save:
            series = self._series = self._series or self._open(run, first)
            fill_solver(series.groups["stats"], run.stats, first, run.saved)
            self._log.add(series, first, run.saved)
            self._logged = run.saved

    def on_save(self, run: Run, frame: Frame) -> None:
        if self._reference is not None:
            frame = replace(frame, state=frame.state.gather())
        if not self._writes or frame.index < self._logged:
            return
        # Not in on_start, where a checkpoint may be yet to restore the run.
        series = self._series = self._series or self._open(run, frame.index)
        for name, history in series.groups["stats"].items():
            history[:, frame.index] = frame.stats[name].flatten()
        if self._reference is not None:
            error = _error(run, frame, *self._reference).flatten()
            series.groups["reference"]["rho"][:, frame.index] = error
        self._log.add(series, frame.index, frame.index + 1)

    def on_end(self, run: Run, result: Result | None) -> None:
        series, self._series = self._series, None
        if result is not None and series is not None and self._log.summarised:
            numbers = series.members.reshape(run.batch_shape)
            failures = {int(numbers[index]): cause for index, cause in result.failures.items()}
            self._log.overview(lambda: [series], failures, {})

    def _open(self, run: Run, first: int) -> Series:
        """Clear the folder. Returns the run's series, with room for those that only logs need."""
        if first == 0 and not self.overwrite and log_folder.logs(self.log_dir):
            raise ValueError(
                f"{self.log_dir} holds the logs of another run. Choose another folder, "
                "or pass overwrite=True to TensorBoard."
            )
        log_folder.clear(self.log_dir, overview=first > 0)
        size, recorded = self._log.size, run.records.series
        own = {"stats": SOLVER, "reference": ("rho",) if self._reference else ()}
        groups = {
            group: {name: run.times.new_full((len(run.times), size), math.nan).T for name in names}
            for group, names in own.items()
        }
        groups["observables"] = {x: recorded["observables"][x] for x in run.setup.observer.probes}
        return Series(np.arange(size), recorded | groups, run.conserved, repr(run.method))


def _align(reference: Result | State, run: Run) -> tuple[State, list[int]]:
    """The reference's states, and the position among them of each of the run's times."""
    space, places = run._space, list(range(len(run.times)))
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
    reference = reference.gather()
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
    blocks = run._space.blocks
    exact = states[(..., places[frame.index], *[slice(None)] * len(blocks))]
    exact = exact.to(frame.state.phi.device, frame.state.phi.dtype)
    return measures.density_error(frame.state, exact, block_dims=len(blocks))
