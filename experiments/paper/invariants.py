"""Orthogonality and the three traces along a long PT-IM run."""

import numpy as np
from matplotlib.figure import Figure

import torchpt as tp
from experiments.paper.drawing import COLOURS, TIME, panels
from experiments.paper.study import Claim, Numbers, Study, save_times, short

TRACES = {"trace": r"\sigma", "trace2": r"\sigma^2", "trace3": r"\sigma^3"}


def compute(study: Study) -> Numbers:
    electrons, rank, end = (5, 15, 0.5) if study.quick else (20, 64, 4.0)
    lattice = tp.models.driven_lattice(*study.grid)
    state = study.start(lattice, electrons, rank)
    method = tp.PTIM(0.01, solver=tp.Anderson(tolerance=1e-12))
    result = study.run("PT", lattice, state, save_times(end), method)
    return {"times": result.times.tolist()} | {k: v.tolist() for k, v in result.invariants.items()}


def draw(numbers: Numbers) -> dict[str, Figure]:
    figure, axes = panels(2, 2, sharex=True)
    first, *others = axes.flat
    style: Numbers = {"color": COLOURS["PT"], "linewidth": 1}
    first.plot(numbers["times"], numbers["orthogonality"], **style)
    first.set(ylabel=r"$\Vert\Phi^\dagger\Phi - I\Vert_F$")
    for panel, (name, symbol) in zip(others, TRACES.items(), strict=True):
        values = np.array(numbers[name])
        panel.plot(numbers["times"], values - values[0], **style)
        panel.set(ylabel=rf"change in $\mathrm{{Tr}}\,{symbol}$ from {values[0]:.4f}")
    for panel in axes[1]:
        panel.set(xlabel=TIME)
    return {"invariants": figure}


def claims(numbers: Numbers) -> list[Claim]:
    one, two, three = (np.abs(np.subtract(numbers[k], numbers[k][0])).max() for k in TRACES)
    defect, skew = max(numbers["orthogonality"]), max(numbers["hermiticity"])
    return [
        Claim("PT-IM keeps Phi orthonormal", f"to {short(defect)}", defect < 1e-9),
        Claim("PT-IM keeps sigma Hermitian", f"to {short(skew)}", skew < 1e-9),
        Claim(
            "PT-IM keeps Tr sigma and Tr sigma^2",
            f"to {short(one)} and {short(two)}",
            max(one, two) < 1e-9,
        ),
        Claim(
            "Tr sigma^3 is not kept, and moves by about 1e-6",
            f"by {short(three)}",
            1e-7 < three < 1e-5,
        ),
    ]
