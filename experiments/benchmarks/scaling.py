"""How time and peak memory grow with ten times the members, the grid points and the steps."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchpt as tp
from experiments.benchmarks.measure import alone, best_time, peak_bytes


def _job(method: str, device: str, members: int, points: int, steps: int) -> tuple[float, int]:
    """Seconds and added bytes for eight plane waves in a driven lattice of fixed spacing."""

    def run(members: int, points: int, steps: int) -> None:
        pulse = tp.pulses.Continuous(1.0, np.linspace(1, 2, members))
        terms = [tp.Kinetic(), tp.Potential(torch.cos), tp.Drive(torch.sin, pulse)]
        grid = tp.Grid(0, points * math.pi / 8, points, stencil=2)
        waves = np.exp(2j * math.pi / points * np.outer(np.arange(points), np.arange(8)))
        state = tp.State(waves / math.sqrt(points), np.diag(np.linspace(1, 0.3, 8)))
        options: dict[str, Any] = {"method": getattr(tp, method)(0.02), "device": device}
        tp.propagate(tp.Hamiltonian(grid, terms), state, [0, 0.02 * steps], **options)

    run(1, 16, 1)
    before = peak_bytes(device)
    return best_time(lambda: run(members, points, steps), 1.0)[0], peak_bytes(device) - before


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    base = (
        {"members": 1, "points": 16, "steps": 1}
        if quick
        else {"members": 16, "points": 2048, "steps": 5}
    )
    found: dict[str, Any] = {}
    for method in ("Splitting",) if quick else ("Splitting", "PTIM"):
        seconds, size = alone(_job, method, device, *base.values())
        found[method] = {"seconds": seconds, "megabytes": size / 1e6}
        for name in ["steps"] if quick else base:
            larger = alone(_job, method, device, *(base | {name: 10 * base[name]}).values())
            found[method][name] = {"time": larger[0] / seconds, "memory": larger[1] / max(size, 1)}
    return found
