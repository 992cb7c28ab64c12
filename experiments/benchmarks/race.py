"""`Auto` against the script that a user would otherwise write, at the same error in rho.

The script is SciPy's DOP853, or a Strang loop where that is faster, at the loosest setting that
meets the job's error. `Auto` is given that error as its tolerance, and is timed with its set-up,
its estimate and the invariants. Both keep the orbitals at every save time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from experiments.benchmarks.jobs import Array, Job
from experiments.benchmarks.measure import best_time, best_times
from torchpt.methods.explicit.stepper import DOP853

_HOPELESS = 3  # times the first script's time, beyond which the second is not refined further


def dop853(job: Job, rtol: float) -> Array:
    """The orbitals `(*batch, time, Ng, N)`."""
    start = np.moveaxis(job.orbitals, -2, 0 if job.sites_first else -2) + 0j

    def slope(t: float, y: Array) -> Array:
        return (-1j * job.applied(t, y.reshape(start.shape))).ravel()

    span, limits = job.times[[0, -1]], {"rtol": rtol, "atol": rtol / 100}
    run = solve_ivp(slope, span, start.ravel(), "DOP853", job.times, **limits)
    found = np.moveaxis(run.y.reshape(*start.shape, -1), 0 if job.sites_first else -3, -3)
    return np.moveaxis(found, -1, -3)


def auto(job: Job, device: str = "cpu", method: Any = tp.Auto) -> tp.Result:
    state = tp.State(job.orbitals, np.eye(job.orbitals.shape[-1]))
    options: dict[str, Any] = {"method": method(tolerance=job.tolerance), "device": device}
    return tp.propagate(job.hamiltonian, state, job.times, keep_states=True, **options)


def error(found: Array | tp.State, exact: Array) -> float:
    """The largest Frobenius error of rho at any save time, over the norm of the first rho."""
    unit = torch.eye(exact.shape[-1], dtype=torch.complex128)
    state = found if isinstance(found, tp.State) else tp.State(found, unit, check=False)
    reference = tp.State(exact, unit, check=False)
    norms = torch.linalg.matrix_norm(reference.phi.mH @ reference.phi) / math.sqrt(len(unit))
    return (tp.measures.density_error(state.to("cpu"), reference) * norms).max().item()


def scripts(job: Job, exact: Array) -> list[Callable[[], Array]]:
    """Each script that meets the job's error, at the loosest setting that does."""
    for rtol in job.tolerance * 10 ** np.arange(1, -5, -0.5):
        seconds, found = best_time(general := partial(dop853, job, rtol), 0)
        if error(found, exact) <= job.tolerance:
            break
    steps = 1
    while job.strang:
        own, found = best_time(split := partial(job.strang, job.times, steps), 0)
        if (excess := error(found, exact) / job.tolerance) <= 1:
            return [general, split]
        # Its error goes as the step squared. The last rungs are at most a tenth apart.
        factor = min(max(0.9 * excess**0.5, 1.1), 8)
        if own * factor > _HOPELESS * seconds + 0.1:
            break
        steps = math.ceil(steps * factor)
    return [general]


def race(job: Job, device: str, budget: float) -> dict[str, Any]:
    """Where `Auto` picks a special method, its general one is timed too, to show the gain."""
    exact, result = dop853(job, max(job.tolerance * 1e-5, 1e-13)), auto(job, device)
    assert result.states is not None
    name = type(result.method).__name__
    if frame := getattr(result.method, "frame", None):
        name += f" {frame}"
    methods = [tp.Auto] if name == "DOP853" else [tp.Auto, DOP853]
    calls = [partial(auto, job, device, method) for method in methods]
    times = best_times(*calls, *scripts(job, exact), rounds=3 if budget else 1, budget=budget)
    ours, general, theirs = times[0], times[len(calls) - 1], min(times[len(calls) :])
    return {
        "method": name,
        "script_seconds": theirs,
        "auto_seconds": ours,
        "times_faster": theirs / ours,
        "gain_on_general": general / ours,
        "error_over_tolerance": error(result.states, exact) / job.tolerance,
    }
