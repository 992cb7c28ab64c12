"""The paper's comparison on a real metal: PT-IM and SD-IM on warm aluminium, under 800 nm light."""

from pathlib import Path
from typing import Any

import numpy as np

import torchpt as tp
from experiments.benchmarks.transport import DURATION, KELVIN, Crystal, error
from experiments.paper.drawing import COLOURS, guide, panels

METHODS = {"PT": tp.PTIM, "SD": tp.SDIM}
STEPS, TEMPERATURES = (0.5, 1.0, 2.0, 4.0), (2000, 4000, 8000, 16000, 32000)
STEP, TEMPERATURE = 1.0, 8000  # each is held while the other varies


def errors(kelvin: float, steps: tuple[float, ...], end: float, device: str) -> dict[str, Any]:
    """The largest error of rho for each gauge and step."""
    problem = Crystal("Al", 4.05, False, 3, "lda", 0, 1 / (kelvin * KELVIN)).start(6, device)
    solver, times = tp.Anderson(tolerance=1e-7), np.arange(0, end + 1, max(STEPS))

    def states(method: Any) -> tp.State | None:
        return tp.propagate(*problem, times, method=method, keep_states=True).states

    exact = states(tp.PTGauss(2.0, order=6, solver=solver))
    found = {
        gauge: [error(problem[0], states(method(h, solver=solver)), exact) for h in steps]
        for gauge, method in METHODS.items()
    }
    return found | {"rank": problem[1].phi.shape[-1]}


def main(out: Path, device: str = "cpu", quick: bool = False) -> dict[str, Any]:
    end, temperatures = (4, (TEMPERATURE,)) if quick else (DURATION / 2, TEMPERATURES)
    runs = {
        kelvin: errors(kelvin, STEPS if kelvin == TEMPERATURE else (STEP,), end, device)
        for kelvin in temperatures
    }
    figure, (left, right) = panels(1, 2, sharey=True)
    for gauge in METHODS:
        style: dict[str, Any] = {"color": COLOURS[gauge], "label": f"{gauge}-IM", "marker": "o"}
        held = [x[gauge][STEPS.index(STEP) if k == TEMPERATURE else 0] for k, x in runs.items()]
        left.loglog(STEPS, runs[TEMPERATURE][gauge], **style)
        right.loglog(temperatures, held, **style)
    guide(left, STEPS, runs[TEMPERATURE]["PT"][-1] / 2, 2, "$h^2$")
    left.set(xlabel="step $h$ (a.u.)", ylabel=r"error of $\rho$", title=f"{TEMPERATURE} K")
    right.set(xlabel="temperature (K)", title=f"$h$ = {STEP:g}")
    for panel, ticks in ((left, STEPS), (right, temperatures)):
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.set_xticks([], minor=True)
    left.legend()
    figure.savefig(out / "aluminium-gauges.png", dpi=90)
    return {"steps": STEPS, "step": STEP, "kelvin": runs}
