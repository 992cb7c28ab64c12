"""The potentials of the lattice, and its initial occupations."""

import numpy as np
import torch
from matplotlib.figure import Figure

import torchpt as tp
from experiments.paper.drawing import panels
from experiments.paper.study import Claim, Numbers, Study, save_times, short

# The paper prints five values for six electron numbers. They belong to the last five.
PAPER_MU = {20: 3.299, 30: 7.028, 40: 12.291, 50: 18.951, 60: 26.893}
PAPER_TRAP_MU = 148.99


def compute(study: Study) -> Numbers:
    """This takes a moment only, so it has no quick form."""
    lattice, electrons = tp.models.driven_lattice(), [10, *PAPER_MU]
    assert lattice.grid is not None
    kinetic = tp.Hamiltonian(lattice.grid, [tp.Kinetic()]).matrix()
    potentials = (lattice.matrix([0.0, 0.2, 0.4]) - kinetic).diagonal(dim1=-2, dim2=-1).real
    states = study.start(lattice, electrons, 80)
    logged = ["energy", "occupations"]
    board = tp.TensorBoard(study.folder / "logs", overwrite=True)
    tp.propagate(lattice, states, save_times(0), observables=logged, callbacks=[board])
    return {
        "x": lattice.grid.coordinates[0].tolist(),
        "static": potentials[0].tolist(),
        "drive": dict(zip(["0.2", "0.4"], (potentials[1:] - potentials[0]).tolist(), strict=True)),
        "electrons": electrons,
        "mu": states.mu.tolist(),
        "occupations": torch.diagonal(states.sigma, dim1=-2, dim2=-1).real.tolist(),
        "trap_mu": study.start(tp.models.yukawa_trap(), 60, 80).mu.item(),
    }


def draw(numbers: Numbers) -> dict[str, Figure]:
    figure, (left, right) = panels(1, 2, width=4.6)
    left.plot(numbers["x"], numbers["static"], color="tab:red", label="$V(x)$")
    for (time, values), style in zip(numbers["drive"].items(), ["b--", "g:"], strict=True):
        left.plot(numbers["x"], values, style, label=f"$W(x, {time})$")
    left.set(xlabel="$x$ (a.u.)", ylabel="potential (a.u.)", ylim=(-10.5, 14))
    left.legend(ncols=3, loc="upper center", columnspacing=1)
    for count, filling in zip(numbers["electrons"], numbers["occupations"], strict=True):
        right.plot(np.arange(len(filling)) + 1, filling, ".-", linewidth=0.8, label=f"{count}")
    right.set(xlabel="orbital $j$", ylabel="initial occupation", xlim=(0, 85))
    right.legend(title="$N_e$", loc="upper right")
    return {"initial": figure}


def claims(numbers: Numbers) -> list[Claim]:
    mu = dict(zip(numbers["electrons"], numbers["mu"], strict=True))
    worst = max(abs(mu[count] - value) for count, value in PAPER_MU.items())
    return [
        Claim(
            f"Lattice: mu = {', '.join(map(str, PAPER_MU.values()))}",
            f"{', '.join(f'{mu[count]:.4f}' for count in PAPER_MU)} for Ne = 20 to 60, "
            f"at most {short(worst)} off; {mu[10]:.4f} for Ne = 10",
            worst < 1e-3,
        ),
        Claim(
            f"Trap: mu = {PAPER_TRAP_MU} gives Ne = 60",
            f"mu = {numbers['trap_mu']:.3f}",
            abs(numbers["trap_mu"] - PAPER_TRAP_MU) < 1e-2,
        ),
    ]
