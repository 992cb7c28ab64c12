"""The default for a kicked crystal, against RK4 at short steps on the whole equation."""

import functools

import numpy as np
import pytest
import scipy.integrate
import torch

import torchpt as tp
from tests import crystals
from torchpt.methods.kicked import method
from torchpt.methods.kicked.method import AdamsETD
from torchpt.methods.kicked.weights import multistep_weights

TIMES = np.array([0, 0.03, 0.4, 1.1, 1.15, 2.9, 4.0])
KICK = tp.Kick((0, 0, 1e-3))


@functools.cache
def silicon(**options):
    hamiltonian = crystals.crystal(crystals.silicon(), 2.0, **options)
    return hamiltonian, crystals.ground(hamiltonian)


def polar():
    """It has no centre of inversion."""
    structure = crystals.atoms("AlP", 10.3 * crystals.FCC, [(0, 0, 0), (0.25, 0.25, 0.25)])
    hamiltonian = crystals.crystal(structure, 2.0, xc="pbe", kpoints=(2, 1, 1))
    return hamiltonian, crystals.ground(hamiltonian)


def magnet():
    hamiltonian, state = crystals.warm_aluminium(spin="polarized")
    share = torch.tensor([1.0, 0.6], dtype=torch.float64)[:, None, None, None]
    return hamiltonian, tp.State(state.phi, share * state.sigma)


class Peek(tp.Callback):
    def on_start(self, run):
        self.time, self.waves = run.time, run.setup.stepper.levels.rows.shape[-1]


def errors(hamiltonian, run, state, times=TIMES):
    exact = tp.propagate(hamiltonian, state, times, method=tp.RK4(0.06), keep_states=True)
    return tp.measures.density_error(run.states, exact.states, block_dims=len(hamiltonian.blocks))


def checked(hamiltonian, state, tolerance, **options):
    run = tp.propagate(hamiltonian, state, TIMES, keep_states=True, **options)
    found = errors(hamiltonian, run, state)
    assert isinstance(run.method, AdamsETD)
    assert found.max() < 2 * tolerance
    assert (found < 5 * run.error_estimate + 0.2 * tolerance).all()
    return run


@pytest.mark.parametrize("share", [1.0, 0.37])
def test_the_weights_integrate_polynomials_and_the_resonant_wave(share):
    z, nodes = (
        np.array([-0.4, 0.0, 1e-3, 1.5, 2.5, 2 * np.pi, 40]),
        np.array([1, 0, -0.5, -1.5, -3]),
    )
    found = multistep_weights(torch.tensor(z)[None], nodes[None], np.array([share]))[0].numpy()

    def integral(rate):
        return scipy.integrate.quad_vec(
            lambda s: np.exp(-1j * z * (share - s)) * rate(s), 0, share
        )[0]

    for power in range(4):
        assert abs(found @ nodes**power - integral(lambda s, n=power: s**n)).max() < 1e-10
    wave = (found * np.exp(-1j * z[:, None] * nodes)).sum(1)
    assert abs(wave - integral(lambda s: np.exp(-1j * z * s)))[:5].max() < 0.03
    assert abs(found).max() < 10


@pytest.mark.parametrize(
    ("system", "kicks", "tolerance"),
    [
        (functools.partial(silicon, kpoints=(3, 1, 1)), [tp.Kick((-1e-4, 1e-4, 1e-4))], 1e-7),
        (polar, [tp.Kick((6e-3, 0, 8e-3), time=0.7)], 1e-6),
        (crystals.warm_aluminium, [tp.Kick((0.01, 0, 0)), tp.Kick((0, 2e-3, 0), time=1.1)], 1e-6),
        (magnet, [tp.Kick((0, 4e-3, 0))], 1e-6),
    ],
    ids=["symmetric", "later", "twice", "spin"],
)
def test_the_default_meets_its_tolerance_at_every_save(system, kicks, tolerance):
    hamiltonian, state = system()
    checked(sum(kicks, hamiltonian), state, tolerance)


def test_a_state_with_coherences_that_is_far_from_rest():
    hamiltonian = crystals.warm_aluminium()[0]
    kicked = hamiltonian + tp.Kick((0, 0, 1e-2))
    checked(kicked, crystals.random_state(hamiltonian), 1e-4, method=tp.Auto(1e-4))


def test_tight_tolerances_take_more_of_double_precision():
    hamiltonian, state = silicon()
    exact = tp.propagate(hamiltonian + KICK, state, [0, 0.3], method=tp.RK4(0.005))
    for tolerance in (1.5e-10, 1e-11):
        run = tp.propagate(hamiltonian + KICK, state, [0, 0.3], method=tp.Auto(tolerance))
        assert tp.measures.density_error(run.final, exact.final) < 3 * tolerance


def test_a_block_of_low_waves_serves_where_all_would_not_fit(monkeypatch):
    hamiltonian, state = crystals.warm_aluminium()
    monkeypatch.setattr(method, "_LEVELS_BYTES", 3 * 4 * 10**2)
    checked(hamiltonian + KICK, state, 1e-6, callbacks=[peek := Peek()])
    assert peek.waves == 10 < hamiltonian.size


def test_members_take_their_own_steps():
    hamiltonian, state = silicon()
    strengths = torch.tensor([[0, 0, 1e-3], [0.03, 0, 0.01]], dtype=torch.float64)
    both = checked(hamiltonian + tp.Kick(strengths), state, 1e-6)
    alone = [tp.propagate(hamiltonian + tp.Kick(x), state, TIMES).stats["steps"] for x in strengths]
    assert both.stats["steps"].tolist() == alone
    assert alone[0] < alone[1]


def test_complex64():
    hamiltonian, state = silicon()
    hamiltonian += tp.Kick((0, 0, 0.02))
    run = tp.propagate(hamiltonian, state, TIMES, keep_states=True, dtype=torch.complex64)
    exact = tp.propagate(hamiltonian, state, TIMES, method=tp.RK4(0.1))
    assert isinstance(run.method, AdamsETD)
    assert tp.measures.density_error(run.final.to(dtype=torch.complex128), exact.final) < 4e-5


def test_save_times_cost_no_evaluations():
    hamiltonian, state = silicon()
    few, many = (
        tp.propagate(hamiltonian + KICK, state, np.linspace(0, 10, n)).stats["evaluations"]
        for n in (2, 150)
    )
    assert many < 1.3 * few < 1.3 * 150


class Stop(tp.Callback):
    def on_save(self, run, frame):
        if frame.time > 2:
            raise KeyboardInterrupt


@pytest.mark.parametrize("own", [True, False], ids=["own", "of PTGauss"])
def test_a_checkpoint_resumes(tmp_path, monkeypatch, own):
    hamiltonian, state = crystals.warm_aluminium()
    hamiltonian, path = hamiltonian + tp.Kick((5e-3, 0, 0)), tmp_path / "run.pt"
    with monkeypatch.context() as patch:
        if not own:
            patch.setattr(AdamsETD, "_suits", lambda *_: False)
        callbacks = [tp.Checkpoint(path, every=0), Stop()]
        with pytest.raises(KeyboardInterrupt):
            tp.propagate(hamiltonian, state, TIMES, keep_states=True, callbacks=callbacks)
    peek = Peek()
    run = checked(hamiltonian, state, 1e-6, callbacks=[tp.Checkpoint(path), peek])
    assert peek.time > 1
    assert torch.equal(run.final.phi, tp.propagate(hamiltonian, state, TIMES).final.phi) == own


def test_a_finished_run_goes_on_with_other_levels(tmp_path, monkeypatch):
    hamiltonian, state = crystals.warm_aluminium()
    hamiltonian = hamiltonian + tp.Kick((0.01, 0, 0)) + tp.Kick((0.01, 0, 0), time=3.5)
    callbacks = [tp.Checkpoint(tmp_path / "run.pt"), peek := Peek()]
    with monkeypatch.context() as patch:
        patch.setattr(method, "_LEVELS_BYTES", 3 * 4 * 10**2)
        tp.propagate(hamiltonian, state, TIMES[:4], keep_states=True, callbacks=callbacks)
    checked(hamiltonian, state, 1e-6, callbacks=callbacks)
    assert (peek.time, peek.waves) == (TIMES[3], hamiltonian.size)


def test_a_gradient_in_an_observable():
    hamiltonian, state = silicon()
    grads = []
    for asked in (None, tp.RK4(0.05)):
        scale = torch.ones((), dtype=torch.float64, requires_grad=True)
        matrix = scale * torch.arange(hamiltonian.size).double().diag()
        run = tp.propagate(
            hamiltonian + KICK, state, [0, 1], method=asked, observables={"x": matrix}
        )
        grads += torch.autograd.grad(run.observables["x"][-1].real, scale)
    assert grads[0].item() == pytest.approx(grads[1].item(), rel=1e-5)


def test_it_steps_aside():
    hamiltonian, state = crystals.warm_aluminium()
    strength = torch.tensor([0, 0, 1e-2], dtype=torch.float64, requires_grad=True)
    light = tp.Field(crystals.PULSE, (0, 0, 1), "velocity")
    hybrid = crystals.crystal(crystals.aluminium(), kpoints=(3, 1, 1), xc="pbe0")
    strong = tp.Kick(strength.detach())
    for other in (
        hamiltonian,
        hamiltonian + tp.Kick((0, 0, 1e-4)),
        hamiltonian + tp.Kick(strength),
        hamiltonian + strong + light,
        hamiltonian + strong + tp.Nuclei(),
        hybrid + strong,
    ):
        assert isinstance(
            tp.propagate(other, state, [0, 0.01], method=tp.Auto(1e-4)).method, tp.PTGauss
        )
