"""The default tolerance follows a weak pulse, as first-order theory shows."""

import contextlib

import numpy as np
import pytest
import torch

import torchpt as tp
from tests.systems import hermitian

TIMES = np.linspace(0, 12, 7)
LEVELS, X = np.array([0, 0.8, 1.9, 3.1, 4.0]), hermitian(np.random.default_rng(0), 5)
X -= np.diag(X.diagonal())
GROUND = tp.State(np.eye(5, 1), [[1]])


def first_order():
    """The dipole under the field sin(1.3 t), which is switched on at zero."""
    gaps, t = LEVELS[1:], TIMES[:, None]
    shape = (gaps * np.sin(1.3 * t) - 1.3 * np.sin(gaps * t)) / (gaps**2 - 1.3**2)
    return -2 * shape @ abs(X[0, 1:]) ** 2


def response(amplitude, *callbacks, **options):
    drive = X, tp.pulses.Continuous(amplitude, 1.3)
    hamiltonian = tp.Hamiltonian.from_matrices(np.diag(LEVELS), [drive])
    run = tp.propagate(
        hamiltonian, GROUND, TIMES, observables={"x": X}, callbacks=callbacks, **options
    )
    return run.observables["x"].numpy() / np.reshape(amplitude, (-1, 1))


def test_each_member_gets_its_response_within_a_percent():
    assert (
        abs(response([1e-4, 1e-6, 1e-8]) - first_order()).max() < 0.003 * abs(first_order()).max()
    )


def test_the_tolerance_of_a_weak_pulse_holds_after_a_resume(tmp_path):
    class Stop(tp.Callback):
        def on_save(self, run, frame):
            if frame.index == 3:
                raise InterruptedError

    with contextlib.suppress(InterruptedError):
        response([1e-8], tp.Checkpoint(tmp_path / "c", 0), Stop())
    assert np.array_equal(response([1e-8], tp.Checkpoint(tmp_path / "c")), response([1e-8]))


def test_a_response_below_the_precision_gets_a_warning():
    with pytest.warns(tp.AccuracyWarning, match=r"member 1.*the drive changes rho by.*complex128"):
        response([0.3, 1e-4], dtype=torch.complex64)
    kicked = tp.Hamiltonian.from_matrices(np.diag(LEVELS), position=X) + tp.Kick(1e-3)
    with pytest.warns(tp.AccuracyWarning, match="the kick changes rho by"):
        tp.propagate(kicked, GROUND, TIMES, dtype=torch.complex64)
