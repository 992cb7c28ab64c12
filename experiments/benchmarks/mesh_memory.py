"""Crystals on fine meshes: the memory that `torchpt check` estimates, and what it takes to say so.

Each estimate stands beside the peak of the same run file, in a process of its own. The runs are a
few steps long, since the peak comes in the first ones.
"""

import contextlib
import io
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import torchpt as tp
from experiments.benchmarks.measure import alone, peak_bytes
from torchpt.cli import main as command

CELLS = {
    "silicon": """
cell = [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
atoms = [["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.25]]""",
    "aluminium": """
cell = [[0, 2.025, 2.025], [2.025, 0, 2.025], [2.025, 2.025, 0]]
atoms = [["Al", 0, 0, 0]]""",
    "iron": """
cell = [[-1.435, 1.435, 1.435], [1.435, -1.435, 1.435], [1.435, 1.435, -1.435]]
atoms = [["Fe", 0, 0, 0]]
pseudopotentials = { Fe = "gth-pade-q8" }
spin = "polarized"
""",
    "hBN": """
cell = [[2.5, 0, 0], [-1.25, "1.25 * sqrt(3)", 0], [0, 0, 10]]
atoms = [["B", "1/3", "2/3", 0.5], ["N", "2/3", "1/3", 0.5]]""",
    "water": """
cell = [[7, 0, 0], [0, 7, 0], [0, 0, 7]]
atoms = [["O", 0.5, 0.5, 0.5], ["H", 0.608, 0.584, 0.5], ["H", 0.392, 0.584, 0.5]]""",
}
WARM = "[state]\nbeta = 100"
REDUCED = "reduced = {}"
SWEEP = "[sweep.product]\na = "
KICK = '{ type = "kick", strength = [0, 0, 1e-3] }'


def light(polarization: str = "[0, 0, 1]", amplitude: str = "0.05") -> str:
    pulse = f'{{ type = "sin2", amplitude = {amplitude}, omega = 0.057, duration = 1240 }}'
    return f'{{ type = "field", given = "A", polarization = {polarization}, pulse = {pulse} }}'


def run_file(
    name: str,
    cutoff: float,
    mesh: Any,
    term: str,
    more: str = "",
    stop: float = 1240,
    every: float = 0.5,
) -> str:
    """`more` goes on from the table of the system."""
    return f"""
terms = [{term}]
time = {{ stop = {stop}, every = {every} }}
[system]
type = "crystal"
unit = "angstrom"
coordinates = "fractional"
cutoff = {cutoff}
kpoints = {mesh}{CELLS[name]}
{more}
"""


def method(name: str, step: float) -> str:
    return f'[method]\ntype = "{name}"\nstep = {step}\n'


def output(states: str) -> str:
    return f'[output]\nstates = "{states}"\n'


SWEPT = light(amplitude='"a"')
RUNS = {
    "silicon 8": run_file("silicon", 12, 8, light(), stop=4),
    "silicon 16": run_file("silicon", 12, 16, light(), stop=1),
    "explicit steps": run_file("silicon", 12, 16, light(), method("RK4", 0.1), 0.5),
    "light of no symmetry": run_file("silicon", 8, 6, light("[1, 2, 3]"), stop=1),
    "symmetry off": run_file("silicon", 20, 4, light(), "symmetry = false", 1),
    "kick": run_file("silicon", 8, 8, KICK, stop=4),
    "eigenbasis": run_file("silicon", 8, 6, KICK, method("Exponential", 0.5), 2),
    "final state": run_file("silicon", 8, 12, "", output("final"), 2),
    "all states": run_file("silicon", 8, 6, light(), output("all") + method("RK4", 0.1), 20),
    "warm metal": run_file("aluminium", 10, 16, light(), WARM, 2),
    "magnet": run_file("iron", 24, 6, light(), WARM, 1),
    "sheet": run_file("hBN", 20, [9, 9, 1], light("[1, 0, 0]"), 'xc = "pbe"', 1),
    "molecule": run_file("water", 25, 1, KICK, 'xc = "pbe"', 0.5),
    "reduced 16": run_file("silicon", 12, 16, light(), REDUCED, 30, 2),
    "reduced, no symmetry": run_file("silicon", 24, 8, light("[1, 2, 3]"), REDUCED, 30, 10),
    "reduced metal": run_file("aluminium", 10, 16, KICK, f"{REDUCED}\n{WARM}", 12),
    "reduced sheet": run_file("hBN", 30, [12, 12, 1], light("[1, 0, 0]"), REDUCED, 8, 2),
    "reduced sweep": run_file(
        "silicon", 8, 8, SWEPT, f"{REDUCED}\n{SWEEP}[0.01, 0.02, 0.04]", 12, 2
    ),
    "4 intensities": run_file("silicon", 8, 6, SWEPT, SWEEP + "[0.01, 0.02, 0.04, 0.08]", 2),
    "48 intensities": run_file(
        "silicon", 5, 4, SWEPT, SWEEP + "{ from = 0.01, to = 0.02, count = 48 }", 1
    ),
}
CHECKS = {
    f"silicon {mesh}{name}": run_file("silicon", 24, mesh, term)
    for mesh in (16, 32)
    for name, term in (("", light()), (", light of no symmetry", light("[1, 2, 3]")))
}


def _check(text: str, device: str) -> dict[str, float]:
    """The estimate, and the CPU time and the peak of the process that made it, imports included."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as said:
        (file := Path(folder, "run.toml")).write_text(text)
        limit = ["--memory", "2000 GB"] * (text in CHECKS.values())
        command(["check", str(file), "--device", device, *limit])
    found = re.search(r"memory +about ([\d.,]+) GB", said.getvalue())
    assert found is not None
    return {
        "estimate_gigabytes": float(found[1].replace(",", "")),
        "check_seconds": time.process_time(),
        "check_gigabytes": peak_bytes("cpu") / 1e9,
    }


def _peak(text: str, device: str) -> float:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (file := Path(folder, "run.toml")).write_text(text)
        assert not tp.run(file, Path(folder, "out"), device=device).failures
    return peak_bytes(device) / 1e9


def compare(text: str, device: str) -> dict[str, float]:
    found, peak = alone(_check, text, device), alone(_peak, text, device)
    return found | {
        "peak_gigabytes": peak,
        "estimate_over_peak": found["estimate_gigabytes"] / peak,
    }


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    if quick:
        return {"runs": {"silicon 2": compare(run_file("silicon", 5, 2, light(), stop=1), device)}}
    return {
        "runs": {name: compare(text, device) for name, text in RUNS.items()},
        "checks": {name: alone(_check, text, device) for name, text in CHECKS.items()},
    }
