"""What the figures of a quick run must bear out. None of it is about time."""

import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from experiments.benchmarks import cluster, speed, transport

Figures = dict[str, Any]


def _numbers(figures: Any) -> Iterator[float]:
    if isinstance(figures, dict | list | tuple):
        for entry in figures.values() if isinstance(figures, dict) else figures:
            yield from _numbers(entry)
    elif not isinstance(figures, str):
        yield figures


def _auto_meets_its_tolerance(found: Figures, out: Path) -> None:
    jobs = [entry for entry in found.values() if isinstance(entry, dict)]
    assert max(job["error_over_tolerance"] for job in jobs) < 3


def _winners_met_their_targets(found: Figures, out: Path) -> None:
    runs = json.loads((out / "speed-runs.json").read_text())
    for name in speed.WORKLOADS:
        for target in speed.TARGETS:
            winners = found[name][f"{target:.0e}"]
            assert max(winners[side]["error"] for side in ("best", "peer")) <= target, name
        assert max(found[name]["auto_error_over_tolerance"]) < 3, name
        assert runs[name]


def _positive(found: Figures, out: Path) -> None:
    assert min(_numbers(found)) > 0


def _cluster(found: Figures, out: Path) -> None:
    entries = found["lda"]["pt"], found["lda"]["splitting"], found["hybrid"]["pt"]
    assert max(entry["error"] for entry in entries) <= cluster.TARGET


def _gradients(found: Figures, out: Path) -> None:
    _positive({name: x for name, x in found.items() if name != "added_megabytes"}, out)
    assert all(x <= 1e-4 for name, x in found["ensemble"].items() if name.endswith("_error"))


def _sweep(found: Figures, out: Path) -> None:
    assert found["failed"] == 0
    assert found["dipole_error"] < 1e-4
    assert min(found[f"{part}_share"] for part in ("logging", "checkpoint", "result")) > 0


def _plane_waves(found: Figures, out: Path) -> None:
    assert all(kick["current_error"] < 1e-3 for kick in found["kicks"].values())
    assert found["symmetry"]["current_differs_by"] < 1e-7


def _transport(found: Figures, out: Path) -> None:
    silicon = found["silicon"]
    errors = silicon["auto"]["final_error"], silicon["fixed"]["error"], silicon["check"]["error"]
    assert all(0 < error < transport.TOLERANCE for error in errors)


def _molecules(found: Figures, out: Path) -> None:
    for tolerance, errors in found["on_water"].items():
        assert 0 < errors["final_error_of_rho"] < tolerance


def _lattices(found: Figures, out: Path) -> None:
    for entry in found["levels"].values():
        assert max(entry["residual"], entry["above_eigsh"]) < 1e-8
    _auto_meets_its_tolerance(found["hubbard"], out)
    assert all(entry["script_error_over_ours"] <= 1 for entry in found["hubbard"].values())


def _open_systems(found: Figures, out: Path) -> None:
    _auto_meets_its_tolerance(found["sweeps"], out)
    assert max(found[name]["error_over_tolerance"] for name in ("readout", "ising")) < 3


def _tight_binding(found: Figures, out: Path) -> None:
    for job in (x for x in found.values() if "error" in x):
        assert max(job["error"], job["script_error"], 30 * job["default_error"]) <= 1e-3


def _ground_states(found: Figures, out: Path) -> None:
    assert 0 < found["diamond"]["density_error"] < 1e-5


def _mesh_memory(found: Figures, out: Path) -> None:
    assert all(0.5 < run["estimate_over_peak"] < 4 for run in found["runs"].values())


def _reduced(found: Figures, out: Path) -> None:
    assert all(0 < race["current_error"] < 3e-3 for race in found["races"].values())


def _group(found: Figures, out: Path) -> None:
    assert all(x["current_difference"] < 1e-5 < x["collectives_per_step"] for x in found.values())


_CHECKS: dict[str, Callable[[Figures, Path], None]] = {
    "drawn": _auto_meets_its_tolerance,
    "everyday": _auto_meets_its_tolerance,
    "default": _auto_meets_its_tolerance,
    "speed": _winners_met_their_targets,
    "batching": _positive,
    "cluster": _cluster,
    "gradients": _gradients,
    "sweep": _sweep,
    "plane_waves": _plane_waves,
    "transport": _transport,
    "gauges": _positive,
    "molecules": _molecules,
    "lattices": _lattices,
    "open_systems": _open_systems,
    "tight_binding": _tight_binding,
    "ground_states": _ground_states,
    "mesh_memory": _mesh_memory,
    "reduced": _reduced,
    "group": _group,
}


def check(name: str, figures: Figures, out: Path) -> None:
    """Raise unless all figures are finite, and each contender reached the accuracy it was set."""
    assert all(map(math.isfinite, _numbers(figures)))
    if name in _CHECKS:
        _CHECKS[name](figures, out)
