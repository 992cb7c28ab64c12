"""The hooks through which all output leaves a run, and the progress bar."""

from tqdm.auto import tqdm

from torchpt.propagation.result import Frame, Result
from torchpt.propagation.run import Run


class Callback:
    """Override any of these hooks, and pass an instance in `callbacks`."""

    @property
    def _reads_states(self) -> bool:
        """Whether frames need their states, which are then kept until all members get there."""
        return type(self).on_save is not Callback.on_save

    @property
    def _each_save(self) -> bool:
        """Whether it needs `on_save` and `on_step` at every save time, which takes some 0.1 ms.

        If no callback does, the save times of a block of steps are passed together.
        """
        return True

    def _on_saves(self, run: Run, first: int) -> None:
        """The save times from number `first` up to `run.saved` have been passed."""

    def on_start(self, run: Run) -> None:
        """Before the first step."""

    def on_step(self, run: Run) -> None:
        """After each step or block of steps, and after each `on_save` but the first."""

    def on_save(self, run: Run, frame: Frame) -> None:
        """At each save time."""

    def on_end(self, run: Run, result: Result | None) -> None:
        """Last of all. `result` is `None` if an exception is ending the run."""


class ProgressBar(Callback):
    """Shows the simulated time."""

    _each_save = False

    def on_start(self, run: Run) -> None:
        self._first = run.times[0].item()
        self._span = run.times[-1].item() - self._first
        layout = "{percentage:3.0f}%|{bar}| t = {n:.3g} of {total:.3g} [{elapsed}<{remaining}]"
        self._bar = tqdm(
            total=self._span,
            bar_format=layout,
            disable=not (self._span and run._space.across.first),
        )

    def on_step(self, run: Run) -> None:
        self._bar.update(min(run.time - self._first, self._span) - self._bar.n)

    def on_end(self, run: Run, result: Result | None) -> None:
        self._bar.close()
