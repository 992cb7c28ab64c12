"""Runs the benchmarks, and writes their figures to `runs/benchmarks`. Keep the machine idle."""

import argparse
import importlib
import json
import os
import platform
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from experiments.benchmarks.checks import check
from experiments.benchmarks.measure import alone

NAMES = (
    *("drawn", "everyday", "default", "speed", "batching", "scaling", "cluster", "gradients"),
    *("sweep", "plane_waves", "nuclei", "transport", "gauges", "molecules"),
    *("lattices", "open_systems", "tight_binding", "ground_states", "mesh_memory", "reduced"),
    "group",
)


def _parse(line: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="cpu", help="where torchpt runs: cpu or cuda")
    parser.add_argument("--out", type=Path, help="runs/benchmarks, or runs/benchmarks-quick")
    parser.add_argument("--quick", action="store_true", help="toy sizes, to check that all runs")
    arguments = parser.parse_args(line)
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA GPU; use --device cpu")
    if arguments.out is None:
        arguments.out = Path("runs/benchmarks-quick" if arguments.quick else "runs/benchmarks")
    return arguments


def _skipped(figures: dict[str, Any]) -> Iterator[str]:
    for key, value in figures.items():
        if key == "skipped":
            yield value
        elif isinstance(value, dict):
            yield from _skipped(value)


def _run(name: str, out: Path, device: str, quick: bool) -> list[str]:
    """Run one benchmark and write its figures. Returns what it skipped."""
    module = importlib.import_module(f"experiments.benchmarks.{name}")
    # A process of its own keeps out the threads and the heap that earlier benchmarks left behind.
    figures = module.main(out, device, True) if quick else alone(module.main, out, device)
    machine = {
        "processor": platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
        "device": device,
    }
    text = json.dumps({"machine": machine, "quick": quick, name: figures}, indent=1)
    (out / f"{name}.json").write_text(text + "\n")
    print(text, flush=True)
    if quick:
        check(name, figures, out)
    return list(_skipped(figures))


def main(line: Sequence[str] | None = None) -> int:
    """A benchmark that fails does not stop the others, and makes the status 1."""
    arguments = _parse(line)
    arguments.out.mkdir(parents=True, exist_ok=True)
    summary, status = [], 0
    for name in arguments.names or NAMES:
        start = time.perf_counter()
        try:
            skipped = _run(name, arguments.out, arguments.device, arguments.quick)
            outcome = "; ".join(["ran", *(f"SKIPPED {part}" for part in skipped)])
        except Exception as error:
            traceback.print_exc()
            outcome, status = f"FAILED with {error!r}", 1
        summary.append(f"{name:12}{time.perf_counter() - start:6.0f} s  {outcome}")
    print("", *summary, f"The figures are in {arguments.out}.", sep="\n")
    return status


if __name__ == "__main__":
    sys.exit(main())
