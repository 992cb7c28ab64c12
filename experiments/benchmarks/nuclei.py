"""Moving nuclei: what they add to the time of a step, and silicon's optical phonon."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import constants
from scipy.optimize import curve_fit

import torchpt as tp
from experiments.benchmarks.measure import best_times
from experiments.benchmarks.plane_waves import CUTOFF, LIGHT, silicon
from torchpt.core.constants import BOHR

WAVENUMBERS = constants.value("hartree-inverse meter relationship") / 100
ABINIT = 573.0195  # per cm, from its perturbation theory at 12 hartree on the same grid and mesh
SHIFT = 0.01  # bohr along each axis, by which the two atoms start further apart


def displaced(cutoff: float, cells: int = 0, **options: Any) -> tp.Hamiltonian:
    atoms = silicon(cells)
    atoms.positions[1] += SHIFT * BOHR
    return tp.Hamiltonian.from_atoms(atoms, cutoff, **options)


def step_time(device: str, hamiltonian: tp.Hamiltonian, rounds: int) -> dict[str, float]:
    """The time of a step under a pulse, with moving nuclei over that with fixed ones.

    The time of a run's set-up, which is that of a run with no steps, is taken off both.
    """
    state = tp.thermal_state(hamiltonian, hamiltonian.electrons, math.inf, device=device)
    sides, ratios = (hamiltonian + LIGHT, hamiltonian + LIGHT + tp.Nuclei()), {}
    for name, method, end in (("PTGauss(2)", tp.PTGauss(2.0), 8), ("Auto", tp.Auto(1e-6), 12)):
        steps: dict[tp.Hamiltonian, float] = {}

        def run(side: tp.Hamiltonian, times: list[int], method: Any, steps: Any = steps) -> None:
            steps[side] = tp.propagate(side, state, times, method=method).stats["steps"].item()

        runs = [partial(run, side, times, method) for side in sides for times in ([0], [0, end])]
        start, fixed, moving_start, moving = best_times(*runs, rounds=rounds, budget=0)
        ratios[name] = (moving - moving_start) / (fixed - start) * steps[sides[0]] / steps[sides[1]]
    return ratios


def phonon(device: str, cutoff: float, duration: float) -> dict[str, float]:
    """The frequency of a cosine that is fitted to the bond, and how well the energy is kept."""
    hamiltonian = displaced(cutoff, kpoints=2, fft=24 if cutoff == CUTOFF else None)
    state = tp.thermal_state(hamiltonian, 8, math.inf, device=device)
    times = torch.linspace(0, duration, 25, dtype=torch.float64)
    names = ["positions", "energy", "energy_nuclear_kinetic"]
    run = tp.propagate(
        hamiltonian + tp.Nuclei(), state, times, method=tp.Auto(1e-6), observables=names
    )
    positions, energy, kinetic = (x.cpu().numpy() for x in run.observables.values())
    bond, guess = (positions[:, 1] - positions[:, 0]).mean(1), ABINIT / WAVENUMBERS

    def cosine(t: np.ndarray, omega: float, size: float) -> np.ndarray:
        return bond[0] + size * (np.cos(omega * t) - 1)

    frequency = curve_fit(cosine, times.numpy(), bond, (guess, SHIFT))[0][0] * WAVENUMBERS
    return {
        "per_cm": frequency,
        "over_abinit": frequency / ABINIT,
        "energy_drift_over_phonon_energy": np.abs(energy - energy[0]).max() / kinetic.max(),
        "steps": run.stats["steps"].item(),
    }


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    cutoff, rounds = (4, 1) if quick else (CUTOFF, 3)
    systems = {
        "2 atoms, 2 x 2 x 2": displaced(cutoff, kpoints=2),
        "8 atoms, Gamma": displaced(cutoff, 1),
    }
    figures = {name: step_time(device, system, rounds) for name, system in systems.items()}
    period = math.tau * WAVENUMBERS / ABINIT
    return figures | {"phonon": phonon(device, cutoff, period / (100 if quick else 1))}
