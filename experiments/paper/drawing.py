"""The look that the figures share. Parallel transport is blue, the Schroedinger gauge orange."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = {"PT": "#0072b2", "SD": "#d55e00"}
TIME = "time $t$ (a.u.)"

_CURVES = {
    "PT orbitals": (r"PT, $\Phi$", "o-"),
    "PT sigma": (r"PT, $\sigma$", "^:"),
    "PT rho": (r"PT, $\rho$", "s--"),
    "PT rho_frobenius": (r"PT, $\rho$", "s--"),
    "SD orbitals": (r"SD, $\Psi$", "o-"),
    "SD rho": (r"SD, $\rho$", "s--"),
    "SD rho_frobenius": (r"SD, $\rho$", "s--"),
}


def panels(rows: int, columns: int, width: float = 4.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in np.ravel(axes):
        panel.grid(alpha=0.25)
    return figure, axes


def curve(panel: Axes, x: Sequence[float], y: Sequence[float], name: str) -> None:
    """One of the errors that `reference.errors` names."""
    label, style = _CURVES[name]
    # The errors of sigma and rho nearly coincide, so sigma gets large, open markers.
    markers: dict[str, Any] = {"ms": 10, "mfc": "none"} if "sigma" in name else {"ms": 4}
    panel.plot(x, y, style, color=COLOURS[name[:2]], label=label, **markers)


def guide(
    panel: Axes, x: Sequence[float], through: float, power: int, label: str, style: str = "-."
) -> None:
    """A slope guide that has the value `through` at the last `x`."""
    values = through * (np.array(x) / x[-1]) ** power
    panel.plot(x, values, style, color="0.35", linewidth=1, label=label)
