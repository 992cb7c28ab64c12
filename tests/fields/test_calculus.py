"""The velocity gauge for a plain function of time, and for a pulse that is given as A(t)."""

import math

import pytest
import torch

import torchpt as tp
from tests.hamiltonian.tools import close, span
from tests.systems import double

FREE = tp.Hamiltonian(tp.Grid(0, 4, 4), [tp.Kinetic()])
REST = tp.State(torch.full((4, 1), 0.5), [[1]])


def drift(field, times, name="current"):
    """A free electron at rest moves with the velocity A(t)."""
    found = tp.propagate(FREE + field, REST, times, method=tp.PTIM(10.0), observables=[name])
    return found.observables[name][..., 0]


@pytest.mark.parametrize(
    ("field", "area"),
    [
        (lambda t: torch.cos(40 * t), lambda t: torch.sin(40 * t) / 40),
        (lambda t: math.exp(-t), lambda t: 1 - torch.exp(-t)),
        (lambda t: 1.0 * (t > math.e), lambda t: (t - math.e).clamp(min=0)),
        (lambda t: (t - 1).abs(), lambda t: ((t - 1) * (t - 1).abs() + 1) / 2),
    ],
    ids=["fast", "scalar", "jump", "kink"],
)
def test_a_plain_function_is_integrated_from_zero(field, area):
    times = span(0.5, 9.5, 10)
    close(drift(tp.Field(field, gauge="velocity"), times), -area(times), 1e-9)


def test_the_integral_follows_a_batch_and_its_gradient():
    omega = double([1.0, 2.0]).requires_grad_()
    found = drift(tp.Field(lambda t: torch.cos(omega * t), gauge="velocity", start=-1), [-2, 3])
    expected = -(torch.sin(3 * omega) + torch.sin(omega)) / omega
    close(found, torch.stack([0 * expected, expected], 1), 1e-11)
    close(*(torch.autograd.grad(x.sum(), omega)[0] for x in (found, expected)), 1e-10)


def test_a_pulse_given_as_a_is_the_drift_and_its_slope_the_force():
    times, field = span(0, 3, 4), tp.Field(torch.sin, gauge="velocity", given="A")
    close(drift(field, times), times.sin(), 1e-13)
    close(drift(field, times, "acceleration"), times.cos(), 1e-11)


def test_unclear_options_are_refused():
    with pytest.raises(ValueError, match="start=-2"):
        drift(tp.Field(torch.sin, gauge="velocity"), [-2, 0])
    with pytest.raises(ValueError, match="needs gauge='velocity'"):
        FREE + tp.Field(torch.sin, given="A")
    with pytest.raises(ValueError, match="give a pulse a delay"):
        FREE + tp.Field(tp.pulses.Continuous(1, 1), gauge="velocity", start=1)
