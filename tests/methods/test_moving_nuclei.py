"""The coupled equations of electrons and nuclei, on cells with a few dozen plane waves."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchpt as tp
from tests.crystals import PULSE, atoms, crystal, ground, random_state, silicon
from tests.hamiltonian.tools import close, span
from tests.systems import double
from torchpt.basis.density import Density

pytestmark = pytest.mark.filterwarnings("ignore:.* far too low")

MASSES, VELOCITIES = [30.0, 50.0], [[0.03, -0.02, 0.01], [0.0, 0.04, -0.05]]
LIGHT = tp.Field(PULSE, (0, 0.6, 0.8), "velocity")
NAMES = ["positions", "velocities", "energy", "work"]


@functools.cache
def tiny():
    """Light nuclei and an excited mixed state, so that both move much within one unit of time."""
    hamiltonian = crystal(silicon((0.27, 0.25, 0.23)), 1.0, kshift=0.2)
    return hamiltonian + LIGHT + tp.Nuclei(MASSES, VELOCITIES), random_state(hamiltonian, 3)


@functools.cache
def by_scipy():
    """rho, R and v at t = 1, from the von Neumann equation, with autograd's -dE/dR as the force."""
    hamiltonian, state = tiny()
    size, system = hamiltonian.size, hamiltonian._bind((), torch.complex128, torch.device("cpu"))
    unit = torch.eye(size, dtype=torch.complex128)[None, None]

    def slope(t, y):
        t, y = double([t]), torch.tensor(y)
        rho, positions = y[:-12].view(1, 1, size, size), y[-12:-6].real.view(1, 2, 3).clone()
        moved, density = system.at(positions.requires_grad_()), Density(system.space, unit, rho)
        (gradient,) = torch.autograd.grad(sum(moved.energies(t, density).values()), positions)
        force = 4 * PULSE(t) * double([0, 0.6, 0.8]) - gradient
        matrix = moved.operator(t, density).dense(unit).detach()
        parts = -1j * (matrix @ rho - rho @ matrix), y[-6:], force / double(MASSES)[:, None]
        return torch.cat([part.flatten() for part in parts]).numpy()

    parts = state.density_matrix(), hamiltonian._ions.given, VELOCITIES
    start = np.concatenate([np.ravel(part) for part in parts])
    end = solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
    return end[:-12].reshape(size, size), *end[-12:].real.reshape(2, 2, 3)


def errors(method, times=(0, 1)):
    final = tp.propagate(*tiny(), times, method=method).final
    found = final.density_matrix(), final.positions, final.velocities
    return np.array([np.linalg.norm(x.numpy() - y) for x, y in zip(found, by_scipy(), strict=True)])


@pytest.mark.parametrize(
    ("method", "step", "order"),
    [
        (tp.PTIM, 1 / 4, 2),
        (tp.PTGauss, 1 / 3, 4),
        (functools.partial(tp.PTGauss, order=6), 1 / 2, 6),
        (tp.RK4, 1 / 8, 4),
    ],
)
def test_each_method_keeps_its_order_against_scipy(method, step, order):
    close(np.log2(errors(method(step)) / errors(method(step / 2))), order, 0.3)


@pytest.mark.parametrize("method", [tp.SDIM, tp.VonNeumann])
def test_the_other_gauges_move_them_too(method):
    assert errors(method(1 / 6)).max() < 5e-3


def test_the_tolerance_holds_and_the_energy_gained_is_the_work():
    hamiltonian, state = tiny()
    result = tp.propagate(hamiltonian, state, [0, 0.13, 0.58, 1], observables=NAMES)
    positions, velocities, energy, work = result.observables.values()
    assert (positions[-1] - positions[0]).abs().max() > 0.03
    close(positions[-1], by_scipy()[1], 1e-6)
    close(velocities[-1], by_scipy()[2], 1e-8)
    assert work[-1].abs() > 1e-3
    close(energy - energy[0], work, 1e-6)
    close(result.invariants["energy_less_work"], energy[0], 1e-6)
    rebuilt = crystal(silicon(), 1.0, kshift=0.2, fft=hamiltonian.fft, positions=positions[-1])
    held = tp.propagate(rebuilt + LIGHT, result.final, [1], observables=["energy"])
    kinetic = (double(MASSES) * velocities[-1].square().sum(1)).sum() / 2
    close(held.observables["energy"] + kinetic, energy[-1], 1e-10)


def test_an_infinite_mass_keeps_its_velocity_and_its_work_is_recorded():
    hamiltonian = crystal(silicon(), 1.0, kshift=0.2)
    projectile = tp.Nuclei([math.inf, 40], [[0.5, 0.1, 0], [0, 0, 0]])
    drive = tp.Drive(lambda x, y, z: torch.cos(2 * math.pi * (x + y - z) / 10.26), torch.cos)
    names, times = [*NAMES, "energy_nuclear_kinetic"], span(0, 1, 3)
    options = {"method": tp.PTGauss(0.25, order=6), "observables": names}
    result = tp.propagate(hamiltonian + projectile + drive, tiny()[1], times, **options)
    positions, velocities, energy, work, kinetic = result.observables.values()
    close(positions[:, 0], times[:, None] * double([0.5, 0.1, 0]), 1e-14)
    close(kinetic, 20 * velocities[:, 1].square().sum(1), 1e-15)
    assert work[-1].abs() > 1e-2
    close(energy - energy[0], work, 1e-7)


def test_a_kick_and_a_field_do_not_push_a_neutral_crystal_as_a_whole():
    hamiltonian = crystal(silicon(), 1.0, kshift=0.2, fft=16)
    driven = hamiltonian + tp.Kick((0.05, 0, 0), 0.5) + LIGHT + tp.Nuclei(MASSES)
    options = {"method": tp.PTGauss(0.25), "observables": NAMES, "keep_states": True}
    result = tp.propagate(driven, ground(hamiltonian), [0, 0.5, 1], **options)
    weights = result.states.density_matrix().diagonal(0, -2, -1).real
    canonical = 2 * weights @ hamiltonian._space.basis.momenta(weights.device)[0].T
    area = torch.trapezoid(PULSE(span(0, 1, 2001)), dx=1 / 2000)
    gained = (
        canonical[-1] - canonical[0] + 8 * (double([0.05, 0, 0]) - area * double([0, 0.6, 0.8]))
    )
    assert gained[0] > 0.3
    close(double(MASSES) @ result.final.velocities, -gained, 2e-5)
    assert result.observables["work"][1].abs() > 5e-3
    close(result.invariants["energy_less_work"].diff(), 0, 1e-6)


def test_the_length_gauge_pushes_the_ions_and_does_work():
    """In a field alone, the ions' force is Z E. A box this small leaves the rest unphysical."""
    molecule = atoms("H2", 7 * np.eye(3), [(0.5, 0.5, 0.4), (0.5, 0.5, 0.6)])
    molecule.pbc = False
    hamiltonian = crystal(molecule, 1.5) + tp.Nuclei(20.0)
    state, options = ground(hamiltonian), {"method": tp.PTGauss(0.1), "observables": NAMES}
    field = tp.Field(lambda t: 0.05 * (t < 0.2), (1, 0, 0))
    result = tp.propagate(hamiltonian + field, state, [0, 0.1, 0.2, 0.3], **options)
    close(result.observables["velocities"][1, :, 0], 0.05 * 0.1 / 20, 1e-6)
    assert result.observables["work"][-1].abs() > 1e-5
    close(result.observables["work"][1], 0, 1e-8)  # a constant field is part of the energy
    close(result.invariants["energy_less_work"].diff(), 0, 1e-8)


def test_the_acceleration_follows_the_moving_projectors():
    options = {"method": tp.RK4(1e-3), "observables": ["current", "acceleration"]}
    current, acceleration = tp.propagate(*tiny(), [0, 1e-3, 2e-3], **options).observables.values()
    close(acceleration[1], (current[2] - current[0]) / 2e-3, 1e-6)


def test_exact_exchange_and_spin_keep_the_energy():
    hamiltonian = crystal(silicon((0.27, 0.25, 0.23)), 1.0, xc="pbe0", spin="polarized")
    moving, state = hamiltonian + tp.Nuclei(MASSES, VELOCITIES), random_state(hamiltonian)
    options = {"method": tp.PTGauss(0.2), "observables": ["energy", "energy_nuclear_kinetic"]}
    energy, kinetic = tp.propagate(moving, state, [0, 0.2], **options).observables.values()
    assert kinetic.diff().abs() > 1e-4
    close(energy.diff(), 0, 1e-6)
