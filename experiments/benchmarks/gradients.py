"""The cost of a gradient in forward runs, its memory, and a comparison with dynamiqs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpt as tp
from experiments.benchmarks import peers, workloads
from experiments.benchmarks.measure import alone, best_time, best_times, peak_bytes
from experiments.benchmarks.outside import without_packages


def _loss(work: workloads.Workload, method: Any, weights: Tensor, times: Any) -> Tensor:
    """The last dipole, with a further drive that is a sine series with the given weights."""
    modes = torch.arange(1, len(weights) + 1, dtype=torch.float64)
    drive = tp.Drive(work.profile, lambda t: torch.sin(t[..., None] * modes / 50) @ weights)
    options = {"method": method, "observables": ["dipole"]}
    result = tp.propagate(work.hamiltonian + drive, work.state, times, **options)
    return result.observables["dipole"][..., -1, 0].sum()


def _weights(count: int) -> Tensor:
    return torch.full((count,), 1 / count, dtype=torch.float64, requires_grad=True)


def _cost(loss: Callable[[], Tensor], quick: bool) -> float:
    calls = torch.no_grad()(loss), lambda: loss().backward()
    forward, both = best_times(*calls, rounds=1 if quick else 2, budget=0 if quick else 0.5)
    return both / forward


def _megabytes(device: str, steps: int, quick: bool) -> float:
    work = workloads.workload("lattice", device, quick)
    loss = partial(_loss, work, tp.Splitting(1 / steps, order=2), _weights(1))
    loss([0, 1 / steps]).backward()
    before = peak_bytes(device)
    loss([0, 1]).backward()
    return (peak_bytes(device) - before) / 1e6


def _against_dynamiqs(work: workloads.Workload, quick: bool) -> dict[str, Any]:
    """The gradient of the summed last dipole in every frequency and amplitude of the ensemble."""

    def ours(method: Any) -> np.ndarray:
        leaves = [torch.tensor(x, requires_grad=True) for x in (work.omega, work.amplitude)]
        hamiltonian = tp.models.driven_lattice(2, 16, *leaves)
        options = {"method": method, "observables": ["dipole"]}
        result = tp.propagate(hamiltonian, work.state, work.times, **options)
        return np.stack(torch.autograd.grad(result.observables["dipole"][:, -1].sum(), leaves))

    def theirs(tolerance: float) -> Callable[[], np.ndarray]:
        """Two forward passes serve all members, and take a third of the time of reverse mode."""
        import dynamiqs
        import jax

        mode = dynamiqs.gradient.Forward()
        orbitals = peers.dynamiqs_function(work, tolerance, "Dopri8", gradient=mode)

        def dipoles(omega: Any, amplitude: Any) -> Any:
            last = orbitals(omega, amplitude)[:, -1]
            return (last.real**2 + last.imag**2) @ work.x @ work.occupations

        def gradient(*point: Any) -> list[Any]:
            one, zero = np.ones_like(work.omega), np.zeros_like(work.omega)
            return [jax.jvp(dipoles, point, way)[1] for way in ((one, zero), (zero, one))]

        compiled = jax.jit(gradient).lower(work.omega, work.amplitude).compile()
        return lambda: np.stack(compiled(work.omega, work.amplitude))

    exact = ours(tp.Splitting(0.125))
    found: dict[str, Any] = {}
    ladders = {
        "torchpt": (partial(ours, tp.Splitting(1 / count)) for count in (1, 2, 3)),
        "dynamiqs": (theirs(tolerance) for tolerance in (1e-5, 3e-6, 1e-6, 1e-7)),
    }
    if skipped := without_packages("dynamiqs", quick=quick):
        del ladders["dynamiqs"]
    for name, ladder in ladders.items():
        for call in ladder:
            seconds, gradient = best_time(call, 0 if quick else 3)
            error = float(np.linalg.norm(gradient - exact) / np.linalg.norm(exact))
            found |= {f"{name}_seconds": seconds, f"{name}_error": error}
            if error <= 1e-4:
                break
    if skipped:
        return found | skipped
    return found | {"dynamiqs_over_torchpt": found["dynamiqs_seconds"] / found["torchpt_seconds"]}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    lattice, trap = (workloads.workload(name, device, quick) for name in ("lattice", "trap"))
    cases = {
        "lattice, Auto": (lattice, tp.Auto(1e-7), 1.0),
        "lattice, Splitting": (lattice, tp.Splitting(0.05), 1.0),
        "lattice, PTIM": (lattice, tp.PTIM(0.01), 0.1),
        "trap, Auto": (trap, tp.Auto(1e-4), 0.2),
        "trap, Exponential": (trap, tp.Exponential(0.0125), 0.2),
        "trap, PTIM": (trap, tp.PTIM(0.01), 0.1),
    }
    found: dict[str, Any] = {}
    for name, (work, method, end) in cases.items():
        loss = partial(_loss, work, method, times=[0, end / 5 if quick else end])
        found[name] = {n: _cost(partial(loss, _weights(n)), quick) for n in (1, 1000)}
    lengths = (10,) if quick else (100, 10_000)
    found["added_megabytes"] = {n: alone(_megabytes, device, n, quick) for n in lengths}
    ensemble = workloads.workload("ensemble", device, quick)
    return found | {"ensemble": _against_dynamiqs(ensemble, quick)}
