import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import close

STENCILS = [2, 4, 6, 8]


def kinetic(grid):
    return tp.Hamiltonian(grid, [tp.Kinetic()]).matrix()


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("stencil", STENCILS)
def test_each_stencil_has_its_order(stencil, periodic):
    def error(points):
        grid = tp.Grid(-8, 8, points + (not periodic), periodic, stencil)
        (x,) = grid.coordinates
        packet = torch.exp(-x * x / 2)
        return (kinetic(grid).real @ packet - (1 - x * x) / 2 * packet).abs().max()

    assert math.log2(error(128) / error(256)) == pytest.approx(stencil, abs=0.1)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_second_order_stencil_is_the_three_point_matrix(periodic):
    grid = tp.Grid(0, 3, 7, periodic, 2)
    hop = np.roll(np.eye(7), 1, 1) if periodic else np.eye(7, k=1)
    close(kinetic(grid), (2 * np.eye(7) - hop - hop.T) / (2 * grid.spacing[0] ** 2), 1e-13)


@pytest.mark.parametrize("points", [12, 450])
def test_an_open_axis_is_a_box_with_walls_one_spacing_outside(points):
    grid = tp.Grid(0, points - 1, points, periodic=False)
    levels = (np.pi * np.arange(1, points + 1) / (points + 1)) ** 2 / 2
    close(torch.linalg.eigvalsh(kinetic(grid)), levels, 1e-12)


@pytest.mark.parametrize(
    "periodic",
    [
        (True,),
        (False,),
        (True, True),
        (False, False),
        (False, True),
        (True,) * 3,
        (False,) * 3,
        (True, False, True),
    ],
)
def test_an_anisotropic_oscillator_has_its_energies(periodic):
    count = len(periodic)
    omega, extent = [1.0, 1.5, 0.8][:count], np.array([5.4, 4.4, 6.2][:count])
    grid = tp.Grid(tuple(-extent), tuple(extent), (20, 21, 22)[:count], periodic)
    well = sum(w * w * x * x / 2 for w, x in zip(omega, grid.coordinates, strict=True))
    orbital = torch.exp(-sum(w * x * x / 2 for w, x in zip(omega, grid.coordinates, strict=True)))
    orbital = grid.coordinates[-1] * orbital
    state = tp.State((orbital / orbital.norm())[:, None], [[1]])
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Potential(well)])
    names = ["energy_kinetic", "energy_potential", "density"]
    found = tp.propagate(
        hamiltonian, state, [0, 0.2], method=tp.Splitting(0.1), observables=names
    ).observables
    for name in names[:2]:
        close(found[name], (sum(omega) / 2 + omega[-1]) / 2, 1e-5)
    close(
        found["density"][-1] * grid.volume_element, state.phi.abs().reshape(grid.shape) ** 2, 1e-6
    )
