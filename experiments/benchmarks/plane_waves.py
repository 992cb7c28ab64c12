"""Plane waves: the default after a kick, the gain from symmetry, and large cells."""

import math
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from ase.build import bulk, graphene

import torchpt as tp
from experiments.benchmarks.measure import Products, alone, best_times, peak_bytes
from torchpt.core import heap, probes
from torchpt.core.constants import BOHR
from torchpt.core.state import Factors

LATTICE, CUTOFF = 10.26, 12
LIGHT = tp.Field(tp.pulses.Sin2(0.005, 0.057, 220), (0, 0, 1), "velocity")


def silicon(cells: int = 0) -> Any:
    """The primitive cell, or `cells` cubic ones along each axis."""
    return bulk("Si", a=LATTICE * BOHR, cubic=cells > 0).repeat(max(cells, 1))


class Kicked(NamedTuple):
    """A crystal with the `options` of `from_atoms`, which is kicked along x and then left alone."""

    atoms: Any
    cutoff: float
    options: dict[str, Any]
    strength: float = 1e-3
    duration: float = 300
    beta: float = math.inf


def kicked_crystals() -> dict[str, Kicked]:
    iron, sheet = bulk("Fe", a=2.87), graphene("BN", a=2.5, vacuum=4.0)
    iron.set_initial_magnetic_moments([2.3])
    sheet.pbc = True
    return {
        "Si at 5": Kicked(silicon(), 5, {"kpoints": 4, "kshift": 0.5}),
        "Si at 12, 1e-4": Kicked(silicon(), 12, {"kpoints": 4}, 1e-4),
        "Si at 24": Kicked(silicon(), 24, {"kpoints": 2}, duration=150),
        "Si at 12, 1e-2": Kicked(silicon(), 12, {"kpoints": 2}, 1e-2),
        "diamond, PBE, at 40": Kicked(bulk("C"), 40, {"kpoints": 2, "xc": "pbe"}, duration=100),
        "warm Al at 10, 1e-2": Kicked(bulk("Al"), 10, {"kpoints": 4}, 1e-2, beta=100),
        "Fe at 20": Kicked(iron, 20, {"kpoints": 2, "spin": "polarized"}, duration=100, beta=100),
        "hBN at 15": Kicked(sheet, 15, {"kpoints": (3, 3, 1)}, duration=100),
    }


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


@torch.no_grad()
def stable_step(hamiltonian: tp.Hamiltonian, state: tp.State) -> float:
    """RK4's longest, 2^1.5 over the highest level. The power method finds that from below."""
    system = hamiltonian._bind((), state.phi.dtype, state.phi.device)
    factors = Factors.of(state, (), hamiltonian.blocks)
    operator = system.operator(system.epsilon.new_zeros(1), system.density(factors))
    mask = system.space.plane_waves("The benchmark").mask(state.phi.device)
    vector = (probes.chirp(mask.shape[1:], factors.phi) * mask)[None, :, None]
    for _ in range(60):
        vector = operator(vector / vector.norm(dim=-1, keepdim=True))
    return 2**1.5 / vector.norm(dim=-1).max().item()


def after_a_kick(device: str, case: Kicked, share: float = 0.05) -> dict[str, float]:
    """The default against RK4 at its longest stable step, in CPU time and with set-up and saves.

    Both record the current about once in a unit of time, which is a whole number of RK4's steps.
    RK4 takes a `share` of the run, and the time of those steps is scaled. It keeps that step even
    where its current is off by more than 1e-3. The errors, over the peak, are those within the
    share, against RK4 at a third of the step.
    """
    with warnings.catch_warnings(action="ignore", category=tp.InputWarning):  # of a low cut-off
        hamiltonian = tp.Hamiltonian.from_atoms(case.atoms, case.cutoff, **case.options)
    state = tp.thermal_state(hamiltonian, hamiltonian.electrons, case.beta, device=device)
    step = stable_step(hamiltonian, state)
    spacing = step * max(round(1 / step), 1)
    times = spacing * torch.arange(round(case.duration / spacing) + 1, dtype=torch.float64)
    kicked, part = hamiltonian + tp.Kick((case.strength, 0, 0)), math.ceil(share * len(times)) + 1

    def run(saves: int, method: tp.RK4 | None) -> tuple[float, tp.Result]:
        start = time.process_time()
        result = tp.propagate(kicked, state, times[:saves], method=method, observables=["current"])
        return time.process_time() - start, result

    exact = run(part, tp.RK4(step / 3))[1].observables["current"]
    setup, (before, peer) = run(1, tp.RK4(step))[0], run(part, tp.RK4(step))
    seconds, ours = run(len(times), None)
    steps = (before + run(part, tp.RK4(step))[0]) / 2 - setup
    theirs = setup + steps * (len(times) - 1) / (part - 1)
    errors = [(x.observables["current"][:part] - exact).abs().max().item() for x in (ours, peer)]
    return {
        "seconds": seconds,
        "rk4_seconds": theirs,
        "times_faster": theirs / seconds,
        "evaluations_per_time": ours.stats["evaluations"].item() / times[-1].item(),
        "rk4_evaluations_per_time": 4 / step,
        "current_error": errors[0] / exact.abs().max().item(),
        "rk4_current_error": errors[1] / exact.abs().max().item(),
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
    figures: dict[str, Any] = {"symmetry": symmetry_gain(device, *((4, 2) if quick else (24, 4)))}
    cases = {"Si at 3": Kicked(silicon(), 3, {}, duration=20)} if quick else kicked_crystals()
    cores = torch.get_num_threads()
    torch.set_num_threads(1)
    figures["kicks"] = {name: after_a_kick(device, case) for name, case in cases.items()}
    torch.set_num_threads(cores)
    sizes = [(4, 1)] if quick else [(CUTOFF, 1), (CUTOFF, 2)]
    return figures | {"cells": [alone(large_cell, device, *size) for size in sizes]}
