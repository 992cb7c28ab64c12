"""Where in the Brillouin zone a tight-binding model has been excited."""

from pathlib import Path

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpt.postprocess import figures
from torchpt.postprocess.densities import few_members
from torchpt.postprocess.display import Display
from torchpt.postprocess.transforms import model_dimensions
from torchpt.propagation.recording.labelled import MOMENTA

_MOST_CELLS = 300  # along each reciprocal vector, which leaves each about a pixel
_LABEL = "final population of the upper bands"


def can_draw(data: xarray.Dataset) -> bool:
    return bool(model_dimensions(data)) and ("kx" in data or "grid_kx" in data)


def draw(
    path: Path, data: xarray.Dataset, dims: list[str], title: str, display: Display
) -> Path | None:
    """The upper bands at the last time, for the first, a middle and the last member.

    Those are the bands that start less than half full, or else the emptiest.
    """
    if not (picked := few_members(data, dims)):
        return None
    figure = Figure(figsize=(6, 0.6 + 3.6 * len(picked)), layout="compressed")
    rows = figure.subplots(len(picked), 1, squeeze=False)[:, 0]
    for axes, (label, member) in zip(rows, picked, strict=True):
        words = [label, _of_member(axes, member, display)]
        axes.set_title(", ".join(filter(None, words)), fontsize="small", loc="left")
    figure.suptitle(title)
    return figures.save(figure, path)


def _of_member(axes: Axes, member: xarray.Dataset, display: Display) -> str:
    """Draw it, and say over what it was averaged."""
    first, last = (member["populations"].isel(time=i) for i in (0, -1))
    filling = first.mean("kpoint")
    upper = last.where(filling < 0.5 if (filling < 0.5).any() else filling == filling.min())
    upper = upper.sum("level")
    upper = upper.mean("spin") if "spin" in upper.dims else upper
    names = [x for name in MOMENTA for x in (name, f"grid_{name}") if x in member]
    k = np.stack([member[name].values for name in names], 1)
    own, cell = np.isfinite(k[:, 0]), member["cell_vectors"].dropna("lattice_vector").values
    fractions, values = _binned(k[own] @ cell[:2].T / (2 * np.pi), upper.values[own])
    vectors = xarray.DataArray(2 * np.pi * np.linalg.pinv(cell).T[:2], attrs={"units": "1/bohr"})
    shown = display(vectors, [])
    b, unit = shown.values, shown.units
    if len(b) == 1:
        axes.plot(fractions[0] * np.linalg.norm(b), values, linewidth=1.1)
        axes.set(xlabel=f"k ({unit})", ylabel=_LABEL, xmargin=0)
        return ""
    labels = "kx", "ky"
    if abs(b[:, 2:]).max(initial=0) > 1e-6 * abs(b).max():  # then it is drawn in its own plane
        turned = np.linalg.qr(b.T)[1]
        b, labels = turned.T * np.sign(turned.diagonal()), ("k along b1", "k towards b2")
    edges = [np.append(x, x[0] + 1) - 0.5 / len(x) for x in fractions]
    corners = np.stack(np.meshgrid(*edges, indexing="ij"), -1) @ b[:, :2]
    mesh = axes.pcolormesh(corners[..., 0], corners[..., 1], values, shading="flat")
    axes.set(xlabel=f"{labels[0]} ({unit})", ylabel=f"{labels[1]} ({unit})", aspect="equal")
    axes.figure.colorbar(mesh, ax=axes, label=_LABEL, shrink=0.85)
    return "mean along b3" if len(cell) == 3 else ""


def _binned(fractions: np.ndarray, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The mean of `values` on a mesh of few enough cells, and the middles of those by axis."""
    middles, places = [], []
    for column in fractions.T:
        distinct, rank = np.unique((column + 1e-7 / 3).round(7), return_inverse=True)
        place = rank * min(len(distinct), _MOST_CELLS) // len(distinct)
        middles.append(np.bincount(place, column) / np.bincount(place))
        places.append(place)
    shape = tuple(map(len, middles))
    cells = np.ravel_multi_index(places, shape)
    return middles, (np.bincount(cells, values) / np.bincount(cells)).reshape(shape)
