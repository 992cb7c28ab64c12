import math

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import atom, close, hartree_fock, measure, mixed_state, span
from tests.systems import double, hermitian, matrices
from torchpt import pulses

PULSE = pulses.Sin2(0.8, 2.0, 3, 0.3) + pulses.Trapezoid(0.3, 1.0, 3, 1.5)
MOTION = ["dipole", "current", "acceleration"]


def series_and_slopes(hamiltonian, state):
    """The dipole, current and acceleration at t = 1, and their seven-point time derivatives."""
    times = 1 + 1e-3 * span(-3, 3, 7)
    found = tp.propagate(
        hamiltonian, state, times, method=tp.RK4(1e-3), observables=MOTION
    ).observables
    stencil = double([-1, 9, -45, 0, 45, -9, 1]) / 60e-3
    return [x[..., 3, :] for x in found.values()], [stencil @ x for x in found.values()]


@pytest.mark.parametrize("gauge", ["length", "velocity"])
@pytest.mark.parametrize("stencil", ["spectral", 2, 8])
@pytest.mark.parametrize("periodic", [False, True, (True, False)])
def test_current_and_acceleration_are_time_derivatives_on_grids(periodic, stencil, gauge):
    grid = tp.Grid(-7, 7, (32, 30), periodic, stencil)
    x, y = grid.coordinates
    packet = torch.exp(-((x - 0.5) ** 2) / 2 - y * y / 2 + 0.4j * x - 0.3j * y)
    phi = torch.linalg.qr(torch.stack([packet, x * packet], 1)).Q
    state = tp.State(phi, [[0.7, 0.2j], [-0.2j, 0.4]])
    terms = [tp.Kinetic(1.3), tp.Potential(torch.cos(x + y / 2)), tp.Field(PULSE, (1, 2), gauge)]
    terms += [tp.Kick((0.2, 0.1), 1 - 3e-3), tp.Hartree(tp.kernels.SoftCoulomb())]
    hamiltonian = tp.Hamiltonian(grid, terms, "restricted", epsilon=[1, 1.5])
    values, slopes = series_and_slopes(hamiltonian, state)
    assert min(value.abs().max() for value in values) > 0.01
    close(values[1], slopes[0], 1e-8)
    close(values[2], slopes[1], 1e-8)


def molecule():
    """Its position operators commute neither with each other nor with the mean field."""
    rng = np.random.default_rng(3)
    position, case = [hermitian(rng, 6) for _ in range(2)], matrices()
    bare = tp.Hamiltonian.from_matrices(np.diag(np.arange(6.0)), position=position, epsilon=[1, 2])
    return sum((*case.hamiltonian.terms, tp.Field(PULSE, (1, 2))), bare)


def nonlocal_atom():
    hop = tp.Matrix(hermitian(np.random.default_rng(0), 12), PULSE)
    return atom(
        *hartree_fock(), hop, tp.Field(PULSE, gauge="velocity"), points=12, spin="polarized"
    )


@pytest.mark.parametrize("build", [molecule, nonlocal_atom])
def test_current_and_acceleration_are_time_derivatives_with_nonlocal_terms(build):
    hamiltonian = build()
    values, slopes = series_and_slopes(hamiltonian, mixed_state(hamiltonian))
    close(values[1], slopes[0], 1e-8)
    close(values[2], slopes[1], 1e-8)


@pytest.mark.parametrize("stencil", ["spectral", 4])
def test_in_a_crystal_the_current_does_the_work_and_the_acceleration_is_its_slope(stencil):
    field = tp.Field(PULSE, gauge="velocity")
    crystal = atom(
        field, extent=3, points=9, periodic=True, stencil=stencil, kpoints=3, spin="polarized"
    )
    state = mixed_state(crystal)
    values, slopes = series_and_slopes(crystal, state)
    close(values[2], slopes[1], 1e-8)
    later, earlier = (measure(crystal, state, "energy", 1 + lag) for lag in (1e-5, -1e-5))
    close((later - earlier) / 2e-5, -PULSE(1) * measure(crystal, state, "current", 1)[0], 1e-8)


def test_the_acceleration_is_the_ehrenfest_force_and_ignores_the_absorber():
    hydrogen = atom(tp.Field(PULSE), tp.Absorber(14, 1), points=200)
    (x,) = hydrogen.grid.coordinates
    packet = torch.exp(-((x - 1) ** 2) / 2 + 1j * x)
    packet = packet / packet.norm()
    force = packet.abs() ** 2 @ (-x / (1 + x * x) ** 1.5) - PULSE(1)
    close(measure(hydrogen, tp.State(packet[:, None], [[1]]), "acceleration", 1), force, 1e-10)


def test_the_energies_of_the_terms_sum_to_the_total():
    drive = tp.Drive(torch.cos, torch.sin)
    hamiltonian = atom(*hartree_fock(), drive, drive, tp.Field(PULSE), points=16, spin="restricted")
    state, kinds = (
        mixed_state(hamiltonian),
        ["kinetic", "potential", "hartree", "exchange", "drive", "field"],
    )
    each = {kind: measure(hamiltonian, state, f"energy_{kind}", 1) for kind in kinds}
    close(sum(each.values()), measure(hamiltonian, state, "energy", 1), 1e-13)
    charge = 2 * state.density_matrix().diagonal().real
    close(each["drive"], 2 * math.sin(1) * charge @ hamiltonian.grid.coordinates[0].cos(), 1e-13)
    close(each["field"], PULSE(1) * measure(hamiltonian, state, "dipole")[0], 1e-13)


def test_spin_density():
    polarized, restricted = atom(points=16, spin="polarized"), atom(points=16, spin="restricted")
    state = mixed_state(polarized)
    up, down = state.density_matrix().diagonal(dim1=-2, dim2=-1).real
    close(measure(polarized, state, "spin_density"), (up - down) / polarized.grid.spacing[0], 1e-14)
    close(measure(restricted, state[0], "spin_density"), np.zeros(16), 0)


@pytest.mark.parametrize("method", [tp.Auto(1e-7), tp.PTGauss(0.1), tp.VonNeumann(0.02)], ids=repr)
def test_a_kicked_oscillator_populates_its_levels_by_poisson(method):
    terms = [tp.Kinetic(), tp.Potential(lambda x: x * x / 2), tp.Kick([0.5, 1.0], 0.1)]
    oscillator = tp.Hamiltonian(tp.Grid(-7, 7, 36, periodic=False), terms, "restricted")
    state = tp.thermal_state(oscillator, 2, math.inf, rank=4)
    names = ["populations", "excited_charge"]
    found = tp.propagate(oscillator, state, [0, 0.4], method=method, observables=names).observables
    mean = double([[0.125], [0.5]])
    poisson = torch.exp(-mean) * mean ** torch.arange(4) / double([1, 1, 2, 6])
    close(found["populations"][:, 0], [[1, 0, 0, 0]] * 2, 1e-12)
    close(found["populations"][:, 1], poisson, 1e-5)
    close(found["excited_charge"], torch.cat([0 * mean, 2 * (1 - poisson[:, :1])], 1), 1e-5)


def test_the_excited_charge_of_a_warm_state_counts_holes_and_not_moves():
    """A half turn swaps the populations 0.8 and 0.3."""
    swap = tp.Hamiltonian.from_matrices([[0, 1], [1, 0]])
    state = tp.State(np.eye(2), np.diag([0.8, 0.3]))
    found = tp.propagate(swap, state, [0, math.pi / 4, math.pi / 2], observables=["excited_charge"])
    close(found.observables["excited_charge"], [0, 0.25, 0.5], 1e-6)


def test_populations_are_differentiable_through_the_levels_themselves():
    def populations(charge):
        hamiltonian = atom(tp.Field(PULSE), charge=charge, extent=6, points=16)
        state = tp.thermal_state(hamiltonian, 2, 3.0, rank=16)
        names = ["populations", "excited_charge"]
        found = tp.propagate(
            hamiltonian, state, [0, 1], method=tp.Splitting(0.25), observables=names
        ).observables
        return found["populations"][-1, 1] + found["excited_charge"][-1]

    charge = double(2.0).requires_grad_()
    (slope,) = torch.autograd.grad(populations(charge), charge)
    close(slope, (populations(2 + 1e-5) - populations(2 - 1e-5)) / 2e-5, 1e-7)


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    ("hamiltonian", "name", "message"),
    [
        (atom(points=8), "energy_hartree", "energy_kinetic"),
        (atom(points=8), "spin_density", "polarized"),
        (atom(points=8), "ionised_charge", "Absorber"),
        (matrices().hamiltonian, "current", "position"),
        (atom(tp.Matrix(np.ones((8, 8)), math.sin), points=8), "acceleration", "current instead"),
    ],
)
def test_observables_that_do_not_apply_are_refused(hamiltonian, name, message):
    with pytest.raises(ValueError, match=message):
        measure(hamiltonian, mixed_state(hamiltonian), name)
