"""Ground states of nine crystals with PBE, beside Quantum ESPRESSO's pw.x at equal accuracy.

Both read the same UPF files, and have the same cut-off, grid, mesh and smearing, their symmetry and
one thread. pw.x gets the loosest conv_thr at which its density is as close to its own converged one
as ours is to ours. The cut-offs keep the runs short, and are too low for the harder elements.

The race needs `pw.x` on the path, linked to a fast BLAS. The files are written from the GTH tables,
or from those such as `O.psp8` or `O.upf` in the folder TORCHPT_PSEUDO, if that is set.
"""

import math
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk, graphene, mx2
from ase.spacegroup import crystal

import torchpt as tp
from experiments.benchmarks import espresso
from experiments.benchmarks.espresso import Outcome
from experiments.benchmarks.outside import without_programs
from torchpt.atoms.gth import load_gth
from torchpt.atoms.library import parse

CONVERGED = 1e-9  # the tolerance of our reference
USUAL = 10  # the digits of a conv_thr that people call tight, whatever error it leaves
FIRST, TIGHTEST = 13, 16  # the digits of pw.x's first conv_thr, and of that of its reference


@dataclass(frozen=True)
class Material:
    """A crystal with its mesh, its cut-off in hartree, and its kT if it is a metal."""

    atoms: Any
    mesh: tuple[int, int, int]
    cutoff: float = 30
    temperature: float = 0.0

    @property
    def magnetic(self) -> bool:
        return bool(self.atoms.get_initial_magnetic_moments().any())


def _sheet(atoms: Any, height: float) -> Any:
    """In a cell of that `height` in angstrom, with its mirror plane through the origin."""
    atoms.cell[2], atoms.pbc = (0, 0, height), True
    atoms.positions[:, 2] -= atoms.positions[:, 2].mean()
    return atoms


def materials() -> dict[str, Material]:
    sites = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.7858)]
    quartz = crystal("SiO", sites, spacegroup=154, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])
    iron = bulk("Fe", a=2.87)
    iron.set_initial_magnetic_moments([2.5])
    return {
        "MgO": Material(bulk("MgO", "rocksalt", a=4.21), (4, 4, 4), 40),
        "ZnO": Material(bulk("ZnO", "wurtzite", a=3.25, c=5.21, u=0.382), (3, 3, 2)),
        "diamond": Material(bulk("C", a=3.567), (6, 6, 6), 40),
        "quartz": Material(Atoms(quartz), (2, 2, 2), 25),
        "hBN": Material(_sheet(graphene("BN", a=2.504), 10), (6, 6, 1)),
        "MoS2": Material(_sheet(mx2("MoS2", a=3.16), 12), (4, 4, 1), 25),
        "graphene": Material(_sheet(graphene(a=2.46), 10), (6, 6, 1), temperature=0.01),
        "copper": Material(bulk("Cu", a=3.61), (8, 8, 8), 40, 0.01),
        "iron": Material(iron, (6, 6, 6), 40, 0.01),
    }


def build(material: Material, folder: Path) -> tp.Hamiltonian:
    return tp.Hamiltonian.from_atoms(
        material.atoms,
        material.cutoff,
        kpoints=material.mesh,
        xc="pbe",
        pseudopotentials={x: folder / f"{x}.upf" for x in material.atoms.symbols},
        spin="polarized" if material.magnetic else "restricted",
    )


def solve(
    material: Material, folder: Path, device: str, tolerance: float | None
) -> tuple[float, tp.Hamiltonian, tp.State]:
    """From the atoms and the files in `folder` to the state, with the processor time it took."""
    start = time.process_time()
    hamiltonian = build(material, folder)
    beta = 1 / material.temperature if material.temperature else math.inf
    electrons = hamiltonian.electrons
    state = tp.thermal_state(hamiltonian, electrons, beta, tolerance=tolerance, device=device)
    return time.process_time() - start, hamiltonian, state


def namelist(material: Material, hamiltonian: tp.Hamiltonian) -> dict[str, Any]:
    """The same problem in pw.x's words, which are in rydberg."""
    system: dict[str, Any] = {"ecutwfc": 2 * material.cutoff}
    system |= {f"nr{axis}": n for axis, n in enumerate(hamiltonian.fft, 1)}
    if material.temperature:
        system |= {"occupations": "smearing", "smearing": "fd", "degauss": 2 * material.temperature}
    if material.magnetic:
        share = material.atoms.get_initial_magnetic_moments().sum() / hamiltonian.electrons
        system |= {"nspin": 2, "starting_magnetization(1)": float(share)}
    return system


def ours(material: Material, folder: Path, device: str, tolerance: float | None) -> Outcome:
    seconds, hamiltonian, state = solve(material, folder, device, tolerance)
    names = ["energy", "density", *["spin_density"] * material.magnetic]
    found = tp.propagate(hamiltonian, state, [0], method=tp.RK4(1), observables=names).observables
    filling = state.sigma.diagonal(dim1=-2, dim2=-1).real
    entropy = (torch.special.entr(filling) + torch.special.entr(1 - filling)).sum().item()
    entropy *= (1 if material.magnetic else 2) / math.prod(material.mesh)
    energy = found["energy"].item() - material.temperature * entropy
    return Outcome(seconds, energy, np.stack([found[x].numpy(force=True) for x in names[1:]]))


def error(outcome: Outcome, converged: Outcome) -> float:
    """That of the density with any magnetization, relative and in the root mean square."""
    apart = outcome.density - converged.density
    return float(np.linalg.norm(apart) / np.linalg.norm(converged.density))


def loosest(suffices: Callable[[int], bool]) -> int:
    """The fewest digits of conv_thr that suffice, or the most that can be judged if none do."""
    digits = FIRST
    while digits < TIGHTEST - 1 and not suffices(digits):
        digits += 1
    while digits > 1 and suffices(digits - 1):
        digits -= 1
    return digits


def race(material: Material, folder: Path, device: str, peer: bool) -> dict[str, float]:
    own, converged = (ours(material, folder, device, x) for x in (None, CONVERGED))
    figures = {"seconds": own.seconds, "density_error": error(own, converged)}
    if not peer:
        return figures
    system = namelist(material, build(material, folder))

    @cache
    def theirs(digits: int) -> Outcome:
        return espresso.ground_state(folder, material.atoms, material.mesh, system, 10.0**-digits)

    digits = loosest(lambda x: error(theirs(x), theirs(TIGHTEST)) <= figures["density_error"])
    return figures | {
        "pw.x_seconds": theirs(digits).seconds,
        "pw.x_density_error": error(theirs(digits), theirs(TIGHTEST)),
        "pw.x_conv_thr": 10.0**-digits,
        "energy_differs_by": abs(own.energy - theirs(digits).energy),
        "over_pw.x": own.seconds / theirs(digits).seconds,
        "over_pw.x_at_1e-10": own.seconds / theirs(USUAL).seconds,
    }


def write_pseudopotential(element: str, folder: Path) -> None:
    given = os.environ.get("TORCHPT_PSEUDO")
    files = sorted(Path(given).glob(f"{element}.*")) if given else []
    pseudo = parse(files[0].read_bytes()) if files else load_gth(element, "gth-pbe")
    (folder / f"{element}.upf").write_text(espresso.upf(pseudo))


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    skipped = without_programs("pw.x", debian="quantum-espresso libopenblas0", quick=quick)
    chosen, cores = materials(), torch.get_num_threads()
    toy = replace(chosen["diamond"], mesh=(2, 2, 2), cutoff=8)
    chosen = {"diamond": toy} if quick else chosen
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cutoff=.* is far too low", tp.InputWarning)
        for element in {x for material in chosen.values() for x in material.atoms.symbols}:
            write_pseudopotential(element, Path(name))
        tp.thermal_state(tp.Hamiltonian.from_atoms(bulk("Si"), 4), 8, math.inf)  # loads the code
        races = {x: race(chosen[x], Path(name), device, not skipped) for x in chosen}
    torch.set_num_threads(cores)
    if skipped:
        return races | skipped
    ratios = "over_pw.x", "over_pw.x_at_1e-10"
    return races | {f"mean_{x}": statistics.mean(y[x] for y in races.values()) for x in ratios}
