"""The two systems of An, Fang and Lin (2022), with the paper's values as defaults."""

import math

import torch
from torch import Tensor

from torchpt.basis.grid import Grid
from torchpt.core import inputs
from torchpt.core.inputs import Values
from torchpt.fields.pulses import Continuous
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.hamiltonian.term import Term
from torchpt.hamiltonian.terms.exchange import Exchange
from torchpt.hamiltonian.terms.kinetic import Kinetic
from torchpt.hamiltonian.terms.potential import Drive, Potential

__all__ = ["driven_lattice", "yukawa_trap"]


def driven_lattice(
    cells: int = 4,
    points_per_cell: int = 64,
    omega: Values = 16 * math.pi,
    amplitude: Values = 10.0,
    *,
    epsilon: Values = 1.0,
) -> Hamiltonian:
    """-1/2 Laplacian + cos(x) + amplitude sin(x / cells) sin(omega t).

    The drive starts at t = 0. The Laplacian is the periodic three-point stencil on [0, 2 pi cells).
    """
    return _driven([Potential(torch.cos)], cells, points_per_cell, omega, amplitude, epsilon)


def yukawa_trap(
    cells: int = 4,
    points_per_cell: int = 64,
    omega: Values = 16 * math.pi,
    amplitude: Values = 10.0,
    kappa: Values = 0.01,
    epsilon0: Values = 100.0,
    *,
    epsilon: Values = 1.0,
) -> Hamiltonian:
    """The lattice's grid and drive, with the potential x^2 and Yukawa exchange.

    The kernel is 2 pi / (kappa epsilon0) exp(-kappa |x - y|), with no periodic image. The paper
    starts it from `thermal_state(..., self_consistent=False)`.
    """
    kappa = inputs.as_real("kappa", kappa, positive=True)
    epsilon0 = inputs.as_real("epsilon0", epsilon0, positive=True)
    inputs.broadcast({"kappa": kappa.shape, "epsilon0": epsilon0.shape})

    def kernel(r: Tensor) -> Tensor:
        decay, permittivity = (x.to(r.device)[..., None] for x in (kappa, epsilon0))
        return 2 * math.pi / (decay * permittivity) * torch.exp(-decay * r)

    terms = [Potential(torch.square), Exchange(kernel, images="none")]
    model = _driven(terms, cells, points_per_cell, omega, amplitude, epsilon)
    hidden = {"kappa": kappa, "epsilon0": epsilon0}
    swept = {name: x.detach().cpu() for name, x in hidden.items() if x.numel() > 1}
    model._labels = model._swept() | swept
    return model


def _driven(
    terms: list[Term], cells: int, points: int, omega: Values, amplitude: Values, epsilon: Values
) -> Hamiltonian:
    grid = Grid(0, 2 * math.pi * cells, cells * points, stencil=2)
    drive = Drive(lambda x: torch.sin(x / cells), Continuous(amplitude, omega))
    return Hamiltonian(grid, [Kinetic(), *terms, drive], epsilon=epsilon)
