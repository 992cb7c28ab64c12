"""The race of `Auto` against a user's script, on the fixed jobs."""

from collections.abc import Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from experiments.benchmarks.jobs import SIX
from experiments.benchmarks.race import race


def main(
    out: Path, device: str = "cpu", quick: bool = False, names: Sequence[str] = ()
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for build in SIX:
        if build.__name__ in names or not names:
            job = build()
            if quick:
                job.times = job.times[: len(job.times) // 12]
            found[build.__name__] = race(job, device, 0 if quick else 0.3)
    return found | {"geometric_mean": geometric_mean(x["times_faster"] for x in found.values())}
