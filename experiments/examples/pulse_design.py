"""One pulse that moves an electron across a tilted double well, at four temperatures at once."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpt as tp
from experiments.examples.common import minimise, run

DURATION = 20.0
TEMPERATURES = torch.tensor([0.02, 0.05, 0.1, 0.15], dtype=torch.float64)


def main(out: Path, iterations: int = 30) -> dict[str, float]:
    """Optimise one pulse for a batch of temperatures."""
    grid = tp.Grid(-6, 6, 48)
    well = tp.Potential(lambda x: (x**2 - 4) ** 2 / 32 + 0.08 * x)
    still = tp.Hamiltonian(grid, [tp.Kinetic(), well])
    state = tp.thermal_state(still, electrons=1, beta=1 / TEMPERATURES)
    right = torch.diag(torch.sigmoid(4 * grid.axes[0]))
    times = torch.linspace(0, DURATION, 41, dtype=torch.float64)
    modes = torch.arange(1, 13, dtype=torch.float64) * math.pi / DURATION
    weights = torch.full_like(modes, 0.1, requires_grad=True)

    def field(t: Tensor) -> Tensor:
        return 0.05 * torch.sin(t[..., None] * modes) @ weights

    def transferred(method: tp.Splitting | tp.Auto) -> Tensor:
        options: dict[str, Any] = {"method": method, "observables": {"right": right}}
        return tp.propagate(still + tp.Field(field), state, times, **options).observables["right"]

    def objective() -> tuple[Tensor, dict[str, float]]:
        shares = transferred(tp.Splitting(0.5))[:, -1]
        numbers = {f"right/kT={t:g}": s for t, s in zip(TEMPERATURES, shares.tolist(), strict=True)}
        return 1 - shares.mean() + 1e-3 * weights.square().sum(), numbers

    history = minimise([weights], objective, iterations, out / "tensorboard")
    with torch.no_grad():  # with error control, in case the pulse has exploited the long steps
        shares, pulse = transferred(tp.Auto(1e-5)), field(times)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    first, second, third = figure.subplots(1, 3)
    first.semilogy([entry["loss"] for entry in history])
    first.set(xlabel="evaluation", ylabel="loss")
    second.plot(times, pulse)
    second.set(xlabel="time (a.u.)", ylabel="optimised field (a.u.)")
    third.plot(times, shares.T, label=[f"kT = {t:g}" for t in TEMPERATURES])
    third.set(xlabel="time (a.u.)", ylabel="charge in the right well")
    third.legend()
    figure.savefig(out / "pulse-design.png", dpi=90)
    return {
        "largest share in the right well at the start": shares[:, 0].max().item(),
        "least share in the right well at the end": shares[:, -1].min().item(),
    }


if __name__ == "__main__":
    run(main, "pulse_design")
