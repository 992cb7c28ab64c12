"""Drives are judged by their effect on rho, under every kind of error estimate.

A drive along sigma_x alone turns a spin by its area, which is known in closed form.
"""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import torchpt as tp
from tests.systems import double, error
from torchpt.core.layout import BatchLayout
from torchpt.fields.envelope import bind_envelope
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus

KINDS = pytest.mark.parametrize("kind", [tp.Auto, DOP853, Magnus, ETD, tp.Splitting])


def error_of_the_turn(kind, drive, stop, area, tolerance=1e-6):
    hamiltonian = tp.Hamiltonian.from_matrices(np.zeros((2, 2)), [([[0, 1], [1, 0]], drive)])
    start, psi = tp.State([[1], [0]], [[1]]), np.array([math.cos(area), -1j * math.sin(area)])
    final = tp.propagate(hamiltonian, start, [0, stop], method=kind(tolerance=tolerance)).final
    return error(final.density_matrix(), np.outer(psi, psi.conj())) / tolerance


@KINDS
@pytest.mark.parametrize("delay", [61.3, 77.77])
def test_a_weak_probe_within_the_function_of_a_pump(kind, delay):
    def drive(t):
        return 0.05 * torch.exp(-(((t - 30) / 5) ** 2)) + 1e-4 * torch.exp(
            -(((t - delay) / 0.1) ** 2)
        )

    assert error_of_the_turn(kind, drive, 100, math.sqrt(math.pi) * (0.25 + 1e-5)) < 3


@KINDS
@pytest.mark.parametrize("omega", [7.0, 23.0])
def test_a_weak_fast_wave_on_a_strong_slow_one(kind, omega):
    def drive(t):
        return 0.1 * torch.sin(0.1 * t) + 2e-5 * torch.sin(omega * t)

    area = 1 - math.cos(2) + 2e-5 * (1 - math.cos(20 * omega)) / omega
    assert error_of_the_turn(kind, drive, 20, area) < 3


@KINDS
@pytest.mark.parametrize("power", [0.5, 1.5, 2.5])
def test_cusps_inside_the_run(kind, power):
    def part(stop):
        return quad(lambda t: math.sin(t) ** power, 0, stop, epsabs=1e-13, epsrel=1e-13)[0]

    area = 0.3 * (2 * part(math.pi) + part(7 - 2 * math.pi))
    assert error_of_the_turn(kind, lambda t: 0.3 * t.sin().abs() ** power, 7, area, 1e-8) < 3


@KINDS
def test_a_table_of_rounded_values(kind):
    knots = np.linspace(0, 20, 101)
    pulse = tp.pulses.Tabulated(knots, np.round(0.1 * np.sin(np.pi * knots / 20) ** 2, 4))
    ends, middles = pulse(double(knots)), pulse(double(knots[:-1] + 0.1))
    area = (
        (ends[:-1] + 4 * middles + ends[1:]).sum().item() * 0.2 / 6
    )  # Simpson is exact for cubics
    assert error_of_the_turn(kind, pulse, 20, area, 1e-7) < 3


@pytest.mark.parametrize("omega", [0.9, 1.3, 1.7, 2.3, 2.9, 4.1])
@pytest.mark.parametrize("shape", [lambda x: x, torch.tanh], ids=["wave", "other"])
def test_the_rounding_of_a_large_phase_is_not_taken_for_a_fast_wave(omega, shape):
    layout = BatchLayout((), torch.complex128, torch.device("cpu"), [0, 300, 600])
    envelope = bind_envelope(layout, "f", lambda t: shape(0.1 * torch.sin(omega * t)))
    assert envelope.activity(0, 600, double([1e-8])).scale.min() > 0.25 / omega
