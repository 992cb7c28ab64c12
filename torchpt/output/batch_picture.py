"""One picture of a whole batch: each outcome against the one or two parameters that vary most."""

import io
import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpt.output.curves import Arrays

_MOST_PANELS = 6
_MOST_DOTS = 20_000  # members that are drawn; more only cover each other
_DPI = 80


def draw(
    size: int, parameters: Arrays, units: Mapping[str, str], outcomes: Arrays, failed: np.ndarray
) -> tuple[bytes, int, int]:
    """A PNG with its width and height. Each array is `(size,)`, but the members that `failed`."""
    axes = _axes(size, parameters)
    tags = [tag for tag, values in outcomes.items() if np.isfinite(values).any()]
    checks = [tag for tag in tags if tag.startswith("largest/")]
    others = (x for x in tags if x not in checks)
    varying = [x for x in others if np.nanmin(outcomes[x]) < np.nanmax(outcomes[x])]
    tags = varying[: _MOST_PANELS - len(checks)] + checks
    columns = min(len(tags), 3 if len(tags) > 4 else 2) or 1
    lines = math.ceil(len(tags) / columns) or 1
    figure = Figure((4.4 * columns, 3.2 * lines + 0.4), _DPI)
    figure.subplots_adjust(0.17 / columns, 0.15 / lines, 0.97, 1 - 0.2 / lines, 0.35, 0.4)
    losses = f", of which {len(failed):,} failed (red)" if len(failed) else ""
    figure.suptitle(f"{size:,} members{losses}")
    for index, tag in enumerate(tags, 1):
        panel = figure.add_subplot(lines, columns, index)
        values = np.where(np.isfinite(outcomes[tag]), outcomes[tag], np.nan)
        if logarithmic := tag in checks:
            values = np.log10(values.clip(1e-17))
        panel.set_title(tag.replace("/", " ") + ", log10" * logarithmic, size=10, parse_math=False)
        for letter, (name, x) in zip("xy", axes.items(), strict=False):
            label = name + f" ({units.get(name)})" * (units.get(name, "au") != "au")
            getattr(panel, f"set_{letter}label")(label, parse_math=False)
            panel.set(**{f"{letter}scale": "log" if _is_geometric(x) else "linear"})
        _plot(panel, list(axes.values()), values, failed[:_MOST_DOTS])
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return buffer.getvalue(), *figure.canvas.get_width_height()


def _axes(size: int, parameters: Arrays) -> dict[str, np.ndarray]:
    """The plot's axes: the parameter with the most values, and one that varies independently."""
    finite = {name: x for name, x in parameters.items() if np.isfinite(x).all()}
    counts = {name: len(np.unique(x)) for name, x in finite.items()}
    names = sorted((name for name in counts if counts[name] > 1), key=lambda name: -counts[name])
    if not names:
        return {"member": np.arange(size)}
    first = finite[names[0]]
    for name in names[1:]:
        steps = np.diff(finite[name][np.lexsort((finite[name], first))])
        if (steps < 0).any() and (steps > 0).any():
            return {names[0]: first, name: finite[name]}
    return {names[0]: first}


def _is_geometric(values: np.ndarray) -> bool:
    """Whether the values span decades, and lie more evenly on a logarithmic axis."""
    distinct = np.unique(values)
    low, middle, high = distinct[0], np.median(distinct), distinct[-1]
    return bool(0 < 30 * low < high and middle < high / 5)


def _plot(panel: Axes, axes: list[np.ndarray], values: np.ndarray, failed: np.ndarray) -> None:
    some = np.random.default_rng(0).permutation(len(values))[:_MOST_DOTS]
    if len(axes) == 1:
        panel.plot(axes[0][some], values[some], ".", markersize=4)
        marks = axes[0][failed], np.full(len(failed), 0.03)
        panel.plot(*marks, "rx", transform=panel.get_xaxis_transform())
        return
    (xs, column), (ys, line) = (np.unique(x, return_inverse=True) for x in axes)
    if len(xs) * len(ys) > 2 * len(values):
        dots = panel.scatter(axes[0][some], axes[1][some], 12, values[some], linewidths=0)
        panel.figure.colorbar(dots)
    else:  # a product, whose further parameters are reduced to the largest value
        table = np.full((len(ys), len(xs)), np.nan)
        np.fmax.at(table, (line, column), values)
        edges = (cell_edges(x, _is_geometric(x)) for x in (xs, ys))
        panel.figure.colorbar(panel.pcolormesh(*edges, table))
    panel.plot(axes[0][failed], axes[1][failed], "rx", markersize=4)


def cell_edges(centres: np.ndarray, logarithmic: bool) -> np.ndarray:
    """The bounds of the cells around sorted `centres`, half way between them on their scale."""
    middles = np.log(centres) if logarithmic else centres.astype(float)
    padded = np.pad(middles, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges
