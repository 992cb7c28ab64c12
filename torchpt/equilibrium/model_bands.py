"""The band structure of a tight-binding model."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpt.core.inputs import CPU
from torchpt.core.state import State
from torchpt.hamiltonian.bound import sum_operators
from torchpt.hamiltonian.hamiltonian import Hamiltonian
from torchpt.solvers.levels import Levels

_VALUES = 1 << 22  # in the matrices, or the phases, of the k-points that are solved at once


def model_bands(
    hamiltonian: Hamiltonian, state: State | None, path: np.ndarray, bands: int | None
) -> Tensor:
    """What `band_energies` gives, for a `path` of fractions of the reciprocal vectors."""
    space, model = hamiltonian._space.spread, hamiltonian._space.tight_binding
    assert model is not None
    if (bands or 0) > space.size:
        raise ValueError(f"bands is {bands}, and the model has {space.size}. Leave it out for all.")
    batch = hamiltonian.batch_shape if state is None else hamiltonian._batch_with(state)
    device = CPU if state is None else state._outline.device
    system = hamiltonian._on(space)._bind(batch, torch.complex128, device).since(-math.inf)
    density, others = system.static_context.density, [x for x in system.terms if not x.bloch]
    if state is not None:
        density = system.density(space.factors(state.to(dtype=torch.complex128), batch))
    elif system.nonlinear:
        raise ValueError("This model has a mean field, so its bands need a state. Give one.")

    context = system.context(system.epsilon.new_zeros(1), density)
    within = space.within_cell(sum_operators(others, context).dense(density.phi))
    if within is None:
        raise ValueError(
            "band_energies cannot take a term off the mesh that differs between k-points. Read "
            "the levels on the mesh from thermal_state(..., rank=...).energies."
        )
    assert system.bloch is not None
    momenta = context.t.new_tensor(model.cartesian(path))[None]
    if context.vector_potential is not None:
        momenta = momenta + context.vector_potential[:, None]
    each, found = math.prod(batch) * max(space.size**2, len(model.translations)), []
    for piece in momenta.split(max(_VALUES // each, 1), 1):
        matrices = system.bloch.off_mesh(piece) + within[:, :, None]
        levels = Levels.of(matrices.flatten(1, 2))
        energies = levels.energies
        if levels.splitting is not None:
            energies = energies + levels.means(levels.splitting.diagonal(0, -2, -1).real)
        found.append(energies.unflatten(1, matrices.shape[1:3])[..., :bands])
    whole = torch.cat(found, 2).expand(math.prod(batch), space.spins, -1, -1)
    return whole.reshape(*batch, *[2] * (space.spins == 2), *whole.shape[2:])
