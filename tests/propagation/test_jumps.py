"""Jumps of a pulse that is given as A(t) reach the ions, as kicks do."""

import functools
import math

import pytest
import torch

import torchpt as tp
from tests.crystals import crystal, ground, silicon
from tests.hamiltonian.tools import close
from tests.methods.test_moving_nuclei import MASSES, NAMES, tiny
from tests.propagation.test_nuclei import Stop, assert_same
from tests.systems import double

STEP, TIMES = tp.PTGauss(0.125), [0, 0.25, 0.5]


@functools.cache
def fixed():
    return crystal(silicon(), 1.0, kshift=0.2)


def given(pulse):
    return tp.Field(pulse, (1, 0, 0), "velocity", given="A")


def step_up(delay):
    return given(tp.pulses.Continuous(0.1, 0, math.pi / 2, delay))


def run(*terms, times=TIMES, state=None, method=STEP, **options):
    hamiltonian = sum(terms, fixed() + tp.Nuclei(MASSES))
    options |= {"method": method, "observables": NAMES}
    return tp.propagate(hamiltonian, state or tiny()[1], times, **options)


def kicks(*times):
    return [tp.Kick((0.1 * (-1) ** n, 0, 0), time) for n, time in enumerate(times)]


def assert_same_run(found, expected, tolerance, member=()):
    for name, values in expected.observables.items():
        close(found.observables[name][member], values, tolerance)


@pytest.mark.parametrize(
    ("term", "times"),
    [
        (step_up(0), [0]),
        (step_up(0.25), [0.25]),
        (given(tp.pulses.PiecewiseConstant([0.1, 0.5], [0.1])), [0.1, 0.5]),
        (given(tp.pulses.Tabulated([0.1, 0.2, 0.3], [0.1] * 3)), [0.1, 0.3]),
        (given(lambda t: 0.1 * (t > 0).double()), [1e-10]),
        (given(lambda t: 0.1 if 0.1 <= t < 0.3 else 0.0), [0.1, 0.3]),
    ],
)
def test_a_step_is_a_kick(term, times):
    assert_same_run(run(term), run(*kicks(*times)), 1e-8)


@pytest.mark.parametrize("method", [tp.RK4(0.125), tp.Auto(1e-6)], ids=repr)
def test_each_member_has_its_own_jump(method):
    both = run(step_up([0.125, 0.375]), method=method)
    for member, time in enumerate([0.125, 0.375]):
        assert_same_run(both, run(*kicks(time), method=method), 1e-6, member)


def test_a_wave_that_starts_at_its_crest_is_a_kick_and_a_field():
    wave = given(lambda t: 0.1 * torch.cos(3 * (t - 0.25)) * (t >= 0.25))
    field = tp.Field(tp.pulses.Continuous(0.3, 3, delay=0.25), (1, 0, 0), "velocity")
    assert_same_run(run(wave), run(field, *kicks(0.25)), 1e-9)


def test_a_step_sees_its_own_side_of_a_kink():
    wave = given(tp.pulses.Continuous(0.1, 3, delay=0.25))
    field = tp.Field(tp.pulses.Continuous(-0.3, 3, math.pi / 2, 0.25), (1, 0, 0), "velocity")
    assert_same_run(*(run(x, method=tp.RK4(0.125)) for x in (wave, field)), 1e-9)


@pytest.mark.parametrize("term", [step_up(0.25), given(lambda t: 0.1 * (t > 0.25).double())])
def test_chained_and_resumed_runs_have_a_jump_once(term, tmp_path):
    whole = run(term, keep_states=True)
    close(whole.invariants["energy_less_work"].diff(), 0, 1e-7)
    for state in whole.states[1], run(times=TIMES[:2]).final:
        assert_same(run(term, times=TIMES[1:], state=state).final, whole.final, 1e-9)
    keep = tp.Checkpoint(tmp_path / "run.pt", every=0)
    with pytest.raises(KeyboardInterrupt):
        run(term, callbacks=[keep, Stop()])
    assert_same(run(term, callbacks=[keep]).final, whole.final, 1e-13)


def test_the_ions_meet_the_step_at_the_start_only_if_the_electrons_do():
    for term in step_up(0), given(lambda t: 0.1 * torch.cos(t)):
        assert not run(term, times=[0], state=ground(fixed() + term)).final.velocities.any()
        kicked = run(term, times=[0], state=ground(fixed())).final.velocities
        close(kicked[:, 0], -0.4 / double(MASSES), 1e-12)
