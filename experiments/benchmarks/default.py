"""`Auto(1e-4)` on the four workloads, beside the fastest peer at that error.

It is the short form of the speed benchmark, which also tries every method and dynamiqs.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torchpt as tp
from experiments.benchmarks import peers, speed
from experiments.benchmarks.measure import best_time, best_times
from experiments.benchmarks.outside import without_packages
from experiments.benchmarks.workloads import WORKLOADS, workload

TOLERANCE = 1e-4


def main(
    out: Path, device: str = "cpu", quick: bool = False, names: Sequence[str] = ()
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    skipped = without_packages("qutip", quick=quick)
    for name in names or WORKLOADS:
        work = workload(name, device, quick)
        reference = speed.reference_run(work, 2)
        ladders = [speed.peer_ladder(work, "SciPy DOP853", peers.dop853)]
        if work.kernel is None and not skipped:
            for method in ("dop853", "vern7", "tsit5"):
                ladders.append(
                    speed.peer_ladder(work, f"QuTiP {method}", peers.qutip_sesolve, method)
                )
        met = []
        for ladder in ladders:
            for _, prepare in ladder.rungs:
                seconds, value = best_time(call := prepare(), 0)
                if speed.error_of(work, value, reference) <= TOLERANCE:
                    met.append((seconds, ladder.family, call))
                    break
        seconds, family, call = min(met, key=lambda entry: entry[0])
        auto = partial(work.propagate, tp.Auto(TOLERANCE), keep_states=True)
        ours, *again = best_times(auto, *[call] * (seconds < 8), budget=0 if quick else 0.3)
        found[name] = {
            "peer": family,
            "peer_seconds": min([seconds, *again]),
            "auto_seconds": ours,
            "times_faster": min([seconds, *again]) / ours,
            "error_over_tolerance": speed.error_of(work, auto(), reference) / TOLERANCE,
        }
    return found | skipped
