"""A warm three-dimensional electron cluster under a slow pulse: PT against RK4."""

import math
import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import torchpt as tp
from experiments.benchmarks.measure import alone, best_time, peak_bytes

TARGET = 1e-4
_DURATION = 40.0
# Left alone, glibc may return each step's temporaries to the system, which can halve RK4's speed.
_KEPT_HEAP = {"MALLOC_TRIM_THRESHOLD_": "4000000000", "MALLOC_MMAP_THRESHOLD_": "33554432"}


def cluster(points: int, exchange: bool) -> tp.Hamiltonian:
    """A smooth well in a periodic box 16 bohr wide, pushed once, slowly, along x."""
    pulse = tp.pulses.Sin2(0.02, 0.0, _DURATION, phase=math.pi / 2)
    terms = [
        tp.Kinetic(),
        tp.Potential(lambda x, y, z: -5 * torch.exp(-(x**2 + 1.1 * y**2 + 1.2 * z**2) / 24)),
        tp.Drive(lambda x, y, z: 8 / math.pi * torch.sin(math.pi / 8 * x), pulse),
        tp.Hartree(tp.kernels.Coulomb()),
    ]
    if exchange:  # a screened hybrid
        terms += [tp.LDA(exchange=0.75), tp.Exchange(tp.kernels.Yukawa(0.2), 0.25)]
    else:
        terms += [tp.LDA()]
    return tp.Hamiltonian(tp.Grid((-8, -8, -8), (8, 8, 8), points), terms, "restricted")


def _stable_step(hamiltonian: tp.Hamiltonian) -> float:
    """2 sqrt(2) / ||H||, with the largest kinetic energy for ||H||, which is right to about 1%."""
    assert hamiltonian.grid is not None
    return 2 * math.sqrt(2) / sum((math.pi / dx) ** 2 / 2 for dx in hamiltonian.grid.spacing)


def _race(device: str, points: int, duration: float, exchange: bool) -> dict[str, Any]:
    hamiltonian = cluster(points, exchange)
    state = tp.thermal_state(hamiltonian, 16, 40.0, rank=20, tolerance=1e-6, device=device)

    def run(method: Any, end: float = duration) -> tuple[float, tp.State]:
        options = {"method": method, "keep_states": True}
        call = partial(tp.propagate, hamiltonian, state, [0, end / 2, end], **options)
        seconds, result = best_time(call, 0)
        assert result.states is not None
        return seconds, result.states

    def first_accurate(methods: Iterable[Any]) -> dict[str, Any]:
        for method in methods:
            seconds, states = run(method)
            error = tp.measures.density_error(states, exact).max().item()
            if error <= TARGET:
                break
        return {"method": repr(method), "seconds": seconds, "error": error}

    step = _stable_step(hamiltonian)
    if exchange:  # every RK4 step costs the same, and all of them would take a quarter of an hour
        timed = min(20, math.ceil(duration / step))
        baseline = run(tp.RK4(step), timed * step)[0] * duration / (timed * step)
        exact = run(tp.PTGauss(2.0, order=6, solver=tp.Anderson(tolerance=3e-6)))[1]
    else:
        baseline, exact = run(tp.RK4(step))[0], run(tp.Splitting(0.5))[1]
    solver = tp.Anderson(tolerance=3e-4)
    found = {"pt": first_accurate(tp.PTGauss(h, solver=solver) for h in (20 / 9, 2, 20 / 12, 1))}
    if not exchange:
        found["splitting"] = first_accurate(tp.Splitting(h) for h in (2, 20 / 14, 1))
    ratios = {f"rk4_over_{name}": baseline / entry["seconds"] for name, entry in found.items()}
    moved = tp.measures.density_error(exact, state).max().item()
    return found | ratios | {"rk4_step": step, "rk4_seconds": baseline, "change_of_rho": moved}


def _gigabytes(device: str, points: int) -> dict[str, float]:
    """The peak so far after the start and after steps of each method, with 32 orbitals."""
    hamiltonian = cluster(points, False)
    state = tp.thermal_state(hamiltonian, 16, 40.0, rank=32, tolerance=1e-3, device=device)
    peaks = {"thermal_state": peak_bytes(device) / 1e9}
    methods: list[Any] = [tp.Auto(1e-4), tp.PTIM(0.2), tp.PTGauss(0.2)]
    for method in methods:
        tp.propagate(hamiltonian, state, [0, 0.2], method=method, observables=["energy"])
        peaks[type(method).__name__] = peak_bytes(device) / 1e9
    return peaks


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    if quick:
        lda, hybrid = _race(device, 12, 4.0, False), _race(device, 12, 2.0, True)
        return {"lda": lda, "hybrid": hybrid, "gigabytes_at_8": _gigabytes(device, 8)}
    with patch.dict(os.environ, _KEPT_HEAP):
        lda, hybrid = (alone(_race, device, 32, _DURATION, exchange) for exchange in (False, True))
    return {"lda": lda, "hybrid": hybrid, "gigabytes_at_64": alone(_gigabytes, device, 64)}
