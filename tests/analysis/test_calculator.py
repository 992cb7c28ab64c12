"""The ASE calculator: what it reads from the atoms, what it remembers, and how it is stored."""

import copy
import pickle
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.units import Hartree

import torchpt as tp
from tests.crystals import atoms, crystal, silicon
from tests.hamiltonian.tools import close, measure

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")


def hydrogen(**carried):
    return Atoms("H2", [[0, 0, 0], [0.1, 0, 1.0]], cell=[3, 3, 4], pbc=True, **carried)


def fresh(structure, calculator):
    """The energy from a calculator with the same arguments and no past."""
    return tp.ase_calculator(**calculator.parameters).get_potential_energy(structure)


def test_a_warmed_open_shell_has_the_free_energy_of_its_temperature():
    structure = atoms("Al", np.diag([13, 13.02, 13.04]), [(0, 0, 0)])
    cold, warm = tp.ase_calculator(1.2), tp.ase_calculator(1.2, beta=1000)
    with pytest.warns(tp.InputWarning, match="^levels cross.*beta=1000"):
        free = cold.get_potential_energy(structure, force_consistent=True)
    close(free, warm.get_potential_energy(structure, force_consistent=True), 1e-6)
    entropy = -6 * (np.log(1 / 6) / 6 + 5 / 6 * np.log(5 / 6))  # one electron in six orbitals
    close(cold.get_potential_energy(structure) - free, entropy * Hartree / 1000, 1e-3)


def test_initial_moments_turn_spin_on_and_off():
    atom = Atoms("H", cell=[4, 4, 4], pbc=True, calculator=tp.ase_calculator(2))
    paired = atom.get_potential_energy()
    for moment in 1, -1, 0:
        atom.set_initial_magnetic_moments([moment])
        close(atom.get_magnetic_moment(), moment, 1e-9)
        assert atom.calc.get_spin_polarized() == bool(moment)
        assert (atom.get_potential_energy() < paired - 0.1) == bool(moment)
    atom.calc.set(magnetization=1)
    close(atom.get_magnetic_moment(), 1, 1e-9)
    atom.set_initial_magnetic_moments([1])
    atom.calc.set(spin="restricted", magnetization=None)
    with pytest.warns(tp.InputWarning, match="moments are ignored"):
        close(atom.get_potential_energy(), paired, 1e-6)


def test_initial_charges_make_an_ion():
    ion = hydrogen(charges=[0.5, 0.5], magmoms=[0.5, 0.5], calculator=tp.ase_calculator(2))
    hamiltonian = crystal(hydrogen(), 2, spin="polarized")
    energy = measure(hamiltonian, tp.thermal_state(hamiltonian, 1, np.inf), "energy")
    close(ion.get_potential_energy() / Hartree, energy, 1e-7)
    close(ion.get_magnetic_moment(), 1, 1e-9)
    ion.set_initial_charges([1, 1])
    with pytest.raises(ValueError, match="no valence electrons"):
        ion.get_potential_energy()


def test_a_charge_in_the_info_is_followed_when_it_changes():
    structure = hydrogen(calculator=tp.ase_calculator(2))
    neutral = structure.get_potential_energy()
    structure.info["charge"] = 1
    close(structure.get_potential_energy(), fresh(hydrogen(charges=[1, 0]), structure.calc), 1e-7)
    del structure.info["charge"]
    close(structure.get_potential_energy(), neutral, 1e-7)


def test_the_grid_is_forgotten_with_what_chose_it():
    structure, calculator = silicon(), tp.ase_calculator(2, beta=20.0, fft=15)
    calculator.get_potential_energy(structure)
    calculator.set(fft=None)
    close(calculator.get_potential_energy(structure), fresh(structure, calculator), 1e-9)
    other = structure[:1]
    assert crystal(other, 2).fft != crystal(structure, 2).fft
    close(calculator.get_potential_energy(other), fresh(other, calculator), 1e-9)


def test_no_result_outlives_a_change_or_a_failure():
    structure, mesh = hydrogen(), np.array([1, 1, 1])
    calculator = tp.ase_calculator(2, kpoints=mesh)
    first = calculator.get_potential_energy(structure)
    mesh[0] = 2
    calculator.set(kpoints=mesh)
    assert abs(calculator.get_potential_energy(structure) - first) > 0.01
    with pytest.raises(ValueError, match="no 'kpts'"):
        calculator.set(kpts=2)
    structure.positions[1] = 0
    with pytest.raises(ValueError, match="overlap"):
        calculator.calculate(structure)
    with pytest.raises(ValueError, match="overlap"):
        calculator.get_potential_energy(structure)


def test_copies_keep_their_results_and_go_their_own_way():
    structure = hydrogen(calculator=tp.ase_calculator(2))
    energy = structure.get_potential_energy()
    for other in copy.deepcopy(structure), pickle.loads(pickle.dumps(structure)):
        assert other.calc.get_property("energy", other, allow_calculation=False) == energy
        other.calc.set(cutoff=3)
        assert other.get_potential_energy() < energy == structure.get_potential_energy()


def test_trajectories_and_databases_store_it(tmp_path):
    options = {"kshift": torch.zeros(3), "kpoints": np.array([2, 1, 1])}
    options |= {"device": torch.device("cpu"), "pseudopotentials": {"O": Path("unused.upf")}}
    structure = hydrogen(calculator=tp.ase_calculator(2, **options))
    forces = structure.get_forces()
    for name in "relax.traj", "all.db", "all.json", "all.extxyz":
        ase.io.write(tmp_path / name, structure)
        close(ase.io.read(tmp_path / name).get_forces(), forces, 1e-7)
    stored = ase.db.connect(tmp_path / "all.db").get(1).calculator_parameters
    close(tp.ase_calculator(**stored).get_forces(structure), forces, 1e-9)


def test_a_step_that_closes_the_vacuum_warns_of_the_jump_in_exchange(recwarn):
    chain = Atoms("H2", cell=[2.2, 2.2, 4.2], pbc=True)
    chain.calc, counts = tp.ase_calculator(1.5, xc="hse06", tolerance=1e-3), []
    for distance in 1.7, 1.79, 1.81, 1.9:
        chain.positions[1, 2] = distance
        chain.get_potential_energy()
        counts.append(sum("energy jumps" in str(x.message) for x in recwarn))
    assert counts == [0, 0, 1, 1]
