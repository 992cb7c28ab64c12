"""The warning for pulses that leave a vector potential in a periodic system."""

import math
import warnings

import pytest
import torch
from ase import Atoms

import torchpt as tp
from tests.crystals import crystal, random_state
from torchpt.fields.pulses import Continuous, Gaussian, PiecewiseConstant, Sin2, Trapezoid

CYCLE = 2 * math.pi
SHORT = Sin2(0.01, 1, 2.5 * CYCLE)  # Its area is -1 / (2.5^2 - 1) of amplitude / omega.


def field(pulse, **options):
    return tp.Field(pulse, gauge="velocity", **options)


def said(terms, stop, periodic=True):
    grid = tp.Grid(0, 8, 4, periodic=periodic)
    hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), *terms])
    with warnings.catch_warnings(record=True, action="always") as caught:
        state = tp.State(torch.eye(4, 1), [[1]])
        tp.propagate(hamiltonian, state, [0, stop], method=tp.Exponential(stop / 4))
    return [str(x.message) for x in caught]


@pytest.mark.parametrize(
    ("terms", "stop"),
    [
        ([field(SHORT)], 2.5 * CYCLE),
        ([field(SHORT)], 1000),
        ([field(SHORT), field(Continuous(0.003, 2))], 20),
        ([field(SHORT + Sin2(0.01, 1, 3 * CYCLE, delay=18))], 25),
        ([field(lambda t: SHORT(t))], 2.5 * CYCLE),
        ([field(SHORT + Sin2(0.02, 1, 3 * CYCLE, delay=20)), tp.Kick(0.1)], 50),
    ],
)
def test_a_net_area_is_named_with_its_size(terms, stop):
    (text,) = said(terms, stop)
    assert f"stays at {0.01 / (2.5**2 - 1):.2g} " in text
    assert 'given="A"' in text


def test_other_shapes_and_members_are_named():
    assert said([field(Gaussian(0.01, 1, 2, math.pi / 2, 10))], 20)
    assert said([field(Trapezoid(0.01, 1, 11, 2))], 11)
    assert said([field(Sin2(0.01, 1, 0.4 * CYCLE))], 5)
    cycles = torch.tensor([2] * 10 + [2.5, 3], dtype=torch.float64)
    (text,) = said([field(Sin2(0.01, 1, cycles * CYCLE))], 20)
    assert text.startswith("member 10 (duration=15.7")


@pytest.mark.parametrize(
    ("terms", "stop"),
    [
        ([field(Sin2(0.01, 1, 2 * CYCLE))], 1e5),
        ([field(Gaussian(0.01, 1, 8, 1, 30))], 47),
        ([field(SHORT)], 2 * CYCLE),
        ([field(SHORT, given="A"), tp.Kick(0.1)], 20),
        ([field(SHORT), field(Sin2(-0.01, 1, 2.5 * CYCLE, delay=3))], 20),
        ([field(SHORT), tp.Kick(-0.01 / (2.5**2 - 1), 18)], 20),
        ([field(Continuous(0.01, 0, math.pi / 2))], 20),
        ([field(Trapezoid(0.01, 0, 15, 1, math.pi / 2))], 20),
        ([field(Gaussian(0.01, 0, 0.1, math.pi / 2, 1))], 20),
        ([field(PiecewiseConstant([0, 20], [0.01]))], 20),
        ([field(lambda t: 0.01 + 0 * t)], 20),
        ([field(Continuous(0.01, 1))], math.pi),
        ([field(lambda t: 0.01 * torch.sin(t))], 3 * math.pi),
    ],
)
def test_no_warning_if_nothing_is_left_or_the_field_is_still_on(terms, stop):
    assert not said(terms, stop)


def test_an_open_axis_gets_no_warning():
    assert not said([field(SHORT)], 20, periodic=False)


@pytest.mark.parametrize(
    ("height", "direction", "count"), [(4, (0, 0, 1), 0), (4, (1, 0, 1), 1), (2, (0, 0, 1), 1)]
)
def test_across_the_vacuum_of_a_sheet_a_is_only_a_gauge(height, direction, count):
    sheet = Atoms("He", cell=[[2, 0, 0], [0, 2, 0], [1, 0, height]], pbc=[True, True, False])
    with warnings.catch_warnings(record=True, action="always") as caught:
        hamiltonian = crystal(sheet, 1) + tp.Field(SHORT, direction, "velocity")
        tp.propagate(hamiltonian, random_state(hamiltonian, 1), [0, 16], method=tp.RK4(0.5))
    assert sum("net area" in str(x.message) for x in caught) == count
