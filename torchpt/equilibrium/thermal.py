"""Fermi-Dirac states."""

import torch

from torchpt import inputs
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.inputs import Values
from torchpt.state import State


def thermal_state(
    hamiltonian: Hamiltonian,
    electrons: Values,
    beta: Values,
    rank: int | None = None,
    self_consistent: bool = True,
) -> State:
    """The Fermi-Dirac state of H at t = 0."""
    rho = None
    for _ in range(
        60
        if self_consistent
        and hamiltonian._bind(hamiltonian.batch_shape, torch.complex128, inputs.CPU).nonlinear
        else 1
    ):
        energies, vectors = torch.linalg.eigh(hamiltonian.matrix(0.0, rho))
        energies, vectors = energies[..., :rank], vectors[..., :rank]
        count, b = inputs.as_tensor("electrons", electrons), inputs.as_tensor("beta", beta)
        b = b.clamp(max=1e9)[..., None]
        low, high = energies[..., 0] - 100, energies[..., -1] + 100
        for _ in range(80):
            mu = (low + high) / 2
            filling = torch.sigmoid(b * (mu[..., None] - energies))
            over = hamiltonian._space.weight * filling.sum(-1) > count
            low, high = torch.where(over, low, mu), torch.where(over, mu, high)
        state = State(vectors, torch.diag_embed(filling))
        rho = state.density_matrix()
    return state
