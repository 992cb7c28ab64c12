"""Parallel transport against RK4 on crystals, under one cycle of 800 nm light along a cubic axis.

Both sides use the same H and the same irreducible k-points. `Auto` also records the current every
half unit of time, for which RK4 is not charged.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase.build import bulk

import torchpt as tp

TOLERANCE, CUTOFF, DURATION = 1e-4, 24, 112
FIELD, OMEGA = 0.005, 0.057
LIGHT = tp.Field(tp.pulses.Sin2(FIELD, OMEGA, DURATION), (0, 0, 1), "velocity")
KELVIN = 3.1668116e-6  # in hartree


@dataclass(frozen=True)
class Crystal:
    """`timed` steps of RK4 are scaled to the run."""

    element: str
    lattice: float
    cubic: bool
    kpoints: int | None
    xc: str
    timed: int
    beta: float = math.inf

    def start(self, cutoff: float, device: str) -> tuple[tp.Hamiltonian, tp.State]:
        atoms = bulk(self.element, a=self.lattice, cubic=self.cubic)
        still = tp.Hamiltonian.from_atoms(atoms, cutoff, xc=self.xc, kpoints=self.kpoints)
        state = tp.thermal_state(still, still.electrons, self.beta, tolerance=1e-6, device=device)
        return still + LIGHT, state


CRYSTALS = {
    "silicon": Crystal("Si", 5.43, False, 4, "pbe", 12),
    "aluminium": Crystal("Al", 4.05, True, 2, "pbe", 4, 1 / (8000 * KELVIN)),
    "hybrid": Crystal("Si", 5.43, True, None, "hse06", 2),
}


def timed(*arguments: Any, **options: Any) -> tuple[float, tp.Result]:
    """`propagate`, and its seconds. On one thread those are CPU time, which others disturb less."""
    alone = torch.get_num_threads() == 1 and arguments[1].phi.is_cpu
    clock: Callable[[], float] = time.process_time if alone else time.perf_counter
    start = clock()
    result = tp.propagate(*arguments, **options)
    return clock() - start, result


def error(hamiltonian: tp.Hamiltonian, state: tp.State | None, exact: tp.State | None) -> float:
    assert state is not None
    assert exact is not None
    return tp.measures.density_error(state, exact, block_dims=len(hamiltonian.blocks)).max().item()


def race(crystal: Crystal, cutoff: float, end: float, device: str, fixed: bool) -> dict[str, Any]:
    """`Auto` against RK4. With `fixed`, also the longest fixed step that meets the tolerance."""
    problem = crystal.start(cutoff, device)
    step = 2 * math.sqrt(2) / ((math.sqrt(2 * cutoff) + FIELD / OMEGA) ** 2 / 2)

    def rk4(count: int) -> float:
        return timed(*problem, [0, count * step], method=tp.RK4(step))[0]

    _, one, before = rk4(1), rk4(1), rk4(1 + crystal.timed)  # the first call fills the caches
    saves = np.arange(0, end + 0.25, 0.5)
    seconds, auto = timed(*problem, saves, method=tp.Auto(TOLERANCE), observables=["current"])
    more = (before + rk4(1 + crystal.timed)) / 2  # as the machine's speed drifts
    baseline = one + (more - one) / crystal.timed * (end / step - 1)

    def entry(seconds: float, run: tp.Result) -> dict[str, Any]:
        return {
            "method": repr(run.method),
            "seconds": seconds,
            "times_faster": baseline / seconds,
            "evaluations_per_time": run.stats["evaluations"].item() / end,
            "steps": run.stats["steps"].item(),
        }

    figures = {"rk4": {"step": step, "seconds": baseline}, "auto": entry(seconds, auto)}
    if fixed:
        times, tight = np.linspace(0, end, 5), tp.Anderson(tolerance=3e-5)
        method = tp.PTGauss(end / 24, order=8, solver=tight)
        exact = tp.propagate(*problem, times, method=method, keep_states=True)
        figures["auto"]["final_error"] = error(problem[0], auto.final, exact.final)
        for count in (16, 20, 24, 32):
            method = tp.PTGauss(end / count, order=6, solver=tp.Anderson(tolerance=1e-3))
            seconds, run = timed(*problem, times, method=method, keep_states=True)
            missed = error(problem[0], run.states, exact.states)
            figures["fixed"] = entry(seconds, run) | {"error": missed}
            if missed <= TOLERANCE:
                break
    return figures


def check(crystal: Crystal, cutoff: float, end: float, device: str) -> dict[str, float]:
    """The largest error of `Auto`, at times inside its steps too, against a tight run."""
    problem, times = crystal.start(cutoff, device), np.arange(0, end + 0.25, 0.5)
    tight = tp.PTGauss(tolerance=TOLERANCE / 10, order=8)
    run, exact = (
        tp.propagate(*problem, times, method=method, keep_states=True)
        for method in (tp.Auto(TOLERANCE), tight)
    )
    assert run.error_estimate is not None
    missed = error(problem[0], run.states, exact.states)
    return {"cutoff": cutoff, "error": missed, "estimate": run.error_estimate.max().item()}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    if quick:
        small = Crystal("Si", 5.43, False, None, "lda", 2)
        return {"silicon": race(small, 5, 8, device, True) | {"check": check(small, 5, 8, device)}}
    return {
        name: race(crystal, CUTOFF, DURATION, device, name == "silicon")
        | {"check": check(crystal, 5, DURATION, device)}
        for name, crystal in CRYSTALS.items()
    }
