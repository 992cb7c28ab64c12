"""`Auto` on the semiconductor Bloch equations, against a NumPy script, and on large meshes.

`python -m experiments.benchmarks.tight_binding FIRST COUNT` repeats the drawn jobs of those seeds.
"""

import json
import secrets
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from experiments.benchmarks import bloch_jobs
from experiments.benchmarks.bloch_jobs import BlochJob
from experiments.benchmarks.measure import alone, best_time, best_times, peak_bytes

_ERROR = 1e-3  # of the peak of the current
_TOLERANCES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7
_DRAWN = 8


def _error(current: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(current - exact).max() / np.abs(exact).max())


def _loosest(solve: Callable[[float], np.ndarray], exact: np.ndarray) -> tuple[float, float]:
    """The first of the tolerances that meets the error, and the error that it gives."""
    errors = ((tolerance, _error(solve(tolerance), exact)) for tolerance in _TOLERANCES)
    return next(x for x in errors if x[1] <= _ERROR)


def race(job: BlochJob, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    """Both get their loosest tolerance. The errors are against the script at a tight one."""
    exact, ours = job.script(1e-8), partial(job.torchpt, device=device)
    (own, error), (peer, peer_error) = _loosest(ours, exact), _loosest(job.script, exact)
    calls = partial(ours, own), partial(ours, None), partial(job.script, peer)
    seconds, default, theirs = best_times(*calls, rounds=1 if quick else 2, budget=0)
    return {
        "bands": job.hoppings.shape[-1],
        "mesh": list(job.mesh),
        "tolerance": own,
        "error": error,
        "seconds": seconds,
        "script_error": peer_error,
        "script_seconds": theirs,
        "times_faster": theirs / seconds,
        "default_seconds": default,
        "default_error": _error(ours(None), exact),
    }


def drawn(seeds: range, device: str = "cpu") -> dict[str, Any]:
    jobs = {}
    for seed in seeds:
        jobs[str(seed)] = found = race(bloch_jobs.drawn(seed), device)
        print(f"{seed}: {found}", file=sys.stderr, flush=True)
    ratios = [job["times_faster"] for job in jobs.values()]
    return {"geometric_mean": geometric_mean(ratios), "lowest": min(ratios)} | jobs


def _on_mesh(count: int, device: str) -> dict[str, float]:
    """At the default tolerance. The memory is that of the whole process."""
    bloch_jobs.boron_nitride(4).torchpt(None, device)
    seconds, _ = best_time(partial(bloch_jobs.boron_nitride(count).torchpt, None, device), 0)
    return {
        "seconds": seconds,
        "microseconds_per_kpoint": 1e6 * seconds / count**2,
        "peak_megabytes": peak_bytes(device) / 1e6,
    }


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    if quick:
        jobs = bloch_jobs.boron_nitride(4), bloch_jobs.silicon(2), bloch_jobs.drawn(0, 200)
        races = {str(i): race(replace(x, end=60), device, True) for i, x in enumerate(jobs)}
        return races | {"meshes": _on_mesh(6, device)}
    first = secrets.randbelow(10**6)
    return {
        "boron_nitride": race(bloch_jobs.boron_nitride(60), device),
        "silicon": race(bloch_jobs.silicon(8), device),
        "drawn": drawn(range(first, first + _DRAWN), device),
        "meshes": {str(x**2): alone(_on_mesh, x, device) for x in (100, 316, 1000)},
    }


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(json.dumps(drawn(range(first, first + count))))
