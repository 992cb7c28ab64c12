import numpy as np
import pytest
from ase import constraints as ase
from ase.build import bulk

from torchpt.atoms.constraints import as_constraints, free_directions
from torchpt.atoms.structure import Structure

DIAGONAL = np.ones((3, 3)) / 3


@pytest.mark.parametrize(
    ("given", "free"),
    [
        ([], np.eye(3)),
        ([ase.FixAtoms([1])], np.zeros((3, 3))),
        ([ase.FixCartesian(1, (True, False, False))], np.diag([0, 1, 1])),
        ([ase.FixedLine(1, (1, 1, 1))], DIAGONAL),
        ([ase.FixedPlane(1, (1, 1, 1))], np.eye(3) - DIAGONAL),
        # The third vector of the fcc cell is along (1, 1, 0).
        ([ase.FixScaled(1, (True, True, False))], [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0]]),
        ([ase.FixedPlane(1, (1, 1, 0)), ase.FixedPlane(1, (1, 0, 0))], np.diag([0, 0, 1])),
    ],
)
def test_constraints_leave_the_directions_that_they_name(given, free):
    atoms = bulk("Si")
    atoms.set_constraint(given)
    found = free_directions(atoms)
    assert np.allclose(found, [np.eye(3), free], atol=1e-12)
    atoms.set_constraint(as_constraints(found))
    atoms.set_cell([3, 4, 5])
    assert np.allclose(Structure.of(atoms).free, found, atol=1e-12)


def test_a_constraint_on_no_atom_is_refused():
    atoms = bulk("Si")
    atoms.set_constraint(ase.FixAtoms([2]))
    with pytest.raises(ValueError, match="past the last"):
        Structure.of(atoms)


def test_other_constraints_are_named():
    atoms = bulk("Si")
    atoms.set_constraint([ase.FixAtoms([0]), ase.FixBondLengths([(0, 1)])])
    assert Structure.of([atoms, atoms]).unserved == ("FixBondLengths",)
