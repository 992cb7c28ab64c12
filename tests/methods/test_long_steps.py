"""Adaptive PT steps on costly systems, against RK4 in the Schroedinger gauge."""

import functools

import numpy as np
import pytest
import torch

import torchpt as tp
from tests import crystals
from torchpt.hamiltonian.terms.exchange import PairExchange

TIMES = np.arange(0, 12.1, 0.5)


def light(amplitude=0.004):
    return tp.Field(tp.pulses.Sin2(amplitude, 0.2, 30.0), (1, 0.3, 0), "velocity")


@functools.cache
def hybrid():
    hamiltonian = crystals.crystal(crystals.silicon(), 2.0, xc="pbe0")
    return hamiltonian, crystals.ground(hamiltonian, tolerance=1e-6)


def largest_errors(hamiltonian, state, method, times=TIMES, step=0.125):
    """The run, and its error at each time."""
    run, exact = (
        tp.propagate(hamiltonian, state, times, method=m, keep_states=True)
        for m in (method, tp.RK4(step))
    )
    blocks = len(hamiltonian.blocks)
    return run, tp.measures.density_error(run.states, exact.states, block_dims=blocks)


@pytest.mark.parametrize(
    ("drive", "method"),
    [
        (light(), tp.Auto(1e-4)),
        (light(), tp.PTGauss(tolerance=1e-5, order=8)),
        (tp.Kick((2e-3, 0, 0), time=1.25), tp.Auto(1e-4)),
    ],
)
def test_times_inside_a_step_meet_the_tolerance_and_the_estimate(drive, method):
    hamiltonian, state = crystals.warm_aluminium()
    run, errors = largest_errors(hamiltonian + drive, state, method)
    assert run.stats["steps"] < len(TIMES) - 1
    assert errors.max() < 3 * method.tolerance
    assert (errors < 3 * run.error_estimate + 1e-7).all()
    assert run.invariants["orthogonality"].max() < 1e-13
    assert (run.invariants["trace"] - hamiltonian.electrons).abs().max() < 1e-9


def test_save_times_cost_no_applications_of_h():
    hamiltonian, state = crystals.warm_aluminium()
    few, many = (
        tp.propagate(hamiltonian + light(), state, times, method=tp.Auto(1e-4)).stats["evaluations"]
        for times in (TIMES[::12], np.linspace(0, 12, 61))
    )
    assert many < 1.3 * few


def test_a_hybrid_agrees_with_uncompressed_exchange_and_refreshes_it_seldom(monkeypatch):
    hamiltonian, state = hybrid()
    calls, compress = [], PairExchange.compress
    monkeypatch.setattr(PairExchange, "compress", lambda *x: calls.append(1) or compress(*x))
    run, errors = largest_errors(hamiltonian + light(0.001), state, tp.Auto(1e-4), step=0.25)
    assert tp.measures.density_error(run.final, state) > 3e-3
    assert errors.max() < 3e-4
    assert len(calls) < 5 * TIMES[-1]


def test_members_with_different_steps_equal_their_own_runs():
    hamiltonian, state = crystals.warm_aluminium()
    options = {"method": tp.Auto(1e-4), "observables": ["current"]}
    amplitudes = torch.tensor([1e-4, 0.15], dtype=torch.float64)
    both = tp.propagate(hamiltonian + light(amplitudes), state, TIMES, **options)
    assert both.stats["steps"][0] < both.stats["steps"][1]
    for amplitude, current in zip(amplitudes, both.observables["current"], strict=True):
        alone = tp.propagate(hamiltonian + light(amplitude), state, TIMES, **options)
        assert (alone.observables["current"] - current).abs().max() < 1e-9


def test_a_gradient_passes_through_times_inside_a_step():
    hamiltonian, state = crystals.warm_aluminium()

    def signal(amplitude, method):
        driven = hamiltonian + light(amplitude)
        return crystals.record(driven, state, TIMES[:13], "current", method=method)[1:-1, 0].sum()

    amplitude = torch.tensor(0.004, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(signal(amplitude, tp.Auto(1e-5)), amplitude)
    up, down = (signal(0.004 + x, tp.RK4(0.25)) for x in (1e-5, -1e-5))
    assert found.item() == pytest.approx((up - down).item() / 2e-5, rel=1e-3)


def test_moving_nuclei_are_interpolated_too():
    hamiltonian = crystals.crystal(crystals.silicon((0.27, 0.25, 0.25)), 2.0)
    state, moving = crystals.ground(hamiltonian), hamiltonian + tp.Nuclei(masses=[500.0, 500.0])
    found, exact = (
        crystals.record(moving, state, TIMES, "positions", method=method)
        for method in (tp.Auto(1e-4), tp.RK4(0.25))
    )
    assert (found - exact).abs().max() < 0.01 * (exact - exact[0]).abs().max()
