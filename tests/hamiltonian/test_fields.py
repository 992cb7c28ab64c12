"""Driven systems against exact statements: gauge invariance, work, Kohn's theorem, supercells."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import simpson

import torchpt as tp
from tests.hamiltonian.tools import atom, close, hartree_fock, span
from tests.systems import double
from torchpt import kernels, pulses

PULSES = {
    "continuous": pulses.Continuous(0.1, 1.2, 0.5, 0.5),
    "gaussian": pulses.Gaussian(0.1, 1.2, 0.4, 0.3, 2),
    "sin2": pulses.Sin2(0.1, 1.2, 3, 0.3),
    "trapezoid": pulses.Trapezoid(0.1, 1.2, 3, 1, 0.3),
    "tabulated": pulses.Tabulated([0.5, 1, 2, 3], [0, 0.1, -0.05, 0]),
    "sum": pulses.Sin2(0.1, 1.2, 3) + pulses.Sin2(0.05, 2.4, 2, delay=1),
}


def both_gauges(hamiltonian, pulse, state, times):
    names = ["dipole", "current", "energy"]
    return [
        tp.propagate(
            hamiltonian + tp.Field(pulse, gauge=gauge),
            state,
            times,
            method=tp.Auto(1e-7),
            observables=names,
        ).observables
        for gauge in ("length", "velocity")
    ]


@pytest.mark.parametrize("kind", PULSES)
def test_both_gauges_give_the_same_dipole(kind):
    hydrogen = atom(extent=12, points=40, stencil=4)
    state = tp.thermal_state(hydrogen, 1, math.inf)
    length, velocity = both_gauges(hydrogen, PULSES[kind], state, span(0, 4, 5))
    assert length["dipole"].abs().max() > 0.01
    for name in "dipole", "current":
        close(length[name], velocity[name], 1e-6)


@pytest.mark.parametrize("periodic", [True, False])
def test_both_gauges_agree_with_interactions_and_any_epsilon(periodic):
    helium = atom(
        *hartree_fock(),
        charge=2,
        extent=12,
        points=72,
        periodic=periodic,
        epsilon=[1, 2],
        spin="restricted",
    )
    state = tp.thermal_state(helium, 2, math.inf)
    length, velocity = both_gauges(helium, pulses.Sin2(0.1, 4, 1.5), state, span(0, 1.5, 4))
    assert length["dipole"].abs().max() > 0.01
    close(length["dipole"], velocity["dipole"], 2e-6)


@pytest.mark.parametrize("gauge", ["length", "velocity"])
def test_a_positive_field_pushes_a_free_electron_backwards(gauge):
    grid = tp.Grid(-9, 9, (30, 30))
    x, y = grid.coordinates
    packet = torch.exp(-(x * x + y * y) / 4)
    field = tp.Field(pulses.Continuous(0.5, 0, math.pi / 2), ([3, 0], [4, -2]), gauge)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), field])
    state = tp.State((packet / packet.norm())[:, None], [[1]])
    result = tp.propagate(
        hamiltonian, state, [0, 1], method=tp.Splitting(0.25), observables=["dipole"]
    )
    close(result.observables["dipole"][:, -1], -0.25 * double([[0.6, 0.8], [0, -1]]), 1e-7)


@pytest.mark.parametrize("gauge", ["length", "velocity"])
def test_the_energy_gained_is_the_work_done(gauge):
    pulse, times = pulses.Sin2([0.1, 0.3], 1.0, 3, 0.4), span(0, 3, 61)
    field = tp.Field(pulse, gauge=gauge)
    warm = atom(*hartree_fock(), field, charge=2, extent=8, points=24, stencil=6)
    state = tp.thermal_state(warm, 2, 10.0)
    found = tp.propagate(
        warm, state, times, method=tp.Exponential(0.05), observables=["energy", "current"]
    ).observables
    work = simpson(-pulse(times[:, None]).T * found["current"][..., 0], x=times)
    assert work.min() > 1e-3
    close(found["energy"][:, -1] - found["energy"][:, 0], work, 1e-6)


@pytest.mark.parametrize(
    ("grid", "interactions", "gauge", "beta", "tolerance"),
    [
        (tp.Grid(-8, 8, 48, periodic=False), hartree_fock(), "length", 2.0, 1e-6),
        (
            tp.Grid(-5.4, 5.4, (18, 18, 18)),
            [tp.Hartree(kernels.Coulomb(), "none"), tp.LDA()],
            "velocity",
            8.0,
            2e-3,
        ),
    ],
    ids=["1D", "3D"],
)
def test_harmonic_potential_theorem(grid, interactions, gauge, beta, tolerance):
    """In a parabolic well the cloud moves rigidly, like one classical oscillator."""
    well = tp.Potential(lambda *xs: sum(x * x for x in xs) / 2)
    direction = [1.0] if grid.ndim == 1 else [2 / 3, -1 / 3, 2 / 3]
    field = tp.Field(pulses.Continuous(0.5, 2.0), tuple(direction), gauge)
    trap = tp.Hamiltonian(grid, [tp.Kinetic(), well, *interactions, field], "restricted")
    state = tp.thermal_state(
        trap, 2, beta, rank=12 if grid.ndim == 1 else 10, tolerance=tolerance / 10
    )
    assert state.sigma[1, 1].real > 1e-2
    times = span(0, 2, 5)
    method = tp.Auto(1e-7) if grid.ndim == 1 else tp.Splitting(0.25)
    found = tp.propagate(
        trap, state, times, method=method, observables=["dipole", "energy_hartree"]
    ).observables
    path = 0.5 / 3 * (torch.sin(2 * times) - 2 * torch.sin(times))
    close(found["dipole"], 2 * path[:, None] * double(direction), tolerance)
    close(found["energy_hartree"], found["energy_hartree"][0], tolerance)


@pytest.mark.parametrize(
    ("points", "cells", "stencil", "spin", "interactions"),
    [
        ((8,), (3,), "spectral", "none", [tp.Hartree(kernels.SoftCoulomb())]),
        ((7,), (4,), 4, "polarized", [tp.Hartree(kernels.Yukawa(2.0), "all")]),
        ((4, 5), (2, 2), 2, "none", [tp.Hartree(kernels.Yukawa(0.5))]),
        ((4, 3, 3), (2, 1, 2), "spectral", "restricted", [tp.Hartree(kernels.Coulomb()), tp.LDA()]),
    ],
)
def test_a_kpoint_run_equals_its_supercell(points, cells, stencil, spin, interactions):
    ndim, count, names = (
        len(points),
        math.prod(cells),
        ["energy", "current", "acceleration", "density"],
    )
    lattice = tp.Potential(lambda *xs: sum(torch.cos(np.pi * x + 0.3) for x in xs))
    field = tp.Field(pulses.Sin2(1.0, 2.0, 1.0), (1.0,) * ndim, "velocity")
    terms = [tp.Kinetic(), lattice, field, tp.Kick((0.1,) * ndim, 0.5), *interactions]

    def run(repeats, kpoints):
        grid = tp.Grid(
            0, tuple(2 * np.array(repeats)), tuple(np.multiply(points, repeats)), stencil=stencil
        )
        crystal = tp.Hamiltonian(grid, terms, spin, kpoints=kpoints)
        state = tp.thermal_state(crystal, 1.5 * math.prod(repeats), 2.0, rank=grid.size)
        result = tp.propagate(
            crystal, state, [0, 0.4, 0.8], method=tp.Splitting(0.2), observables=names
        )
        return state.mu, result.observables

    (mu, cell), (super_mu, whole) = run((1,) * ndim, cells), run(cells, None)
    close(mu, super_mu, 1e-8)
    assert cell["current"][1].abs().min() > 0.01
    for name in names[:3]:
        close(cell[name], whole[name] / count, 1e-7)
    close(cell["density"].tile(cells), whole["density"], 1e-8)


def test_a_field_drives_a_molecule_given_as_matrices():
    """Resonant Rabi flopping: a pulse of area pi empties the lower level."""
    levels = tp.Hamiltonian.from_matrices(np.diag([0, 10.0]), position=[[0, 0.5], [0.5, 0]])
    field = tp.Field(pulses.Sin2(4 * math.pi / 20, 10, 20))
    state = tp.State(np.eye(2), np.diag([1, 0]))
    result = tp.propagate(
        levels + field, state, [0, 20], method=tp.Auto(1e-4), observables=["populations"]
    )
    close(result.observables["populations"], [[1, 0], [0, 1]], 1e-3)


def test_a_plain_function_serves_in_the_length_gauge():
    hydrogen, pulse = atom(points=40), pulses.Continuous([0.1, 0.2], 2.0)
    plain = tp.Field(lambda t: double([0.1, 0.2]) * torch.sin(2 * t))
    close((hydrogen + plain).matrix(0.6), (hydrogen + tp.Field(pulse)).matrix(0.6), 1e-14)


@pytest.mark.parametrize(
    ("hamiltonian", "field", "message"),
    [
        (atom(periodic=True, kpoints=2), tp.Field(PULSES["sin2"]), "gauge='velocity'"),
        (atom(), tp.Field(PULSES["sin2"], gauge="coulomb"), "Unknown gauge"),
        (atom(), tp.Field(PULSES["sin2"], 0), "polarization is zero"),
        (atom(), tp.Field(PULSES["sin2"], (1, 0)), "one per axis"),
        (atom(), tp.Field(0.1), "Give a pulse"),
        (tp.Hamiltonian.from_matrices(np.eye(2)), tp.Field(PULSES["sin2"]), "position"),
        (
            tp.Hamiltonian.from_matrices(np.eye(2), position=np.eye(2)),
            tp.Field(PULSES["sin2"], gauge="velocity"),
            "needs a grid",
        ),
    ],
)
def test_fields_that_cannot_work_are_refused(hamiltonian, field, message):
    with pytest.raises(ValueError, match=message):
        hamiltonian + field
