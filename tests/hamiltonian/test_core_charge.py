"""A GGA with a core correction that is sharper than the grid."""

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.atoms.files import psp8
from tests.crystals import FCC, atoms, crystal, ground
from tests.hamiltonian.tools import close, measure
from tests.systems import double
from torchpt.atoms.core_charge import core_charge
from torchpt.basis.cell import integer_box

CPU = torch.device("cpu")


@pytest.fixture
def build(tmp_path):
    (tmp_path / "Al.psp8").write_text(psp8(ixc=11))
    files = {"Al": tmp_path / "Al.psp8"}
    return lambda structure, **options: crystal(
        structure, 2, xc="pbe", pseudopotentials=files, **options
    )


def test_the_core_and_its_gradient_are_those_of_its_gaussians(build):
    hamiltonian = build(atoms("Al", 7.6 * FCC, [(0.1, 0.2, 0.05)]))
    ions, grid = hamiltonian._ions, hamiltonian._space.basis.density_grid
    sites = ions.structure.positions.numpy() + integer_box([-2] * 3, [3] * 3) @ grid.cell.vectors
    apart = torch.stack(grid.coordinates).numpy() - sites[..., None]
    each = 0.3 * np.exp(-1.5 * np.square(apart).sum(1, keepdims=True))
    expected = np.concatenate([each, -3 * apart * each], 1).sum(0)
    close(core_charge(ions, grid, ions.structure.positions[None], True)[0], expected, 1e-6)


@pytest.mark.parametrize("fft", [None, 7])
def test_a_threefold_level_of_an_fcc_crystal_stays_whole(build, fft):
    structure = atoms("Al", 8 * FCC, [(0, 0, 0)])
    levels = tp.thermal_state(build(structure, symmetry=False, fft=fft), 3, 10.0).energies[1:9]
    assert np.unique(levels.numpy().round(8), return_counts=True)[1].max() == 3


def test_the_force_on_a_nucleus_that_lies_on_a_grid_point(build):
    structure = atoms("AlH", np.diag([6, 6, 7]), [(0, 0, 0), (0.1, 0.2, 0.4)])
    sites, step = build(structure)._ions.structure.positions, double([[0, 0, 1e-3], [0, 0, 0]])
    hamiltonian = build(structure, positions=torch.stack([sites - step, sites, sites + step]))
    state = ground(hamiltonian)
    energy = measure(hamiltonian, state, "energy")
    close(measure(hamiltonian, state, "forces")[1, 0, 2], (energy[0] - energy[2]) / 2e-3, 1e-6)
