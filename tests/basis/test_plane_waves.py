import copy
import pickle

import numpy as np
import pytest
import torch

from tests.hamiltonian.tools import close
from torchpt.basis import box_transform
from torchpt.basis.cell import Cell
from torchpt.basis.density_grid import CellGrid
from torchpt.basis.plane_waves import PlaneWaves

CELL, CPU = Cell(np.array([[4.0, 0, 0], [1, 5, 0], [-1, 2, 7]])), torch.device("cpu")
KPOINTS = np.array([[0, 0, 0], [0.5, 0.25, -0.1], [0.2, 0, 0.4]])


@pytest.mark.parametrize("short", [0, 4, 100], ids=["by FFT", "by both", "by products"])
@pytest.mark.parametrize("tile", [1, 4000, 1 << 20])
def test_densities_and_potentials_are_those_of_the_plain_sums(tile, short, monkeypatch):
    monkeypatch.setattr(box_transform, "_SHORT", short)
    for way in box_transform.FourierBox, box_transform.HartleyBox:
        monkeypatch.setattr(way, "tile", tile)
    basis = PlaneWaves(CellGrid(CELL, (8, 9, 12), 3), KPOINTS, 2)
    generator = torch.Generator().manual_seed(0)
    mask, points = basis.mask(CPU)[:, None], torch.stack(basis.coordinates)
    waves = torch.exp(1j * (basis.momenta(CPU).mT @ points)) * mask.mT / points.shape[1] ** 0.5

    def noise(*shape):
        return torch.randn(shape, dtype=torch.complex128, generator=generator)

    phi, root, potential = (
        noise(2, 6, 3, basis.size) * mask,
        noise(2, 6, 3, 3),
        noise(2, 2, 864).real,
    )
    values, sigma = phi @ waves, root @ root.mH
    charge = ((sigma.mT @ values) * values.conj()).real.unflatten(1, (2, 3)).sum((2, 3))
    image = (potential.repeat_interleave(3, 1)[:, :, None] * values) @ waves.mH
    close(basis.multiply(potential, phi), image, 1e-12)
    close(phi @ basis.potential_matrix(potential, basis.size).mT, image, 1e-12)
    close(basis.charge(phi.clone().requires_grad_(), sigma, 2), charge, 1e-11)
    close(basis.charge(phi, sigma, 2), charge, 1e-11)
    close(pickle.loads(pickle.dumps(copy.copy(basis))).multiply(potential, phi), image, 1e-12)
    for _ in range(2):  # first with the values that the density left on the grid
        close(basis.multiply(potential, phi), image, 1e-12)
    basis.charge(phi, sigma, 2)
    close(basis.multiply(potential, phi.mul_(2)), 2 * image, 1e-12)
