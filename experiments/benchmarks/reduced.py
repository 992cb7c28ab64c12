"""A reduced basis against plane waves at 24 hartree: the error of its current, and its speed.

The light is two cycles at 800 nm along a direction that leaves no symmetry. Times are CPU seconds
on one thread, from the atoms to the current, with every ground state. Plane waves take the same
time for each k-point on any mesh, so they run on a small one, at a tolerance ten times as loose.
"""

import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from ase.build import bulk

import torchpt as tp
from experiments.benchmarks.measure import alone, peak_bytes
from experiments.benchmarks.mesh_memory import run_file

OMEGA, REACH = 0.057, 0.09
FEMTOSECONDS_30 = 1240


class Case(NamedTuple):
    atoms: Any
    options: dict[str, Any]
    beta: float = math.inf


class Sizes(NamedTuple):
    cutoff: float = 24
    small: int = 3
    fine: int = 10
    duration: float = 4 * math.pi / OMEGA


def cases() -> dict[str, Case]:
    arsenide = {"pseudopotentials": {"Ga": "gth-pbe-q3"}, "xc": "pbe"}
    return {
        "Si": Case(bulk("Si", a=5.43), {}),
        "GaAs, PBE": Case(bulk("GaAs", "zincblende", a=5.65), arsenide),
        "warm Al": Case(bulk("Al"), {}, 100),
    }


def current(
    case: Case, sizes: Sizes, mesh: int, reduced: bool, device: str
) -> tuple[float, int, tp.Result]:
    """The time for each k-point, the size of the basis, and the run."""

    def solved(hamiltonian: tp.Hamiltonian) -> tuple[tp.Hamiltonian, tp.State]:
        electrons = hamiltonian.electrons
        return hamiltonian, tp.thermal_state(hamiltonian, electrons, case.beta, device=device)

    start, first = time.process_time(), min(sizes.fine, 4) if reduced else mesh
    crystal = tp.Hamiltonian.from_atoms(case.atoms, sizes.cutoff, kpoints=first, **case.options)
    hamiltonian, state = solved(crystal)
    if reduced:
        hamiltonian, state = solved(tp.reduce_basis(hamiltonian, state, kpoints=mesh, reach=REACH))
    pulse = tp.pulses.Sin2(REACH, OMEGA, sizes.duration)
    result = tp.propagate(
        hamiltonian + tp.Field(pulse, (1, 2, 3), "velocity", given="A"),
        state,
        torch.linspace(0, sizes.duration, 111, dtype=torch.float64),
        method=None if reduced else tp.Auto(1e-4),
        observables=["current"],
    )
    return (time.process_time() - start) / mesh**3, hamiltonian.size, result


def race(case: Case, sizes: Sizes, device: str) -> dict[str, float]:
    theirs, waves, exact = current(case, sizes, sizes.small, False, device)
    found = current(case, sizes, sizes.small, True, device)[2].observables["current"]
    ours, size, fine = current(case, sizes, sizes.fine, True, device)
    expected = exact.observables["current"]
    return {
        "plane_waves": waves,
        "functions": size,
        "current_error": ((found - expected).abs().max() / expected.abs().max()).item(),
        "leakage": fine.stats["leakage"].item(),
        "seconds_per_kpoint": ours,
        "plane_wave_seconds_per_kpoint": theirs,
        "times_faster": theirs / ours,
    }


def from_a_run_file(cutoff: float, mesh: int, stop: float, device: str) -> dict[str, float]:
    """Silicon under 30 fs of light at 1600 nm along an axis, with the default outputs."""
    torch.set_num_threads(1)
    pulse = f'{{ type = "sin2", amplitude = 0.1, omega = 0.0285, duration = {FEMTOSECONDS_30} }}'
    light = f'{{ type = "field", given = "A", polarization = [0, 0, 1], pulse = {pulse} }}'
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        text = run_file("silicon", cutoff, mesh, light, "reduced = {}", stop, every=4)
        (file := Path(folder, "run.toml")).write_text(text)
        assert not tp.run(file, Path(folder, "out"), device=device).failures
    return {"seconds": time.process_time(), "peak_gigabytes": peak_bytes(device) / 1e9}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    chosen, cores = cases(), torch.get_num_threads()
    if quick:
        return {"races": {"warm Al": race(chosen["warm Al"], Sizes(16, 3, 3, 40), device)}}
    torch.set_num_threads(1)
    races = {name: race(case, Sizes(), device) for name, case in chosen.items()}
    torch.set_num_threads(cores)
    return {"races": races, "silicon_16": alone(from_a_run_file, 24, 16, FEMTOSECONDS_30, device)}
