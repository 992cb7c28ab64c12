"""Runs the benchmarks, and writes their figures to `runs/benchmarks`. Keep the machine idle."""

import argparse
import importlib
import json
import os
import platform
from pathlib import Path

import torch

NAMES = (
    *("everyday", "default", "speed", "batching", "scaling", "cluster", "gradients", "sweep"),
    *("plane_waves", "nuclei", "transport", "gauges", "molecules"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--device", default="cpu", help="where torchpt runs: cpu or cuda")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA GPU; use --device cpu")
    arguments.out.mkdir(parents=True, exist_ok=True)
    machine = {
        "processor": platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "torch": torch.__version__,
        "device": arguments.device,
    }
    for name in arguments.names or NAMES:
        module = importlib.import_module(f"experiments.benchmarks.{name}")
        figures = module.main(arguments.out, arguments.device, arguments.quick)
        text = json.dumps({"machine": machine, name: figures}, indent=1)
        (arguments.out / f"{name}.json").write_text(text + "\n")
        print(text, flush=True)


if __name__ == "__main__":
    main()
