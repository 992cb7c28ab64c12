"""Error against time on the four workloads, beside SciPy, QuTiP, dynamiqs and a NumPy loop.

Each contender climbs a ladder of ever more accurate settings. Its time at an error is that of its
fastest run that met the error. Peers are timed after their set-up and compilation, and torchpt
with all the set-up inside `propagate`. All keep the orbitals at every save time.
"""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchpt as tp
from experiments.benchmarks import peers
from experiments.benchmarks.measure import Products, best_time, best_times, product_rate
from experiments.benchmarks.outside import without_packages
from experiments.benchmarks.plots import plot_speed
from experiments.benchmarks.workloads import WORKLOADS, Workload, workload

TARGETS = (1e-4, 1e-7)
_HOPELESS = 2.0  # a ladder ends once it is this many times slower than the best of its side
_TOLERANCES = [10 ** (-half / 2) for half in range(8, 21)]


@dataclass
class Measurement:
    side: str
    family: str
    setting: str
    error: float
    seconds: float


@dataclass
class Ladder:
    """`rungs` gives pairs of a setting's name and a function that prepares the timed call."""

    side: str
    family: str
    rungs: Sequence[tuple[str, Callable[[], Callable[[], Any]]]]


def _ours(work: Workload, side: str, family: str, methods: Sequence[Any]) -> Ladder:
    def prepare(method: Any) -> Callable[[], Any]:
        return partial(work.propagate, method, keep_states=True)

    return Ladder(side, family, [(repr(method), partial(prepare, method)) for method in methods])


def peer_ladder(work: Workload, family: str, solver: Any, *options: Any) -> Ladder:
    # Where stability sets the step, a run costs the same at any loose tolerance.
    tolerances = [1e-5, *_TOLERANCES[7:]] if len(work.x) > 256 else _TOLERANCES
    return Ladder(
        "peer", family, [(f"rtol={t:.0e}", partial(solver, work, t, *options)) for t in tolerances]
    )


def _ladders(work: Workload, quick: bool) -> Iterator[Ladder]:
    gap = float(work.times[1])
    counts = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 48, 64, 80)
    steps = [gap / count for count in counts]
    fixed: dict[str, Callable[[float], Any]] = {}
    if work.kernel is None:
        fixed["Splitting 4"] = partial(tp.Splitting, order=4)
        fixed["Splitting 4, 6 stages"] = partial(tp.Splitting, order=4, stages=6)
        fixed["Splitting 6"] = partial(tp.Splitting, order=6)
        fixed["Splitting 2, 4 stages"] = partial(tp.Splitting, order=2, stages=4)
    else:
        fixed["Adams 6"] = partial(tp.Adams, order=6)
        fixed["Adams 4"] = partial(tp.Adams, order=4)
    fixed["Exponential 4"] = partial(tp.Exponential, order=4)
    for family, kind in fixed.items():
        yield _ours(work, "picked", family, [kind(step) for step in steps])
    for order in (4, 6):
        # The solver's tolerance follows the error of the step.
        solvers = [tp.Anderson(tolerance=min(0.1 / count**order, 3e-3)) for count in counts]
        methods = [tp.PTGauss(h, order, solver=s) for h, s in zip(steps, solvers, strict=True)]
        yield _ours(work, "pt", f"PTGauss {order}", methods)
    yield _ours(work, "auto", "Auto", [tp.Auto(10.0**-digits) for digits in range(3, 9)])
    if work.kernel is None and len(work.omega) == 1:
        short = [gap / count for count in (8, 12, 16, 18, 20, 24, 48)]
        rungs = [(f"step={step:.2g}", partial(peers.strang, work, step)) for step in short]
        yield Ladder("loop", "NumPy Strang", rungs)
    yield peer_ladder(work, "SciPy DOP853", peers.dop853)
    if work.kernel is None and not without_packages("qutip", quick=quick):
        for method in ("dop853", "vern7", "tsit5"):
            yield peer_ladder(work, f"QuTiP {method}", peers.qutip_sesolve, method)
    if work.kernel is None and not without_packages("dynamiqs", quick=quick):
        yield peer_ladder(work, "dynamiqs Dopri8", peers.dynamiqs_sesolve, "Dopri8")


def error_of(work: Workload, value: Any, reference: tp.State) -> float:
    if isinstance(value, np.ndarray):
        value = tp.State(torch.tensor(value).mT, work.state.sigma.cpu(), check=False)
    else:
        value = value.states.to("cpu")
    return tp.measures.density_error(value, reference).max().item()


def reference_run(work: Workload, coarsening: float = 1) -> tp.State:
    """The states of a run that is far more accurate than the targets."""
    gap = float(work.times[1])
    kind, order, count = (tp.Splitting, 6, 16) if work.kernel is None else (tp.Exponential, 8, 20)
    states = work.propagate(kind(coarsening * gap / count, order=order), keep_states=True).states
    assert states is not None
    return states.to("cpu")


def _fastest(
    runs: Sequence[Measurement], sides: Sequence[str], target: float
) -> Measurement | None:
    met = [run for run in runs if run.side in sides and run.error <= target]
    return min(met, key=lambda run: run.seconds, default=None)


def _climb(
    work: Workload,
    ladder: Ladder,
    reference: tp.State,
    runs: list[Measurement],
    calls: dict[int, Any],
    budget: float,
) -> None:
    """Add the ladder's runs to `runs`, and their calls to `calls`."""
    for setting, prepare in ladder.rungs:
        call = prepare()
        try:
            seconds, value = best_time(call, budget)
        except tp.ConvergenceError:
            continue
        runs.append(
            Measurement(
                ladder.side, ladder.family, setting, error_of(work, value, reference), seconds
            )
        )
        calls[id(runs[-1])] = call
        print(f"  {ladder.family:22} {runs[-1].error:8.1e} {seconds:8.3f} s  {setting}", flush=True)
        rivals = ("picked", "pt") if ladder.side == "pt" else (ladder.side,)
        best = _fastest(runs, rivals, TARGETS[-1])
        margin = 1.0 if ladder.side == "peer" else _HOPELESS
        beaten = (
            best is not None and seconds > margin * best.seconds and runs[-1].error <= TARGETS[0]
        )
        hopeless = best is not None and seconds > 3 * _HOPELESS * best.seconds
        if ladder.side != "auto" and (runs[-1].error <= TARGETS[-1] or beaten or hopeless):
            return


def _compare(
    runs: list[Measurement], calls: dict[int, Any], target: float, rate: float, budget: float
) -> dict[str, Any]:
    """Time the winner of each side again, in turns, and form the ratios."""
    winners = {side: _fastest(runs, [side], target) for side in ("peer", "pt", "loop")}
    winners["best"] = _fastest(runs, ["picked", "pt"], target)
    winners["auto"] = next(r for r in runs if r.side == "auto" and f"={target}," in r.setting)
    present = {side: run for side, run in winners.items() if run is not None}
    brief = {side: run for side, run in present.items() if run.seconds < 8}
    again = best_times(*(calls[id(run)] for run in brief.values()), budget=budget)
    for run, seconds in zip(brief.values(), again, strict=True):
        run.seconds = min(run.seconds, seconds)
    with Products() as products:
        calls[id(present["best"])]()
    best, peer = present["best"].seconds, present["peer"].seconds
    figures = {f"{side}_over_best": run.seconds / best for side, run in present.items()}
    figures["peer_over_auto"] = peer / present["auto"].seconds
    if "pt" in present:
        figures["peer_over_pt"] = peer / present["pt"].seconds
    figures["share_of_product_rate"] = products.flops / best / rate
    figures["share_in_products_and_ffts"] = best_time(products.replay, budget)[0] / best
    return figures | {side: asdict(run) for side, run in present.items()}


def main(
    out: Path, device: str = "cpu", quick: bool = False, names: Sequence[str] = ()
) -> dict[str, Any]:
    rate, budget = product_rate(device), 0.0 if quick else 0.3
    found: dict[str, Any] = {"product_gflops": rate / 1e9}
    curves = {}
    for name in names or WORKLOADS:
        work = workload(name, device, quick)
        reference = reference_run(work)
        doubt = tp.measures.density_error(reference_run(work, 4 / 3), reference).max().item()
        print(f"{name}: the reference is good to {doubt:.0e}", flush=True)
        runs: list[Measurement] = []
        calls: dict[int, Any] = {}
        for ladder in _ladders(work, quick):
            time.sleep(budget)  # the last library's threads may still be spinning
            _climb(work, ladder, reference, runs, calls, budget)
        found[name] = {f"{t:.0e}": _compare(runs, calls, t, rate, budget) for t in TARGETS}
        errors = [run.error for run in runs if run.side == "auto"]
        found[name]["auto_error_over_tolerance"] = [e * 10**d for d, e in enumerate(errors, 3)]
        found[name]["reference_error"] = doubt
        curves[name] = [asdict(run) for run in runs]
        (out / "speed-runs.json").write_text(json.dumps(curves, indent=1))
    plot_speed(curves, TARGETS, out / "speed.png")
    return found | without_packages("qutip", "dynamiqs", quick=quick)
