"""Nuclei that are fixed, or held on a line or a plane."""

import functools
import math

import numpy as np
import pytest
import torch
from ase.constraints import FixAtoms, FixBondLength, FixCartesian, FixedLine, FixedPlane

import torchpt as tp
from tests.crystals import crystal, ground, silicon
from tests.hamiltonian.tools import close
from tests.methods.test_moving_nuclei import LIGHT, MASSES, NAMES, tiny
from tests.propagation.test_nuclei import Blocks, Stop, assert_same
from tests.systems import double
from torchpt.runfile.nuclei import thermal_velocities

pytestmark = pytest.mark.filterwarnings("error::torchpt.InputWarning")

LINE = double([1, 2, 2]) / 3


def held(*constraints, second=(0.27, 0.25, 0.23)):
    structure = silicon(second)
    structure.set_constraint(constraints)
    return structure


def skewed(structure):
    return crystal(structure, 1.0, kshift=0.2)


@functools.cache
def on_a_line_and_a_plane():
    hamiltonian = skewed(held(FixedLine(0, LINE.tolist()), FixedPlane(1, (0, 1, 1))))
    return hamiltonian + LIGHT + tp.Kick((0.1, 0.1, 0), 0.25) + tp.Nuclei(MASSES)


@pytest.mark.parametrize("method", [tp.PTGauss(0.25), tp.RK4(0.05), tp.Auto(1e-5)], ids=repr)
def test_the_momentum_gained_is_the_projected_impulse(method):
    times, names = np.linspace(0, 0.5, 11), [*NAMES, "forces"]
    result = tp.propagate(
        on_a_line_and_a_plane(), tiny()[1], times, method=method, observables=names
    )
    positions, velocities, energy, work, forces = result.observables.values()
    impulse = torch.trapezoid(forces, dx=0.05, dim=0) - 4 * double([0.1, 0.1, 0])
    normal = double([0, 1, 1]) / math.sqrt(2)
    close(30 * velocities[-1, 0], (impulse[0] @ LINE) * LINE, 1e-4)
    close(50 * velocities[-1, 1], impulse[1] - (impulse[1] @ normal) * normal, 1e-4)
    moved = positions - positions[0]
    close(torch.linalg.cross(moved[:, 0], LINE[None]), 0, 1e-14)
    close(moved[:, 1] @ normal, 0, 1e-14)
    assert (forces[:, 1] @ normal).abs().min() > 1e-3
    close(energy - energy[0], work, 1e-5)


def test_a_fixed_atom_is_one_of_infinite_mass_in_a_batch_of_other_constraints():
    options = {"method": tp.PTIM(0.25)}
    both = skewed([held(FixAtoms([0])), held()]) + LIGHT + tp.Nuclei(MASSES)
    clamped = skewed(held()) + LIGHT + tp.Nuclei([[math.inf, 50], MASSES])
    found, expected = (tp.propagate(H, tiny()[1], [0, 0.5], **options) for H in (both, clamped))
    assert_same(found.final, expected.final, 1e-9)
    assert not found.final.velocities[0, 0].any()


def test_a_constraint_lowers_the_symmetry():
    structure = held(FixCartesian(0, (True, False, False)), second=(0.26, 0.26, 0.26))
    plain, reduced = (crystal(structure, 1.0, kpoints=2, symmetry=x) for x in (False, True))
    state, blocks = ground(reduced, tolerance=1e-10), Blocks()
    options = {"method": tp.RK4(0.2), "callbacks": [blocks]}
    expected, found = (
        tp.propagate(H + tp.Nuclei(1.0), state, [0, 0.4], **options).final for H in (plain, reduced)
    )
    assert_same(found, expected, 1e-9)
    assert blocks.count == 6


def test_a_checkpoint_knows_its_constraints(tmp_path):
    def run(structure, *callbacks):
        moving, options = skewed(structure) + tp.Nuclei(MASSES), {"method": tp.PTIM(0.25)}
        return tp.propagate(moving, tiny()[1], [0, 0.5], callbacks=callbacks, **options).final

    keep, first = tp.Checkpoint(tmp_path / "run.pt", every=0), held(FixAtoms([0]))
    with pytest.raises(KeyboardInterrupt):
        run(first, keep, Stop())
    for other in held(), held(FixAtoms([1])):
        with pytest.raises(ValueError, match="its Hamiltonian"):
            run(other, keep)
    assert_same(run(first, keep), run(first), 1e-14)


def test_forbidden_velocities_and_unserved_constraints_are_named():
    hamiltonian = skewed(held(FixCartesian(1, (False, False, True))))
    given = tp.Nuclei(MASSES, [[0, 0, 0.1], [0.2, 0, 0.3]])
    with pytest.warns(tp.InputWarning, match="Atom 2 .* constraint forbids"):
        final = tp.propagate(hamiltonian + given, tiny()[1], [0]).final
    assert final.velocities.tolist() == [[0, 0, 0.1], [0.2, 0, 0]]
    with pytest.warns(tp.InputWarning, match="Atom 1 .* constraint forbids"):
        tp.propagate(skewed(held(FixAtoms([0]))) + tp.Nuclei(MASSES), final, [0])
    with pytest.raises(ValueError, match="FixBondLength"):
        skewed(held(FixBondLength(0, 1))) + tp.Nuclei()


def test_thermal_velocities_lose_only_the_momentum_that_is_conserved():
    masses, seeds, unit = double([1e3, 3e3]), torch.arange(2000).double(), torch.eye(3).double()

    def draw(*free):
        return thermal_velocities(masses, double(1e-3), seeds, [], torch.stack(free))

    beside_a_fixed_atom = draw(0 * unit, unit)
    assert not beside_a_fixed_atom[:, 0].any()
    close(3e3 * beside_a_fixed_atom[:, 1].square().mean(0) / 1e-3, 1, 0.1)
    along_z = draw(double([0, 0, 1]).diag(), unit)
    assert not along_z[:, 0, :2].any()
    close(along_z[..., 2] @ masses, 0, 1e-13)
    close(3e3 * along_z[:, 1, :2].square().mean(0) / 1e-3, 1, 0.1)
    with pytest.raises(ValueError, match="may move"):
        draw(0 * unit, 0 * unit)
