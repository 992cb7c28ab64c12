"""Molecules that are wrapped into their box or reach its walls, and unused velocities."""

import numpy as np
import pytest

import torchpt as tp
from tests.crystals import atoms, crystal, ground, record, silicon
from tests.hamiltonian.tools import close
from tests.methods.test_moving_nuclei import tiny

pytestmark = pytest.mark.filterwarnings("error::torchpt.InputWarning")


def hydrogen(first, second):
    molecule = atoms("H2", 8 * np.eye(3), [(0.5, 0.5, first), (0.5, 0.5, second)])
    molecule.pbc = False
    return crystal(molecule, 1.5, fft=12)


def test_a_wrapped_molecule_has_the_total_dipole_and_energy_of_a_whole_one():
    found, field = [], tp.Field(lambda t: 0.02 + 0 * t, (0, 0, 1))
    for fixed in hydrogen(0.41, 0.59), hydrogen(0.91, 0.09):
        moving = fixed + field + tp.Nuclei([20, 40])
        found.append(record(moving, ground(fixed), [0, 0.5], "total_dipole", "energy"))
    for whole, wrapped in zip(*found, strict=True):
        close(wrapped, whole, 1e-6)
    close(found[0][0][0], 0, 0.1)  # of 8 for the electrons: some lie on the wall of so small a box


def test_an_atom_at_the_wall_is_named_if_the_position_is_used():
    fixed = hydrogen(0.41, 0.59)
    moving, state = fixed + tp.Nuclei(np.inf, [[0, 0, 0], [0, 0, 1]]), ground(fixed)
    options = {"method": tp.RK4(0.25)}
    record(moving, state, [0, 1], "current", **options)
    record(moving, state, [0, 0.5], "dipole", **options)
    with pytest.warns(tp.InputWarning, match="atom 2 .* wall"):
        record(moving, state, [0, 1], "dipole", **options)


def test_velocities_without_nuclei_are_named():
    structure = silicon()
    structure.set_velocities([[0.01, 0, 0], [0, 0, 0]])
    with pytest.warns(tp.InputWarning, match=r"velocities .* tp\.Nuclei"):
        tp.propagate(crystal(structure, 1.0, kshift=0.2), tiny()[1], [0])
