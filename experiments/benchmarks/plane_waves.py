"""Plane waves: the ground state beside Quantum ESPRESSO, the cost of H, symmetry, and large cells.

The race needs `pw.x` and `mpirun` on the path, and the pseudopotential `Si.pz-vbc.UPF` in the
folder ESPRESSO_PSEUDO. Debian's `quantum-espresso` and `quantum-espresso-data` provide them.
"""

import math
import os
import re
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from ase.build import bulk

import torchpt as tp
from experiments.benchmarks.measure import Products, alone, best_time, best_times, peak_bytes
from experiments.benchmarks.outside import without_programs
from torchpt.core import heap
from torchpt.core.constants import BOHR
from torchpt.core.state import Factors

LATTICE, CUTOFF = 10.26, 12
PSEUDO = Path(os.environ.get("ESPRESSO_PSEUDO", "/usr/share/espresso/pseudo"), "Si.pz-vbc.UPF")
LIGHT = tp.Field(tp.pulses.Sin2(0.005, 0.057, 220), (0, 0, 1), "velocity")
INPUT = """&control
pseudo_dir='{pseudo.parent}', disk_io='none'
/
&system
ibrav=1, celldm(1)={lattice}, nat=8, ntyp=1, ecutwfc={rydberg}, nr1={fft}, nr2={fft}, nr3={fft},
nosym=.true., noinv=.true., input_dft='pw'
/
&electrons
conv_thr=1e-10
/
ATOMIC_SPECIES
Si 28.0855 {pseudo.name}
ATOMIC_POSITIONS crystal
{sites}
K_POINTS automatic
2 2 2 0 0 0
"""


def silicon(cells: int = 0) -> Any:
    """The primitive cell, or `cells` cubic ones along each axis."""
    return bulk("Si", a=LATTICE * BOHR, cubic=cells > 0).repeat(max(cells, 1))


def espresso(cutoff: float, fft: int, ranks: int) -> dict[str, float]:
    """Run pw.x on 8 atoms, with one pool of k-points for each of `ranks` processes."""
    sites = "\n".join("Si {} {} {}".format(*x) for x in silicon(1).get_scaled_positions())
    text = INPUT.format(pseudo=PSEUDO, lattice=LATTICE, rydberg=2 * cutoff, fft=fft, sites=sites)
    launch = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-np", str(ranks)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "si.in").write_text(text)
        command = [*launch, "pw.x", "-nk", str(ranks), "-in", "si.in"]
        serial = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        log = subprocess.check_output(command, cwd=folder, env=serial, text=True)

    def found(pattern: str) -> float:
        return float(re.findall(pattern, log)[-1])

    # Each band takes two transforms in h_psi, and one in each of the sums over bands.
    summed = 16 * 8 / ranks * found(r"sum_band +:.*\( *(\d+) calls")
    applied = (found(r"fftw +:.*\( *(\d+) calls") - summed) / 2
    return {
        "seconds": found(r"PWSCF +:.* ([\d.]+)s WALL"),
        "energy": found(r"! +total energy += +(\S+)") / 2,
        "per_band": found(r"h_psi +:.* ([\d.]+)s WALL") / applied,
    }


def race(device: str, cutoff: float, rounds: int, peer: bool) -> dict[str, Any]:
    """From the atoms to the ground state. Neither side's time counts the loading of its code.

    Without its `peer`, torchpt runs alone, and with its default pseudopotential.
    """
    files: dict[str, Any] = {"pseudopotentials": {"Si": PSEUDO}} if peer else {}
    build = partial(tp.Hamiltonian.from_atoms, silicon(1), cutoff, kpoints=2, **files)

    def solve(symmetry: bool, tolerance: float | None) -> tp.State:
        hamiltonian = build(symmetry=symmetry)
        return tp.thermal_state(hamiltonian, 32, math.inf, tolerance=tolerance, device=device)

    hamiltonian, cores = build(symmetry=False), torch.get_num_threads()
    settings = {"default": (False, None), "equal_error": (False, 1e-5), "symmetric": (True, None)}
    peers = []
    runs: dict[str, tuple[float, tp.State]] = {}
    for _ in range(rounds):
        if peer:
            peers.append(espresso(cutoff, hamiltonian.fft[0], min(2 ** int(math.log2(cores)), 8)))
        for name, setting in settings.items():
            seconds, state = best_time(partial(solve, *setting), 0)
            runs[name] = min(seconds, runs.get(name, (seconds,))[0]), state
    figures: dict[str, Any] = {}
    for name, (seconds, state) in runs.items():
        still = tp.propagate(hamiltonian, state, [0], method=tp.RK4(1), observables=["energy"])
        energy = still.observables["energy"].item()
        figures[name] = {"seconds": seconds, "energy": energy}
    torch.set_num_threads(1)
    ours = application(hamiltonian, runs["default"][1])["seconds"] / (16 * 8)
    torch.set_num_threads(cores)
    figures["one_band_on_one_core"] = {"seconds": ours}
    if peer:
        fastest = min(peers, key=lambda run: run["seconds"])
        figures["pw.x"] = {"seconds": fastest["seconds"], "energy": fastest["energy"]}
        for name in runs:
            figures[name]["over_pw.x"] = figures[name]["seconds"] / fastest["seconds"]
        theirs = min(espresso(cutoff, hamiltonian.fft[0], 1)["per_band"] for _ in range(rounds))
        figures["one_band_on_one_core"]["over_h_psi"] = ours / theirs
    return figures


@torch.no_grad()
def application(hamiltonian: tp.Hamiltonian, state: tp.State) -> dict[str, float]:
    """H Phi against its FFTs and products alone, and H(t, rho) Phi with its density and fields."""
    system = (hamiltonian + LIGHT)._bind((), state.phi.dtype, state.phi.device)
    factors, t = Factors.of(state, (), hamiltonian.blocks), state.phi.real.new_full((1,), 50.0)
    fixed = partial(system.operator(t, system.density(factors)), factors.phi.clone())

    def moving() -> torch.Tensor:
        return system.operator(t.add_(1e-3), system.density(factors))(factors.phi)

    with Products() as products:
        fixed()
    with heap.retained(16 * factors.phi.numel(), True):  # as during a run
        seconds, bare, whole = best_times(fixed, products.replay, moving, budget=0.1)
    return {"seconds": seconds, "over_products": seconds / bare, "with_density_and_fields": whole}


def symmetry_gain(device: str, cutoff: float, mesh: int) -> dict[str, Any]:
    """PBE silicon under light along a cubic axis, on the whole mesh and on the irreducible one."""
    seconds, currents = [], []
    for symmetry in (False, True):
        options = {"xc": "pbe", "kpoints": mesh, "symmetry": symmetry}
        hamiltonian = tp.Hamiltonian.from_atoms(silicon(), cutoff, **options)  # type: ignore[arg-type]
        start = time.perf_counter()
        state = tp.thermal_state(hamiltonian, 8, math.inf, device=device)
        middle = time.perf_counter()
        run = tp.propagate(
            hamiltonian + LIGHT, state, [0, 10], method=tp.PTGauss(2.5), observables=["current"]
        )
        seconds.append((middle - start, time.perf_counter() - middle))
        currents.append(run.observables["current"][-1])
    return {
        "ground_state": seconds[0][0] / seconds[1][0],
        "run": seconds[0][1] / seconds[1][1],
        "current_differs_by": (currents[0] - currents[1]).abs().max().item(),
        "application": application(hamiltonian, state),
    }


def large_cell(device: str, cutoff: float, cells: int) -> dict[str, Any]:
    """The ground state of PBE silicon at Gamma, and one PT step under the light."""
    before, start = peak_bytes(device), time.perf_counter()
    hamiltonian = tp.Hamiltonian.from_atoms(silicon(cells), cutoff, xc="pbe")
    state = tp.thermal_state(hamiltonian, hamiltonian.electrons, math.inf, device=device)
    middle = time.perf_counter()
    run = tp.propagate(hamiltonian + LIGHT, state, [0, 2], method=tp.PTIM(2.0))
    return {
        "atoms": 8 * cells**3,
        "ground_state_seconds": middle - start,
        "step_seconds": time.perf_counter() - middle,
        "step_evaluations": run.stats["evaluations"].item(),
        "peak_gigabytes": peak_bytes(device) / 1e9,
        "added_gigabytes": (peak_bytes(device) - before) / 1e9,
        "application": application(hamiltonian, state),
    }


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    debian = "quantum-espresso quantum-espresso-data"
    skipped = without_programs("pw.x", "mpirun", PSEUDO, debian=debian, quick=quick)
    cutoff, rounds = (4, 1) if quick else (CUTOFF, 3)
    figures: dict[str, Any] = {"race": race(device, cutoff, rounds, not skipped) | skipped}
    figures["symmetry"] = symmetry_gain(device, *((4, 2) if quick else (24, 4)))
    sizes = [(4, 1)] if quick else [(CUTOFF, 1), (CUTOFF, 2)]
    return figures | {"cells": [alone(large_cell, device, *size) for size in sizes]}
