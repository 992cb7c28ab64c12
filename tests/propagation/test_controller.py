"""The step controller on a model of the error, with no propagation."""

import numpy as np
import pytest

from torchpt.propagation.control.controller import ControlState, StepController, Trial

ORDER, TOLERANCE = 4, 1e-6
CONTROLLER = StepController(ORDER, (0.0, 1.0), 0.0, False, False, 1, lambda window: window)


def start(window):
    zeros = ControlState(*np.zeros((len(ControlState._fields), 1)))
    one = np.ones(1)
    return zeros._replace(tolerance=TOLERANCE * one, window=window * one, count=one, patience=one)


def trial(state, constant):
    """One window whose error, constant h^(order + 1), adds to all before it."""
    window = np.minimum(state.window, 1 - state.clock)
    errors = (state.error + constant * window ** (ORDER + 1))[None]
    return Trial(state.clock + window, window, state.count, errors, None, False)


@pytest.mark.parametrize("first", [1e-5, 0.5])
@pytest.mark.parametrize("constant", [1.0, 1e3])
def test_errors_that_add_up_end_below_the_tolerance_in_few_steps(constant, first):
    state, tries = start(first), 0
    while state.clock < 1:
        state, tries = CONTROLLER(state, trial(state, constant))[1], tries + 1
    fewest = (constant / TOLERANCE) ** (1 / ORDER)  # even steps that just meet it
    assert 0.5 * TOLERANCE < state.peak <= TOLERANCE
    assert tries < 1.5 * fewest + 10


@pytest.mark.parametrize("constant", [1e9, np.inf, np.nan])
def test_a_rejection_shortens_the_window_and_changes_nothing_else(constant):
    before = start(0.1)
    kept, after = CONTROLLER(before, trial(before, constant))
    assert not kept
    assert after.window < 0.075
    assert (after.clock, after.error, after.peak) == (0, 0, 0)
    assert np.array_equal(before, start(0.1))
