"""`Auto` against NWChem's RT-TDDFT: PBE0/6-31G under two cycles of 800 nm, on default grids.

The error is the largest in the induced dipole, over that dipole's peak. `Auto` is timed with
`from_pyscf` and its estimate. NWChem is timed for its steps alone, on one process and on all
cores, with the least number of Fock builds, two in a step. Its error goes as the step squared, so
one whole run on water gives the step at which it equals that of `Auto`. A few steps are scaled to
the run. Benzene takes water's step, since its reference and its run would take an hour.
"""

import math
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchpt as tp
from experiments.benchmarks.measure import best_time
from experiments.benchmarks.outside import without_programs

AMPLITUDE, OMEGA, DURATION = 0.02, 0.057, 220.0  # 1.4e13 W/cm^2, along z
TOLERANCES = 1e-3, 1e-4
TIMES = np.arange(DURATION + 1)
MOLECULES = {
    "water": "O 0 0 0.1173\nH 0 0.7572 -0.4692\nH 0 -0.7572 -0.4692",
    "benzene": "\n".join(
        f"{atom} 0 {radius * math.sin(angle):.8f} {radius * math.cos(angle):.8f}"
        for atom, radius in (("C", 1.397), ("H", 2.481))
        for angle in np.arange(6) * math.pi / 3
    ),
}
_INPUT = """start molecule
memory 2000 mb
geometry "system" units angstroms nocenter noautoz noautosym
{atoms}
end
set geometry "system"
basis
 * library 6-31G
end
dft
 xc pbe0
 convergence density 1e-7
end
task dft energy
rt_tddft
 tmax {stop}
 dt {step}
 nchecks 1
 nrestarts 0
 tolerances interpol 1e-3
 field "pulse"
  type hann
  polarization z
  frequency {omega}
  center {center}
  width {duration}
  max {amplitude}
 end
 excite "system" with "pulse"
 print dipole cputime
end
task dft rt_tddft
"""


def ground_state(name: str, level: int = 3) -> Any:
    from pyscf import dft, gto

    mf = dft.RKS(gto.M(atom=MOLECULES[name], basis="6-31g", verbose=0), xc="pbe0")
    mf.grids.level = level
    return mf.run(conv_tol=1e-11)


def driven(mf: Any) -> tuple[tp.Hamiltonian, tp.State]:
    hamiltonian, state = tp.from_pyscf(mf)
    return hamiltonian + tp.Field(tp.pulses.Sin2(AMPLITUDE, OMEGA, DURATION), (0, 0, 1)), state


def auto(mf: Any, tolerance: float, device: str = "cpu", times: np.ndarray = TIMES) -> tp.Result:
    method = tp.Auto(tolerance)
    return tp.propagate(*driven(mf), times, method=method, observables=["dipole"], device=device)


def dipole(result: tp.Result) -> np.ndarray:
    return result.observables["dipole"][:, 2].numpy(force=True)


def error(found: np.ndarray, exact: np.ndarray) -> float:
    found, exact = found - found[0], exact - exact[0]
    return float(np.abs(found - exact).max() / np.abs(exact).max())


def nwchem(name: str, step: float, steps: int, processes: int) -> tuple[np.ndarray, float]:
    """The electrons' dipole at each step, and the CPU seconds of a step in one process."""
    pulse = {"amplitude": AMPLITUDE, "omega": OMEGA, "duration": DURATION, "center": DURATION / 2}
    text = _INPUT.format(atoms=MOLECULES[name], step=step, stop=step * (steps + 1.01), **pulse)
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-np", str(processes)]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "molecule.nw").write_text(text)
        output = subprocess.run(
            [*(launcher if processes > 1 else []), "nwchem", "molecule.nw"],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    dipoles, clock = (
        np.array(re.findall(rf"(\S+) +# {label}", output), float)
        for label in ("Dipole moment", "CPU time")
    )
    return -dipoles, float(np.median(np.diff(clock)))


def equal_steps(mf: Any, times: np.ndarray, peer: bool) -> dict[float, dict[str, float]]:
    """For each tolerance, the error of `Auto` on water, and NWChem's step for the same error."""
    tight, found = auto(mf, min(TOLERANCES) / 100, times=times), {}
    exact = dipole(tight)
    for tolerance in TOLERANCES:
        run = auto(mf, tolerance, times=times)
        found[tolerance] = {
            "error": error(dipole(run), exact),
            "final_error_of_rho": tp.measures.density_error(run.final, tight.final).item(),
        }
    if peer:
        theirs = error(nwchem("water", 0.5, 2 * (len(times) - 1), 1)[0][::2], exact)
        for entry in found.values():
            entry["nwchem_step"] = 0.5 * math.sqrt(entry["error"] / theirs)
    return found


def step_seconds(name: str) -> dict[int, float]:
    """Those of one step of NWChem, by its number of processes."""
    steps = 30 if name == "water" else 3
    return {count: nwchem(name, 0.2, steps, count)[1] for count in {1, os.cpu_count() or 1}}


def race(
    run: Callable[[float], tp.Result], steps: dict[float, dict[str, float]], each: dict[int, float]
) -> dict[str, Any]:
    """`run` is `Auto` at a tolerance. `each` is from `step_seconds`, or empty without NWChem."""
    found: dict[str, Any] = {"nwchem_seconds_per_step_by_processes": each}
    for tolerance, equal in steps.items():
        seconds, result = best_time(partial(run, tolerance))
        entry = {"auto_seconds": seconds, "auto_evaluations": int(result.stats["evaluations"])}
        if each:
            theirs = min(each.values()) * DURATION / equal["nwchem_step"]
            entry |= {"nwchem_seconds": theirs, "times_faster": theirs / seconds}
        found[f"{tolerance:.0e}"] = entry
    return found


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    skipped = without_programs("nwchem", "mpirun", debian="nwchem", quick=quick)
    names, level, times = (["water"], 0, TIMES[:31]) if quick else (list(MOLECULES), 3, TIMES)
    steps = equal_steps(ground_state("water", level), times, not skipped)
    found: dict[str, Any] = {"on_water": steps}
    for name in names:
        run = partial(auto, ground_state(name, level), device=device, times=times)
        found[name] = race(run, steps, {} if skipped else step_seconds(name))
    return found | skipped
