"""The benchmark's figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter


def plot_speed(
    curves: dict[str, list[dict[str, Any]]], targets: Sequence[float], path: Path
) -> None:
    """One panel of error against time per workload. Peers are dashed."""
    families = list(dict.fromkeys(run["family"] for runs in curves.values() for run in runs))
    figure = Figure(figsize=(10, 8), layout="constrained")
    lines = {}
    for index, (name, runs) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(2, 2, index, title=name, xlabel="time (s)", ylabel="error of rho")
        for number, family in enumerate(families):
            own = [run for run in runs if run["family"] == family]
            if own:
                style = "s--" if own[0]["side"] in ("peer", "loop") else "o-"
                colour = "black" if family == "Auto" else colormaps["tab20"](number * 2 % 19)
                points = [[run[key] for run in own] for key in ("seconds", "error")]
                (lines[family],) = axes.loglog(*points, style, color=colour, markersize=3.5)
        for target in targets:
            axes.axhline(target, color="grey", linewidth=0.6)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(1e-10, 1e-1)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=100)
