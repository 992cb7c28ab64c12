"""`Auto` against the script that a user would otherwise write, at the same error in rho.

The script is SciPy's DOP853, or a Strang loop where that is faster, at the loosest setting that
meets the job's error. `Auto` is given that error as its tolerance, and is timed with its set-up,
its estimate and the invariants. Both keep the orbitals at every save time.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from experiments.benchmarks.jobs import FURTHER, SIX, Job
from experiments.benchmarks.measure import best_times


def dop853(job: Job, rtol: float) -> np.ndarray:
    """The orbitals `(*batch, time, Ng, N)`."""
    shape, span = job.orbitals.shape, job.times[[0, -1]]

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        return (-1j * job.applied(t, y.reshape(shape))).ravel()

    start = job.orbitals.ravel() + 0j
    run = solve_ivp(slope, span, start, "DOP853", job.times, rtol=rtol, atol=rtol / 100)
    return np.moveaxis(run.y.T.reshape(-1, *shape), 0, -3)


def auto(job: Job, device: str = "cpu") -> tp.Result:
    state = tp.State(job.orbitals, np.eye(job.orbitals.shape[-1]))
    options: dict[str, Any] = {
        "method": tp.Auto(job.tolerance),
        "keep_states": True,
        "device": device,
    }
    return tp.propagate(job.hamiltonian, state, job.times, **options)


def error(found: np.ndarray | tp.State, exact: np.ndarray) -> float:
    """The largest Frobenius error of rho at any save time, over the norm of the first rho."""
    unit = torch.eye(exact.shape[-1], dtype=torch.complex128)
    state = found if isinstance(found, tp.State) else tp.State(found, unit, check=False)
    reference = tp.State(exact, unit, check=False)
    norms = torch.linalg.matrix_norm(reference.phi.mH @ reference.phi) / math.sqrt(len(unit))
    return (tp.measures.density_error(state.to("cpu"), reference) * norms).max().item()


def _loosest(
    script: Callable[[Any], np.ndarray], settings: Iterable[Any], exact: np.ndarray, goal: float
) -> list[Callable[[], np.ndarray]]:
    met = (x for x in settings if error(script(x), exact) <= goal)
    return [partial(script, setting) for _, setting in zip(range(1), met, strict=False)]


def race(job: Job, device: str, budget: float) -> dict[str, Any]:
    exact = dop853(job, max(job.tolerance * 1e-5, 1e-12))
    ladder = job.tolerance * 10 ** np.arange(1, -5, -0.5)
    scripts = _loosest(partial(dop853, job), ladder, exact, job.tolerance)
    if job.strang:
        counts = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
        scripts += _loosest(partial(job.strang, job.times), counts, exact, job.tolerance)
    ours, *theirs = best_times(partial(auto, job, device), *scripts, budget=budget)
    result = auto(job, device)
    assert result.states is not None
    return {
        "method": type(result.method).__name__,
        "script_seconds": min(theirs),
        "auto_seconds": ours,
        "times_faster": min(theirs) / ours,
        "error_over_tolerance": error(result.states, exact) / job.tolerance,
    }


def main(
    out: Path, device: str = "cpu", quick: bool = False, names: Sequence[str] = ()
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for build in SIX + FURTHER:
        if build.__name__ in names or not names:
            job = build()
            if quick:
                job.times = job.times[: len(job.times) // 12]
            found[build.__name__] = race(job, device, 0 if quick else 0.3)
    ratios = [found[x.__name__]["times_faster"] for x in SIX if x.__name__ in found]
    return found | {"geometric_mean_of_the_six": math.prod(ratios) ** (1 / max(len(ratios), 1))}
