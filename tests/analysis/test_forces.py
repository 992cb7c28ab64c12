import math

import numpy as np
import pytest
import torch
from ase.optimize import BFGS
from scipy.integrate import simpson

import torchpt as tp
from tests.crystals import PULSE, aluminium, crystal, ground, record, silicon
from tests.hamiltonian.tools import atom, close, measure, span
from tests.systems import double

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")


def test_a_field_does_not_push_a_neutral_crystal_as_a_whole():
    """The ions gain the momentum that the electrons lose, which is sum (k + G + A)."""
    hamiltonian, times = crystal(silicon(), 2, fft=16, kshift=0.2), span(0, 2, 9)
    basis, driven = hamiltonian._space.basis, hamiltonian + tp.Field(PULSE, (0, 0, 1), "velocity")
    options = {"method": tp.PTGauss(0.25), "observables": ["forces"], "keep_states": True}
    result = tp.propagate(driven, ground(hamiltonian), times, **options)
    weights = result.states.density_matrix().diagonal(0, -2, -1).real
    momentum = 2 * weights @ basis.momenta(times.device)[0, 2]
    gained = momentum[-1] - momentum[0] - 8 * simpson(PULSE(span(0, 2, 99)), dx=2 / 98)
    assert gained < -0.1
    close(simpson(result.observables["forces"][..., 2].sum(1), x=times), -gained, 5e-4)


def test_forces_are_differentiable_and_give_the_force_constant():
    def force(x):
        sites = double([[0, 0, 0], [2.565] * 3]) + x[..., None, None] * double([[0] * 3, [1, 0, 0]])
        hamiltonian = crystal(silicon(), 2, kshift=0.4, positions=sites)
        return measure(hamiltonian, ground(hamiltonian, tolerance=1e-10), "forces")[..., 1, 0]

    x = double(0.05).requires_grad_()
    (stiffness,) = torch.autograd.grad(force(x), x)
    close(stiffness, force(double([0.049, 0.051])).diff()[0] / 0.002, 1e-6)


def test_a_model_has_no_forces():
    with pytest.raises(ValueError, match="from_atoms"):
        record(atom(), tp.thermal_state(atom(), 1, math.inf), [0], "forces")


def test_ase_relaxes_silicon_to_its_symmetric_sites():
    structure = silicon((0.26, 0.25, 0.245))
    structure.calc = tp.ase_calculator(2.5, kpoints=2, rank=4, tolerance=1e-5)
    assert BFGS(structure, logfile=None).run(fmax=0.01, steps=10)
    close(np.diff(structure.get_scaled_positions(wrap=False), axis=0), 0.25, 1e-3)


def test_the_calculators_forces_derive_from_its_free_energy():
    structure, energies = aluminium().repeat((2, 1, 1)), []
    structure.calc = tp.ase_calculator(2, beta=30.0, spin="polarized", magnetization=0.5)
    for x in 0.199, 0.201, 0.2:
        structure.positions[0, 1] = x
        energies.append(structure.get_potential_energy(force_consistent=True))
    close(structure.get_forces()[0, 1], (energies[0] - energies[1]) / 0.002, 1e-5)
    close(structure.get_magnetic_moment(), 0.5, 1e-9)
    assert structure.get_potential_energy() > energies[2] + 0.1
    with pytest.raises(ValueError, match="no 'kpts'"):
        tp.ase_calculator(8, kpts=2)
