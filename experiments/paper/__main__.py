"""Reproduce the figures of An, Fang and Lin (2022), and check each of their claims."""

import argparse
import json
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torchpt as tp
from experiments.paper import adiabatic, convergence, electrons, initial, invariants
from experiments.paper.study import SPACING, Claim, Study

FORMAT = 1
EXPERIMENTS: dict[str, Any] = {
    "initial": initial,
    "invariants": invariants,
    "lattice": convergence.LATTICE,
    "electrons": electrons,
    "trap": convergence.TRAP,
    "adiabatic": adiabatic,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    out = options.out or Path("runs", "paper-quick" if options.quick else "paper")
    names = list(dict.fromkeys(options.names or EXPERIMENTS))
    try:
        _check(options, names, out)
        for name in names:
            if not options.redraw:
                print(f"Running {name}", flush=True)
                _compute(
                    name, Study(out / name, options.quick, options.reference_step, options.device)
                )
            _present(name, out / name)
    except (ValueError, OSError, tp.ConvergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"Figures, numbers and claims are in {out}. For the logs: tensorboard --logdir {out}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"of {', '.join(EXPERIMENTS)}; all by default")
    add("--out", type=Path, help="the folder; runs/paper or runs/paper-quick by default")
    add("--quick", action="store_true", help="small systems and short runs")
    add(
        "--reference-step",
        type=float,
        metavar="STEP",
        help="take the references from PT-IM and SD-IM at this step, which is 2e-5 in the paper",
    )
    add("--device", default="cpu", help="cpu, cuda or auto")
    saved = parser.add_mutually_exclusive_group().add_argument
    saved("--redraw", action="store_true", help="draw and judge the saved numbers again")
    saved("--overwrite", action="store_true", help="replace earlier results")
    return parser


def _check(options: argparse.Namespace, names: list[str], out: Path) -> None:
    for name in names:
        if name not in EXPERIMENTS:
            raise ValueError(f"Unknown experiment {name!r}. Choose from {', '.join(EXPERIMENTS)}.")
    step = options.reference_step
    if step is not None and not (math.isfinite(step) and 0 < step <= SPACING / 2):
        raise ValueError(f"--reference-step is {step}. Give a positive step up to {SPACING / 2}.")
    if step is not None and options.redraw:
        raise ValueError("--redraw computes nothing. Leave out --reference-step.")
    done = [name for name in names if (out / name / "numbers.json").exists()]
    if options.redraw and (missing := [name for name in names if name not in done]):
        raise ValueError(f"{out} holds no numbers for {', '.join(missing)}. Run without --redraw.")
    if done and not (options.redraw or options.overwrite):
        raise ValueError(
            f"{out} holds results for {', '.join(done)}. Name only the other experiments, or pass "
            "--redraw, --overwrite or another --out."
        )


def _compute(name: str, study: Study) -> None:
    study.folder.mkdir(parents=True, exist_ok=True)
    start = time.process_time()
    numbers = EXPERIMENTS[name].compute(study)
    record = {
        "format": FORMAT,
        "quick": study.quick,
        "reference_step": study.reference_step,
        "cpu_seconds": time.process_time() - start,
        "numbers": numbers,
    }
    draft = study.folder / "numbers.part"
    draft.write_text(json.dumps(record, indent=1), encoding="utf-8")
    draft.replace(study.folder / "numbers.json")


def _present(name: str, folder: Path) -> None:
    """Draw and judge the saved numbers."""
    experiment, path = EXPERIMENTS[name], folder / "numbers.json"
    try:
        record = json.loads(path.read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(f"its format is {record['format']!r}, not {FORMAT}")
        figures, claims = experiment.draw(record["numbers"]), experiment.claims(record["numbers"])
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(
            f"Cannot use {path} ({error!r}). Run it again with --overwrite."
        ) from error
    for title, figure in figures.items():
        figure.savefig(folder / f"paper-{title}.png", dpi=90)
    (folder / "claims.md").write_text(_table(claims), encoding="utf-8")
    for claim in claims:
        print(f"  {name}: [{'yes' if claim.holds else 'NO'}] {claim.statement}: {claim.measured}")


def _table(claims: list[Claim]) -> str:
    rows = [f"| {c.statement} | {c.measured} | {'yes' if c.holds else '**no**'} |" for c in claims]
    return "\n".join(["| claim | measured | holds |", "|---|---|---|", *rows, ""])


if __name__ == "__main__":
    sys.exit(main())
