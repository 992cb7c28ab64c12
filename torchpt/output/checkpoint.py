"""Checkpoints: what is stored of a run, when, and the checks before it is continued."""

import contextlib
import math
import os
import time
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from torchpt.basis.reduction import Reduction, group_of
from torchpt.basis.space import Space
from torchpt.core.errors import GradientError
from torchpt.core.interrupts import Interrupts
from torchpt.core.processes import Processes
from torchpt.core.state import Factors, State
from torchpt.output import fingerprint, first_fingerprint, migrations, shares, storage
from torchpt.output.storage import Record
from torchpt.propagation.callbacks import Callback
from torchpt.propagation.result import Result
from torchpt.propagation.run import Run
from torchpt.propagation.snapshot import SectionError, restore, take_snapshot

__all__ = ["Checkpoint"]

EVERY = 300.0


class Keeper(Callback, ABC):
    """Restores a run at its start, and stores it when that is due, on a signal and at the end.

    In a group of processes all have one, and that of the first process stores for all.
    """

    def __init__(self, name: str, every: float) -> None:
        if not (isinstance(every, int | float) and every >= 0):
            raise ValueError(f"every is {every!r}. Give the seconds between checkpoints.")
        self._name, self.every = name, every

    @abstractmethod
    def _open(self, stack: contextlib.ExitStack, processes: Processes) -> Record | None:
        """Lock the store until `stack` closes, and return its checkpoint, if it has one."""

    @abstractmethod
    def _store(self, run: Run, record: Record, finished: bool) -> None:
        """Write the checkpoint `record` at once, since it shares memory with the run."""

    @property
    def _each_save(self) -> bool:
        return not self.every

    def _due(self) -> bool:
        return time.monotonic() - self._stored_at >= self.every

    def on_start(self, run: Run) -> None:
        if run.tape is not None:
            raise GradientError(
                "A checkpoint does not hold what a gradient needs of the earlier steps. Leave "
                "out the Checkpoint, or run under torch.no_grad()."
            )
        with contextlib.ExitStack() as stack:
            self._stored_at = -math.inf
            record = self._open(stack, run._space.across)
            if record is not None:
                _restore(run, record, self._name)
                self._stored_at = time.monotonic()
            self._constants = _constants(run)
            self._interrupts = stack.enter_context(Interrupts())
            self._stack = stack.pop_all()

    def on_step(self, run: Run) -> None:
        if run._space.across.any(self._interrupts.pending is not None or self._due()):
            self._keep(run, self._constants, False)
            self._stored_at = time.monotonic()
            self._interrupts.deliver()

    def on_end(self, run: Run, result: Result | None) -> None:
        constants, self._constants = self._constants, {}
        with self._stack:
            if result is not None:  # an exception may have come in mid-step
                self._keep(run, constants, True)

    def _keep(self, run: Run, constants: Record, finished: bool) -> None:
        across = run._space.across
        with across.together():  # so that none ends on a signal before it is stored
            self._stopping = across.any(self._interrupts.pending is not None)
            record = shares.collected(constants | {"snapshot": take_snapshot(run)}, run._space)
            if across.first:
                self._store(run, record, finished)


class Checkpoint(Keeper):
    """Stores a run in the file `path`, and continues from that file if it exists.

    Call `propagate` again with the same problem to resume, or with further save times to extend
    a finished run. A checkpoint of another problem is refused.

    Args:
        every: Seconds between checkpoints. One is also written after the first step, at the end,
            and on Ctrl-C or SIGTERM.
    """

    _reads_states = True  # for the callbacks of the run that resumes

    def __init__(self, path: str | os.PathLike[str], every: float = EVERY) -> None:
        self.path = Path(path)
        if self.path.is_dir():
            raise ValueError(f"{path} is a folder. Give the name of a file, such as 'run.pt'.")
        super().__init__(str(path), every)

    @property
    def _each_save(self) -> bool:
        return super()._each_save or type(self) is not Checkpoint

    def _open(self, stack: contextlib.ExitStack, processes: Processes) -> Record | None:
        return shares.opened(self.path, processes, lambda: self._latest(stack, bool(processes)))

    def _latest(self, stack: contextlib.ExitStack, lazily: bool) -> Record | None:
        with storage.explaining(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        stack.enter_context(storage.locked(Path(f"{self.path}.lock"), self.path))
        if not self.path.exists() and (older := storage.previous(self.path)).exists():
            warnings.warn(
                f"{self.path} is missing, so the run continues from {older}. Remove both files "
                "to start afresh.",
                stacklevel=2,
            )
        try:
            record = storage.load_latest(self.path, lazily=lazily)
        except storage.DamagedError as error:
            raise ValueError(f"{error} Remove it to start again, or choose another path.") from None
        if record is not None and "snapshot" not in record:
            raise ValueError(f"{self.path} belongs to a run file. Use tp.resume on its folder.")
        return record

    def _store(self, run: Run, record: Record, finished: bool) -> None:
        storage.save(self.path, record)


def _settings(run: Run) -> dict[str, Any]:
    observer = run.setup.observer
    return {
        "method": repr(run.method),
        "tolerance": run.method.tolerance,
        "max_step": run.method.max_step,
        "precision": str(observer.initial.phi.dtype),
        "batch shape": list(run.batch_shape),
        "size of state": [run._space.joined.stored, *observer.initial.phi.shape[2:]],
        "set of observables": sorted(observer.probes),
        "keep_states": run.records.keep_states,
    }


def _constants(run: Run) -> Record:
    reduction, initial = run._space.reduction, run.setup.observer.initial
    return {
        "settings": _settings(run),
        "times": run.times,
        "fingerprint": fingerprint.of(run),
        "initial": initial.named(),
        "symmetry": reduction and reduction.section(),
        "stepper": run.setup.stepper.section(),
    }


def initial_state(record: Record, space: Space) -> State:
    """That of a checkpoint, with one batch axis. `space` has the whole mesh of its Hamiltonian."""
    factors = Factors(**record["initial"])
    if record["symmetry"] is not None:
        group = group_of(record["symmetry"])
        space = space.reduced(Reduction(space.crystal("Symmetry"), space.kpoints, group, group[1:]))
    if (space := space.spread).share is not None:
        factors = space.fold(factors, space.joined)
    return space.state(factors, (len(factors.phi),))


def _restore(run: Run, record: Record, name: str) -> None:
    def refuse(difference: str) -> ValueError:
        corrected = (
            " An earlier release wrote it, so the cause may also be a result that has since been "
            "corrected. See the upgrade notes."
        )
        return ValueError(
            f"{name} is a checkpoint of another problem: {difference}. Give the same problem to "
            f"continue it, or another path to start afresh.{corrected * early}"
        )

    early = migrations.is_early(record)

    if early and run._space.share:
        raise ValueError(
            f"{name} was written by an earlier release, and is checked on the whole mesh. Resume "
            "it without a group of processes until it has been stored again, and then with one."
        )
    stored = record["settings"]
    # It may come from a run whose test of the state found less symmetry than the state knows of.
    blocks, *rest = _settings(run)["size of state"]
    if (
        run.job.tested
        and stored["size of state"][0] > blocks
        and stored["size of state"][1:] == rest
    ):
        run._prepare(run.job.tested(), run.records.keep_states)
    settings = _settings(run)
    adaptive = stored["tolerance"] is not None
    if run.chosen and adaptive and stored["method"] != settings.pop("method"):
        record = migrations.handed_over(record)  # Auto may pick otherwise in each release
    for key, value in settings.items():
        if record["settings"][key] != value:
            raise refuse(f"its {key} is {record['settings'][key]}, not {value}")
    known = record["times"][: int(record["snapshot"]["records"]["filled"].max()) + 1]
    given = run.times[: len(known)]
    if len(given) < len(known) or (given - known).abs().max() > 1e-12 * known.abs().max():
        raise refuse(f"times must begin with its {len(known)} save times up to {known[-1]:g}")

    system, fresh = run.setup.stepper.system, run.setup.observer.initial
    if record["symmetry"] is None:
        record = record | {
            "initial": system.space.joined.fold(Factors(**record["initial"])).named()
        }
    elif not ((own := system.space.reduction) and own.is_by(group_of(record["symmetry"]))):
        raise refuse("its Hamiltonian, fields or initial state have another symmetry")
    record = shares.divided(record, system.space)
    initial = Factors(**{key: x.to(fresh.phi.device) for key, x in record["initial"].items()})
    if not fingerprint.same_state(system, fresh, initial):
        raise refuse("its initial state differs")
    if early:
        if not first_fingerprint.matches(system, initial, **record["first_fingerprint"]):
            raise refuse("its Hamiltonian differs")
    elif found := fingerprint.difference(run, initial, record["fingerprint"], record["times"]):
        raise refuse(f"its {found}")
    try:
        restore(run, initial, record["stepper"], record["snapshot"])
    except (SectionError, KeyError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{name} cannot be continued: {cause}. Resume it with the torchpt that wrote it, "
            "or remove it to start afresh."
        ) from None
