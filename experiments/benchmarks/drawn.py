"""The race of `Auto` against a user's script, on jobs that are drawn anew for each run.

`python -m experiments.benchmarks.drawn FIRST COUNT` repeats the jobs of those seeds.
"""

import json
import secrets
import sys
from collections.abc import Iterable
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from experiments.benchmarks.families import FAMILIES, drawn
from experiments.benchmarks.race import race

_EACH = 6  # jobs of a family


def _summary(jobs: Iterable[dict[str, Any]]) -> dict[str, float]:
    keys = "times_faster", "gain_on_general", "error_over_tolerance"
    ratios, gains, errors = zip(*([job[key] for key in keys] for job in jobs), strict=True)
    return {
        "jobs": len(ratios),
        "geometric_mean": geometric_mean(ratios),
        "lowest": min(ratios),
        "gain_on_general": geometric_mean(gains),
        "median_error_over_tolerance": median(errors),
        "error_over_tolerance": max(errors),
    }


def survey(seeds: range, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    """The figures of all jobs together, by family, by the method that was picked, and alone."""
    jobs = {}
    for seed in seeds:
        job = drawn(seed, 0.002 if quick else 1)
        found = jobs[f"{seed}: {job.name}"] = race(job, device, 0 if quick else 0.1)
        shown = (f"{key} {x:.2g}" if isinstance(x, float) else x for key, x in found.items())
        print(f"{seed}: {job.name}:", ", ".join(shown), file=sys.stderr, flush=True)
    groups: dict[str, list[dict[str, Any]]] = {"all": list(jobs.values())}
    for name, found in jobs.items():
        for group in name.split()[1], found["method"]:
            groups.setdefault(group, []).append(found)
    return {group: _summary(each) for group, each in groups.items()} | jobs


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    first = 0 if quick else secrets.randbelow(10**6)
    return survey(range(first, first + len(FAMILIES) * (1 if quick else _EACH)), device, quick)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(json.dumps(survey(range(first, first + count))["all"]))
