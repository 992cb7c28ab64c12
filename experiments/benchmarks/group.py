"""Two processes of one thread against one: time, memory, and what they exchange in a step.

Times are wall seconds from the atoms to the current, with every ground state. Memory is the peak
of a process above what it held after a toy run of the same kind. The processes meet in a file, and
talk over the loopback interface. All run on the CPU.
"""

import datetime
import math
import multiprocessing
import os
import socket
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from ase.build import bulk

import torchpt as tp
from experiments.benchmarks.measure import peak_bytes

OMEGA = 0.057
OBLIQUE = (1, 2, 3)  # a polarization that leaves no symmetry
LARGE = 24**3  # k-points, for which the efficiency is estimated
# What that assumes: a device's speed on k-points over a core's, the seconds of an all-reduce among
# so many, and its bytes per second. Gloo passes data around a ring, and NCCL along a tree.
MACHINES: dict[str, tuple[float, Callable[[int], float], float]] = {
    "cores": (1, lambda count: 2 * (count - 1) * 30e-6, 1e9),
    "gpus": (50, lambda count: 2 * math.log2(count) * 10e-6, 1e10),
}

Problem = tuple[tp.Hamiltonian, tp.State, torch.Tensor, tp.Auto]


def light(direction: tuple[float, ...]) -> tp.Field:
    return tp.Field(
        tp.pulses.Sin2(0.09, OMEGA, 4 * math.pi / OMEGA), direction, "velocity", given="A"
    )


def saves(end: float) -> torch.Tensor:
    return torch.linspace(0, end, 21, dtype=torch.float64)


def silicon(mesh: int, cutoff: float, group: Any) -> tuple[tp.Hamiltonian, tp.State]:
    crystal = tp.Hamiltonian.from_atoms(bulk("Si", a=5.43), cutoff, kpoints=mesh, group=group)
    return crystal, tp.thermal_state(crystal, crystal.electrons, math.inf)


def plane_waves(direction: tuple[float, ...], mesh: int, toy: bool, group: Any) -> Problem:
    crystal, state = silicon(mesh, 3 if toy else 12, group)
    return crystal + light(direction), state, saves(2 if toy else 40), tp.Auto(1e-4)


def reduced(mesh: int, toy: bool, group: Any) -> Problem:
    coarse = silicon(2 if toy else 4, 3 if toy else 12, group)
    crystal = tp.reduce_basis(*coarse, kpoints=mesh, reach=0.09)
    state = tp.thermal_state(crystal, crystal.electrons, math.inf)
    return crystal + light(OBLIQUE), state, saves(2 if toy else 110), tp.Auto()


def model(mesh: int, toy: bool, group: Any) -> Problem:
    """Four orbitals on a cubic lattice, with drawn hoppings to the six neighbours."""
    bonds = 0.02 * np.random.default_rng(0).normal(size=(3, 4, 4))
    hoppings = np.concatenate(
        [np.diag([-0.2, -0.15, 0.15, 0.2])[None], bonds, bonds.swapaxes(1, 2)]
    )
    translations = np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)])
    centres = np.concatenate([np.zeros((1, 3)), 2 * np.eye(3)])
    solid = tp.Hamiltonian.from_tight_binding(
        8 * np.eye(3), translations, hoppings, kpoints=mesh, centres=centres, group=group
    )
    lit = solid + light(OBLIQUE) + tp.Relaxation(t2=100.0)
    return lit, tp.thermal_state(solid, 4, 100.0), saves(2 if toy else 110), tp.Auto(1e-4)


JOBS: dict[str, tuple[Callable[..., Problem], int]] = {
    "plane waves": (partial(plane_waves, OBLIQUE), 5),
    "plane waves, light along an axis": (partial(plane_waves, (0, 0, 1)), 5),
    "reduced basis": (reduced, 8),
    "tight binding": (model, 32),
}
FEWEST = {"plane waves": 1, "reduced basis": 2}  # For one k-point, the basis would be smaller.


def _counting(sizes: list[int]) -> None:
    """Note the bytes that this process gives to each collective from now on."""

    def counted(collective: Callable[..., Any], place: int, *arguments: Any, **options: Any) -> Any:
        sizes.append(arguments[place].nbytes)
        return collective(*arguments, **options)

    for name, place in ("all_reduce", 0), ("broadcast", 0), ("all_gather", 1):
        setattr(dist, name, partial(counted, getattr(dist, name), place))


def _timed(name: str, mesh: int, toy: bool, store: str, count: int, rank: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    build, group, sizes = JOBS[name][0], None, list[int]()
    if count > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = next(
            x for _, x in socket.if_nameindex() if x[:2] == "lo"
        )
        meeting, patience = dist.FileStore(store, count), datetime.timedelta(minutes=10)
        dist.init_process_group(
            "gloo", store=meeting, rank=rank, world_size=count, timeout=patience
        )
        group = dist.group.WORLD

    def run(problem: Problem) -> tp.Result:
        return tp.propagate(*problem[:3], method=problem[3], observables=["current"])

    run(build(2, True, group))
    held, start = peak_bytes("cpu"), time.perf_counter()
    problem = build(mesh, toy, group)
    _counting(sizes)
    solved, result = time.perf_counter(), run(problem)
    end, steps = time.perf_counter(), int(result.stats["steps"])
    if group is not None:
        dist.destroy_process_group()
    return {
        "seconds": end - start,
        "step_seconds": (end - solved) / steps,
        "megabytes": (peak_bytes("cpu") - held) / 1e6,
        "collectives": len(sizes) / steps,
        "bytes": sum(sizes) / steps,
        "largest": max(sizes, default=0),
        "current": result.observables["current"].numpy(),
    }


def on(count: int, name: str, mesh: int, toy: bool, grouped: bool = True) -> list[dict[str, Any]]:
    """What each of `count` fresh processes measures. One alone has no group."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool,
    ):
        return list(
            pool.map(
                partial(_timed, name, mesh, toy, f"{folder}/store", count * grouped), range(count)
            )
        )


def efficiencies(fixed: float, each: float, collectives: float, size: float) -> dict[str, Any]:
    """An estimate on `LARGE` k-points, if a step on K takes a core `fixed` + `each` K seconds."""

    def efficiency(count: int, speed: float, latency: Callable[[int], float], rate: float) -> float:
        step = fixed + each / speed * math.ceil(LARGE / count)
        step += collectives * latency(count) + 2 * size / rate
        return (fixed + each / speed * LARGE) / (count * step)

    return {
        name: {str(count): efficiency(count, *machine) for count in (8, 64, 512)}
        for name, machine in MACHINES.items()
    }


def race(name: str, toy: bool) -> dict[str, Any]:
    mesh = 2 if toy else JOBS[name][1]
    (one,), two = on(1, name, mesh, toy), on(2, name, mesh, toy)
    apart = np.abs(two[0]["current"] - one["current"]).max() / np.abs(one["current"]).max()
    found = {
        "kpoints": mesh**3,
        "seconds_on_one": one["seconds"],
        "times_faster": one["seconds"] / max(x["seconds"] for x in two),
        "megabytes_on_one": one["megabytes"],
        "memory_share": max(x["megabytes"] for x in two) / max(one["megabytes"], 1),
        "current_difference": float(apart),
        "collectives_per_step": two[0]["collectives"],
        "kilobytes_per_step": two[0]["bytes"] / 1e3,
        "largest_kilobytes": two[0]["largest"] / 1e3,
    }
    if toy:
        return found
    # Cores that share caches and memory slow each other down, even if they exchange nothing.
    beside = max(x["seconds"] for x in on(2, name, mesh, toy, grouped=False))
    found["times_faster_at_most"] = 2 * one["seconds"] / beside
    if name not in FEWEST:
        return found
    # What every process repeats is taken to be all of a step on the smallest mesh.
    fixed = on(1, name, FEWEST[name], toy)[0]["step_seconds"]
    each = (one["step_seconds"] - fixed) / (mesh**3 - FEWEST[name] ** 3)
    estimate = efficiencies(fixed, each, two[0]["collectives"], two[0]["bytes"])
    return found | {"repeated_step_seconds": fixed, "estimated_efficiency": estimate}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    return {name: race(name, quick) for name in (["tight binding"] if quick else JOBS)}
