"""Harmonics against a swept parameter that has too many values for curves."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from torchpt.output.batch_picture import cell_edges
from torchpt.postprocess import figures

NAME = "harmonics-map.png"

_FEWEST = 9  # members, whose curves have no legend
_MOST_COLUMNS = 2000  # frequencies in the map, which has fewer pixels than this
_FAINTEST = 1e-12  # of the largest power


def draw(path: Path, panels: figures.Panels, dims: list[str], title: str) -> Path | None:
    """The power against the harmonic order, and the yield of each order over its largest.

    A yield is the power summed from half an order below to half an order above.
    """
    ((label, array),) = panels.items()
    orders = array["harmonic order"].values
    if not dims or array.sizes[dims[0]] < _FEWEST or not (array > 0).any() or orders[-1] < 1.5:
        return None
    swept = figures.parameter(array, dims[0])
    rows, scale = np.argsort(swept.values), figures.scale_of(swept)
    power = array.transpose(dims[0], ...).values[rows]
    whole = np.arange(1, min(int(orders[-1] + 0.5), _MOST_COLUMNS) + 1)
    yields = np.stack([power[:, abs(orders - n) <= 0.5].sum(1) for n in whole], 1)
    largest, peak = np.nanmax(yields, 0), np.nanmax(power)
    every = -(-len(orders) // _MOST_COLUMNS)
    thinned = np.maximum.reduceat(power, np.arange(0, len(orders), every), 1)
    faintest = max(_FAINTEST * peak, power[power > 0].min())
    maps = {
        label: (orders[::every], thinned.clip(faintest), LogNorm(faintest, peak)),
        "yield of each order,\nover its largest": (
            whole,
            yields / np.where(largest > 0, largest, 1),
            Normalize(0, 1),
        ),
    }
    figure = Figure(figsize=(7, 6.6), layout="constrained")
    edges, both = cell_edges(swept.values[rows], scale == "log"), figure.subplots(2, sharex=True)
    for axes, (name, (x, values, norm)) in zip(both, maps.items(), strict=True):
        step = x[1] - x[0] if len(x) > 1 else 1
        mesh = axes.pcolormesh(np.append(x, x[-1] + step) - step / 2, edges, values, norm=norm)
        axes.set(ylabel=figures.axis_label(swept), yscale=scale)
        figure.colorbar(mesh, ax=axes, label=name)
    both[0].set_title(title)
    both[1].set_xlabel("harmonic order")
    both[1].locator_params("x", integer=True)
    return figures.save(figure, path)
