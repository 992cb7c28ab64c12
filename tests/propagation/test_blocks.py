"""Each method that only `Auto` picks, paired with batches, callbacks, checkpoints and gradients."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch

import torchpt as tp
from tests.systems import double, error, hermitian, random_state
from torchpt.methods.explicit.stepper import DOP853
from torchpt.methods.exponential.etd import ETD
from torchpt.methods.magnus.stepper import Magnus

TIMES = [0, 0.3, 0.35, 0.4, 1, 1.1, 1.2, 1.3, 2, 2.5]
LIMITS = {"tolerance": 1e-7}


def build(name, amplitude, delay, spin="none"):
    """A Hamiltonian with a kick between two saves, a mixed state, and the method for them."""
    rng, pulse = np.random.default_rng(5), tp.pulses.Sin2(amplitude, 3.0, 1.5, delay=delay)
    size = {"spins": 2, "sparse": 130, "sparse drive": 130, "ramp": 128}.get(name, 5)
    h0, x, method = hermitian(rng, size), hermitian(rng, size), tp.Splitting(**LIMITS)
    if name == "ramp":
        grid = tp.Grid(-40, 40, size)
        hamiltonian = tp.Hamiltonian(grid, [tp.Kinetic(), tp.Absorber(8, 0.2)], spin)
        pulse = tp.pulses.Sin2(double(amplitude) / 40, 3.0, 1.5, delay=delay)
    else:
        if name.startswith("sparse"):
            h0 = scipy.sparse.diags(
                [-np.ones(size - 1), rng.normal(size=size) / 4, -np.ones(size - 1)], [-1, 0, 1]
            )
            x = scipy.sparse.diags(np.linspace(-1, 1, size))
        hamiltonian = tp.Hamiltonian.from_matrices(h0, position=x, spin=spin)
    hamiltonian = hamiltonian + tp.Field(pulse) + tp.Kick(0.1, time=0.7)
    if name == "sparse drive":
        hamiltonian += tp.Matrix(1j * scipy.sparse.diags([1.0, -1.0], [-1, 1], (size, size)), pulse)
        method = DOP853(**LIMITS)
    if name in ("mean field", "general", "diagonal"):
        hamiltonian += tp.LocalField(lambda n: 0.8 * n)
    if name in ("mean field", "collocation"):
        method = ETD(**LIMITS)
    if name == "general":
        method = DOP853(**LIMITS)
    if name in ("diagonal", "eigenbasis"):
        method = DOP853(frame=name, **LIMITS)
    if name in ("spins", "magnus"):
        method = Magnus(**LIMITS)
    state = random_state(rng, size, {"spins": 1, "sparse": 25}.get(name, 2))
    if spin == "polarized":
        state = tp.State(torch.stack([state.phi, state.phi.flip(0)]), state.sigma)
    return hamiltonian, state, method


NAMES = [
    "spins",
    "magnus",
    "collocation",
    "mean field",
    "general",
    "diagonal",
    "eigenbasis",
    "turned",
    "sparse",
    "sparse drive",
    "ramp",
]
EACH = pytest.mark.parametrize("name", NAMES)


class Frames(tp.Callback):
    def __init__(self, stop=math.inf):
        self.frames, self.stop = [], stop

    def on_save(self, run, frame):
        self.frames.append(frame)

    def on_step(self, run):
        if run.time > self.stop:
            raise InterruptedError


def run(name, amplitude, delay, *callbacks, method=None, spin="none", **options):
    hamiltonian, state, own = build(name, amplitude, delay, spin)
    observables = {
        "x": "dipole",
        "e": "energy",
        "own": lambda t, s: t * s.density_matrix()[..., 0, 1],
    }
    options = {"observables": observables, "callbacks": callbacks} | options
    return tp.propagate(hamiltonian, state, TIMES, method=method or own, **options)


@EACH
def test_members_with_their_own_steps_equal_their_runs_alone(name):
    amplitudes, delays, seen = [0.2, 3.0, 1.0], [0.1, 0.45, 0.9], Frames()
    batch = run(name, amplitudes, delays, seen, spin="polarized")
    assert [frame.time for frame in seen.frames] == TIMES
    states = torch.stack([frame.state.density_matrix() for frame in seen.frames], 1)
    for member in (0, 1):
        alone = run(name, amplitudes[member], delays[member], keep_states=True, spin="polarized")
        assert alone.stats["steps"] == batch.stats["steps"][member]
        assert error(states[member], alone.states.density_matrix()) < 1e-10
        for key, value in alone.observables.items():
            torch.testing.assert_close(batch.observables[key][member], value, rtol=0, atol=1e-9)
    exact = run(
        name, 3.0, 0.45, method=tp.Exponential(0.05, order=8), keep_states=True, spin="polarized"
    )
    assert error(states[1], exact.states.density_matrix()) < 4e-7


@EACH
def test_a_resume_is_exact_with_members_ahead(name, tmp_path):
    sweep, path, seen, whole = ([0.2, 3.0], [0.1, 0.45]), tmp_path / "c", Frames(), Frames()
    with contextlib.suppress(InterruptedError):
        run(name, *sweep, tp.Checkpoint(path, 0), Frames(stop=1.05))
    resumed, direct = run(name, *sweep, tp.Checkpoint(path), seen), run(name, *sweep, whole)
    torch.testing.assert_close(resumed.observables, direct.observables, rtol=0, atol=0)
    assert torch.equal(resumed.error_estimate, direct.error_estimate)
    assert 0 < len(seen.frames) < 5
    for frame in seen.frames:
        assert torch.equal(frame.state.phi, whole.frames[frame.index].state.phi)


@EACH
def test_gradients_agree_with_central_differences(name):
    def value(p):
        result = run(name, p[0] * double([0.5, 2]), p[1] * double([0.1, 0.45]))
        return (
            result.observables["x"][..., 0] + result.observables["own"].imag
        ).sum() + result.final.density_matrix()[1, 0, 0].real

    point, direction = double([1, 1]).requires_grad_(), double([0.6, 0.8])
    (found,) = torch.autograd.grad(value(point), point)
    with torch.no_grad():
        central = (value(point + 1e-3 * direction) - value(point - 1e-3 * direction)) / 2e-3
    assert found @ direction == pytest.approx(central.item(), rel=2e-4, abs=2e-5)


@EACH
def test_single_precision(name):
    method = replace(build(name, 1.0, 0.2)[2], tolerance=1e-4)
    single = run(name, 1.0, 0.2, method=method, dtype=torch.complex64)
    assert single.final.phi.dtype == torch.complex64
    assert error(single.final.density_matrix(), run(name, 1.0, 0.2).final.density_matrix()) < 3e-4


@pytest.mark.parametrize("kind", [Magnus, ETD, DOP853, tp.Splitting])
def test_a_member_that_turns_nan_leaves_the_gradient_of_the_others_right(kind):
    h0, state = hermitian(np.random.default_rng(0), 3), tp.State(np.eye(3, 1), [[1]])

    def gradient(ends):
        a = double(0.7).requires_grad_()
        drive = (
            np.diag([1.0, 0, -1]),
            lambda t: a * torch.sin(t) + torch.where(t > double(ends), math.nan, 0),
        )
        method = tp.Splitting(0.05) if kind is tp.Splitting else kind(**LIMITS)
        options = {"method": method, "on_failure": "continue", "observables": ["energy_matrix"]}
        result = tp.propagate(tp.Hamiltonian.from_matrices(h0, [drive]), state, TIMES, **options)
        assert result.ok.tolist() == [end > 3 for end in ends]
        return torch.autograd.grad(result.observables["energy_matrix"][0, -1], a)[0]

    torch.testing.assert_close(gradient([9, 1.15]), gradient([9]), rtol=1e-9, atol=0)


@pytest.mark.parametrize("size", [2, 6, 60])
def test_the_gradient_in_h0_through_auto(size):
    rng = np.random.default_rng(size)
    h0, change, x = (torch.tensor(hermitian(rng, size)) for _ in range(3))

    def value(p):
        drives = [(x, torch.sin), (x @ x, lambda t: 0.2 * torch.cos(t))]
        hamiltonian = tp.Hamiltonian.from_matrices(h0 + p * change, drives)
        result = tp.propagate(
            hamiltonian, tp.State(np.eye(size, 1), [[1]]), [0, 2], method=tp.Auto(1e-9)
        )
        return result.final.density_matrix()[0, 0].real

    point = double(0).requires_grad_()
    central = (value(double(1e-4)) - value(double(-1e-4))) / 2e-4
    assert torch.autograd.grad(value(point), point)[0] == pytest.approx(central.item(), abs=2e-5)
