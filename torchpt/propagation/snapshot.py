"""All that changes during a run, as named sections of plain tensors and numbers.

The names are the checkpoint format. Reading is strict: a section must have exactly the names, and
the shapes, that the run would write itself.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchpt.core.batch import map_tensors
from torchpt.core.state import Factors
from torchpt.methods.stepper import StepState
from torchpt.propagation.control.driver import OwnClocks
from torchpt.propagation.run import Run


class SectionError(ValueError):
    """A stored section is not what this run would store."""


def take_snapshot(run: Run) -> dict[str, Any]:
    """It is consistent in `on_step` and `on_end`, and shares memory with the run."""
    return {
        "time": run.time,
        "saved": run.saved,
        "points": _points(run),
        "control": run.control.section(),
        "stats": run.stats.section(),
        "records": run.records.section(run.saved),
    }


def restore(
    run: Run, initial: Factors, stepper: Mapping[str, Any], snapshot: Mapping[str, Any]
) -> None:
    """Continue, from `on_start`, the same problem, whose save times may now go further.

    A snapshot with a "handover" in place of "points" and "control" holds only each member's state,
    in the user's basis, with its "clock", "error" and "tolerance". Steps start afresh from those.
    """
    device = run.stats.status.device

    def moved(section: Any) -> Any:
        return map_tensors(lambda x: x.to(device), section)

    _check("statistics", snapshot["stats"], run.stats.section())
    run.stats.restore(moved(snapshot["stats"]))
    if "handover" not in snapshot:
        _check("stepper", stepper, run.setup.stepper.section(), shapes=False)
    with torch.no_grad():
        run.setup, run.control = run.job.start(run.stats, initial, moved(dict(stepper)))
    control = run.control
    if "handover" in snapshot:
        assert isinstance(control, OwnClocks)
        stored = snapshot["handover"]
        state = moved(_factors(stored))
        control.points = control.started(run.setup.stepper, state)
        control.restore({"clock": stored["clock"], "inherited": stored["error"]})
        control.tighten(stored.get("tolerance"))
    else:
        _check("control", snapshot["control"], control.section())
        _check("trajectories", snapshot["points"], _points(run), not run.setup.stepper.system.jumps)
        control.restore(snapshot["control"])
        for name, point in moved(snapshot["points"]).items():
            control.points[name] = StepState(_factors(point), point["carry"])
    _check("records", dict.fromkeys(snapshot["records"]), dict.fromkeys(run.records.section(0)))
    run.records.restore(snapshot["records"], device)
    run.time, run.saved = snapshot["time"], snapshot["saved"]


def _points(run: Run) -> dict[str, Any]:
    points = run.control.points.items()
    return {name: point.state.named() | {"carry": point.carry} for name, point in points}


def _factors(section: Mapping[str, Any]) -> Factors:
    others = "carry", "clock", "error", "tolerance"
    return Factors(**{k: x for k, x in section.items() if k not in others})


def _check(name: str, stored: Any, own: Any, shapes: bool = True) -> None:
    if isinstance(own, Mapping):
        if not isinstance(stored, Mapping) or set(stored) != set(own):
            found = sorted(stored) if isinstance(stored, Mapping) else type(stored).__name__
            raise SectionError(f"its {name} section holds {found}, not {sorted(own)}")
        for key, value in own.items():
            _check(f"{name}/{key}", stored[key], value, shapes)
    elif isinstance(own, tuple):
        _check(name, dict(enumerate(stored)), dict(enumerate(own)), shapes)
    elif isinstance(own, Tensor) != isinstance(stored, Tensor):
        raise SectionError(f"its {name} is a {type(stored).__name__}")
    elif isinstance(own, Tensor) and shapes and stored.shape != own.shape:
        raise SectionError(f"its {name} has shape {tuple(stored.shape)}, not {tuple(own.shape)}")
