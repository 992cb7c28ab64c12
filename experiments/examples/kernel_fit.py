"""The strength and range of an interaction, recovered from noisy dipole traces."""

from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpt as tp
from experiments.examples.common import minimise, run

TRUTH = {"strength": 0.8, "softening": 1.3}
GUESS = {"strength": 0.4, "softening": 1.0}
NOISE = 2e-3
TIMES = torch.linspace(0, 8, 41, dtype=torch.float64)


def traces(strength: Tensor | float, softening: Tensor | float) -> Tensor:
    """The dipole after two kicks. The warm, self-consistent start depends on the kernel too."""
    trap = tp.Potential(lambda x: 0.05 * x**4)
    repulsion = tp.Hartree(tp.kernels.SoftCoulomb(softening, strength))
    grid = tp.Grid(-5, 5, 32, periodic=False)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), trap, repulsion], "restricted")
    state = tp.thermal_state(hamiltonian, electrons=4, beta=6.0, rank=6)
    kicked = tp.kick(hamiltonian, state, [0.3, 1.0])
    options: dict[str, Any] = {"method": tp.Exponential(0.1), "observables": ["dipole"]}
    return tp.propagate(hamiltonian, kicked, TIMES, **options).observables["dipole"][..., 0]


def main(out: Path, iterations: int = 25) -> dict[str, float]:
    """Fit a soft-Coulomb kernel to simulated measurements."""
    clean = traces(**TRUTH)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    data = clean + NOISE * noise
    logarithms = torch.tensor(list(GUESS.values()), dtype=torch.float64).log().requires_grad_()

    def estimate() -> dict[str, float]:
        return dict(zip(GUESS, logarithms.exp().tolist(), strict=True))

    def objective() -> tuple[Tensor, dict[str, float]]:
        return (traces(*logarithms.exp()) - data).square().mean(), estimate()

    history = minimise([logarithms], objective, iterations, out / "tensorboard")

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    first, second, third = figure.subplots(1, 3)
    first.semilogy([entry["loss"] for entry in history])
    first.axhline(NOISE**2, color="grey", linestyle=":", label="noise")
    first.set(xlabel="evaluation", ylabel="mean square misfit")
    for name, value in TRUTH.items():
        (line,) = second.plot([entry[name] for entry in history], label=name)
        second.axhline(value, color=line.get_color(), linestyle=":")
    second.set(xlabel="evaluation", ylabel="parameter (dotted: truth)")
    third.plot(TIMES, data.T, "k.", markersize=3, label=["data", None])
    third.plot(TIMES, traces(**GUESS).T, "C1--", label=["first guess", None])
    third.plot(TIMES, traces(**estimate()).T, "C0", label=["fit", None])
    third.set(xlabel="time (a.u.)", ylabel="dipole (a.u.)")
    for axes in (first, second, third):
        axes.legend()
    figure.savefig(out / "kernel-fit.png", dpi=90)
    return estimate()


if __name__ == "__main__":
    run(main, "kernel_fit")
